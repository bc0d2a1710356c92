"""Named models from torchvision, timm and Hugging Face, each with its own preprocessing."""

from __future__ import annotations

from typing import Any

from torch import nn

from robusteval.errors import InputError, choices, import_extra
from robusteval.models import imagenet
from robusteval.models.classifier import Preprocessing

Loaded = tuple[nn.Module, Preprocessing]
_PIL_FILTERS = {0: "nearest", 1: "lanczos", 2: "bilinear", 3: "bicubic"}


def torchvision_names() -> list[str]:
    import torchvision

    return torchvision.models.list_models(torchvision.models)


def from_torchvision(name: str, arguments: dict[str, Any], *, pretrained: bool) -> Loaded:
    import torchvision

    if name not in torchvision_names():
        raise InputError(f"torchvision has no classifier '{name}'. {choices(name, torchvision_names())}")
    versions = torchvision.models.get_model_weights(name)
    arguments = dict(arguments)
    version = arguments.pop("weights", "DEFAULT")
    if version not in versions.__members__:
        raise InputError(f"{name} has no weights '{version}'. {choices(str(version), versions.__members__)}")
    weights = versions[version]
    try:
        network = torchvision.models.get_model(name, weights=weights if pretrained else None, **arguments)
    except OSError as error:
        raise _download_error(name, error) from error
    recipe, names = weights.transforms(), weights.meta["categories"]
    side = recipe.crop_size[0]
    return network, Preprocessing(
        recipe.mean,
        recipe.std,
        (3, side, side),
        recipe.resize_size[0],
        interpolation=recipe.interpolation.value,
        class_names=names if arguments.get("num_classes", len(names)) == len(names) else None,
    )


def from_timm(name: str, arguments: dict[str, Any], *, pretrained: bool) -> Loaded:
    timm = import_extra("timm", "timm")
    try:
        network = timm.create_model(name, pretrained=pretrained, **arguments)
    except (OSError, RuntimeError, ValueError) as error:
        raise _download_error(name, error) from error
    recipe = timm.data.resolve_model_data_config(network)
    names = network.pretrained_cfg.get("label_names") or (
        imagenet.class_names() if network.num_classes == 1000 else None
    )
    shape = tuple(recipe["input_size"])
    return network, Preprocessing(
        recipe["mean"],
        recipe["std"],
        shape,
        int(min(shape[1:]) / recipe["crop_pct"]),
        crop=recipe["crop_mode"] != "squash",
        interpolation=recipe["interpolation"],
        class_names=names,
    )


def from_hugging_face(name: str, arguments: dict[str, Any]) -> Loaded:
    transformers = import_extra("transformers", "huggingface")
    safe = {"trust_remote_code": False}
    try:
        network, report = transformers.AutoModelForImageClassification.from_pretrained(
            name, **(arguments | safe), weights_only=True, output_loading_info=True
        )
        processor = transformers.AutoImageProcessor.from_pretrained(name, **safe)
    except (OSError, ValueError) as error:
        raise _download_error(name, error) from error
    if missing := [key for key in report["missing_keys"] if not key.endswith("num_batches_tracked")]:
        raise InputError(f"'{name}' has no trained weights for {sorted(missing)[:3]}. Choose an image classifier.")
    size, resize = dict(processor.size), None
    if getattr(processor, "do_center_crop", False) and getattr(processor, "crop_size", None):
        size, resize = dict(processor.crop_size), size.get("shortest_edge") or size.get("height")
    elif edge := size.get("shortest_edge"):
        # ConvNeXt's processor, which ResNets use too, crops small inputs and squeezes large ones.
        share = getattr(processor, "crop_pct", None)
        size, resize = {"height": edge, "width": edge}, None if share and edge >= 384 else int(edge / (share or 1))
    normalises = getattr(processor, "do_normalize", False)
    return network, Preprocessing(
        processor.image_mean if normalises else None,
        processor.image_std if normalises else None,
        (getattr(network.config, "num_channels", 3), size["height"], size["width"]),
        resize,
        crop=resize is not None,
        interpolation=_PIL_FILTERS.get(int(getattr(processor, "resample", 2)), "bilinear"),
        class_names=[label for _, label in sorted(network.config.id2label.items())],
    )


def _download_error(name: str, error: Exception) -> InputError:
    cause = (str(error).splitlines() or [type(error).__name__])[0]
    return InputError(
        f"Cannot load the model '{name}': {cause}\nCheck the name and the network, or give a weights file."
    )
