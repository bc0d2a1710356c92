"""Named models from torchvision, timm and Hugging Face, each with its own preprocessing."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Collection
from typing import Any

from PIL import Image
from torch import Tensor, nn

from robusteval.core.conventions import Conventions
from robusteval.errors import InputError, choices, import_extra
from robusteval.models import imagenet
from robusteval.models.library_pixels import checked_against

Loaded = tuple[nn.Module, Conventions]
_PIL_FILTERS = {0: "nearest", 1: "lanczos", 2: "bilinear", 3: "bicubic"}


def torchvision_names() -> list[str]:
    import torchvision

    return torchvision.models.list_models(torchvision.models)


def from_torchvision(name: str, arguments: dict[str, Any], saved_keys: Collection[str] | None) -> Loaded:
    """`saved_keys` are those of the user's weights file, if there is one."""
    import torchvision

    if name not in torchvision_names():
        raise InputError(f"torchvision has no classifier '{name}'. {choices(name, torchvision_names())}")
    versions = torchvision.models.get_model_weights(name)
    arguments = dict(arguments)
    version = arguments.pop("weights", "DEFAULT")
    if version not in versions.__members__:
        raise InputError(f"{name} has no weights '{version}'. {choices(str(version), versions.__members__)}")
    weights = versions[version]
    if saved_keys is not None:
        arguments = _as_with_weights(name, weights, saved_keys) | arguments
    try:
        network = torchvision.models.get_model(name, weights=weights if saved_keys is None else None, **arguments)
    except OSError as error:
        raise _download_error(name, error) from error
    recipe, names = weights.transforms(), weights.meta["categories"]
    side = recipe.crop_size[0]
    return network, Conventions(
        recipe.mean,
        recipe.std,
        (3, side, side),
        recipe.resize_size[0],
        interpolation=recipe.interpolation.value,
        class_names=names if arguments.get("num_classes", len(names)) == len(names) else None,
    )


def _as_with_weights(name: str, weights: Any, saved_keys: Collection[str]) -> dict[str, Any]:
    """What torchvision sets only when it loads the weights itself."""
    if name in ("googlenet", "inception_v3"):
        has_aux = any(part.lower().startswith("aux") for key in saved_keys for part in key.split("."))
        return {"transform_input": True, "aux_logits": has_aux, "init_weights": False}
    return {"image_size": weights.meta["min_size"][0]} if name.startswith("vit_") else {}


def from_timm(name: str, arguments: dict[str, Any], *, pretrained: bool) -> Loaded:
    timm = import_extra("timm", "timm")
    try:
        network = timm.create_model(name, pretrained=pretrained, **arguments)
    except (OSError, RuntimeError, ValueError) as error:
        raise _download_error(name, error) from error
    recipe = timm.data.resolve_model_data_config(network)
    channels, size = arguments.get("in_chans", recipe["input_size"][0]), arguments.get("img_size")
    shape = (channels, *((size, size) if isinstance(size, int) else size or recipe["input_size"][1:]))
    for key in ("mean", "std"):
        if len(recipe[key]) != channels:  # As timm's own loader adapts them.
            recipe[key] = (statistics.fmean(recipe[key]),) * channels
    names = network.pretrained_cfg.get("label_names")
    if len(names or ()) != network.num_classes:
        names = imagenet.class_names() if network.num_classes == 1000 else None
    declared = Conventions(
        recipe["mean"],
        recipe["std"],
        shape,
        int(min(shape[1:]) / recipe["crop_pct"]),
        crop=recipe["crop_mode"] != "squash",
        interpolation=recipe["interpolation"],
        class_names=names,
    )
    if channels not in (1, 3):  # No picture file has these; they come as arrays.
        return network, declared
    return network, checked_against(timm.data.create_transform(**recipe | {"input_size": shape}), declared, name)


class HeadlessError(InputError):
    """A Hugging Face model that is no trained classifier."""


def from_hugging_face(name: str, arguments: dict[str, Any], *, headless: bool = False) -> Loaded:
    transformers = import_extra("transformers", "huggingface")
    safe = {"trust_remote_code": False}
    kind = transformers.AutoModel if headless else transformers.AutoModelForImageClassification
    try:
        config = transformers.AutoConfig.from_pretrained(name, **safe)
        if not headless and _has_no_head(config, transformers):
            raise HeadlessError(
                f"'{name}' is a {config.model_type} model without a trained classifier. Choose another."
            )
        network, report = kind.from_pretrained(name, **(arguments | safe), weights_only=True, output_loading_info=True)
        processor = transformers.AutoImageProcessor.from_pretrained(name, **safe)
    except HeadlessError:
        raise
    except (OSError, ValueError) as error:
        raise _download_error(name, error) from error
    missing = [key for key in report["missing_keys"] if not key.endswith("num_batches_tracked")]
    if missing := [key for key in missing if not (headless and key.startswith("pooler."))]:
        raise HeadlessError(f"'{name}' has no trained weights for {sorted(missing)[:3]}. Choose an image classifier.")
    declared = _declared_by(processor, network.config)
    return network, checked_against(functools.partial(_processed, processor), declared, name)


def _has_no_head(config: Any, transformers: Any) -> bool:
    body = getattr(transformers.MODEL_MAPPING.get(type(config), None), "__name__", None)
    return type(config) not in transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING or config.architectures == [body]


def _declared_by(processor: Any, config: Any) -> Conventions:
    """The usual reading of a processor's settings. Many processors read them otherwise, so it is checked."""
    size, resize = dict(getattr(processor, "size", None) or {}), None
    if getattr(processor, "do_center_crop", False) and getattr(processor, "crop_size", None):
        size, resize = dict(processor.crop_size), size.get("shortest_edge") or size.get("height")
    elif edge := size.get("shortest_edge"):
        # ConvNeXt's processor, which ResNets use too, crops small inputs and squeezes large ones.
        share = getattr(processor, "crop_pct", None)
        size, resize = {"height": edge, "width": edge}, None if share and edge >= 384 else int(edge / (share or 1))
    normalises = getattr(processor, "do_normalize", False)
    names = [label for _, label in sorted(config.id2label.items())]
    return Conventions(
        getattr(processor, "image_mean", None) if normalises else None,
        getattr(processor, "image_std", None) if normalises else None,
        (getattr(config, "num_channels", 3), size.get("height") or 224, size.get("width") or 224),
        resize,
        crop=resize is not None,
        interpolation=_PIL_FILTERS.get(int(getattr(processor, "resample", None) or 0), "bilinear"),
        class_names=names if len(names) > 1 else None,
    )


def _processed(processor: Any, picture: Image.Image) -> Tensor:
    pixels: Tensor = processor(picture, return_tensors="pt")["pixel_values"]
    return pixels[0].float()


def _download_error(name: str, error: Exception) -> InputError:
    cause = (str(error).splitlines() or [type(error).__name__])[0]
    return InputError(
        f"Cannot load the model '{name}': {cause}\nCheck the name and the network, or give a weights file."
    )
