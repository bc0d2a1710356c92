"""Named models from torchvision and timm, each with its own preprocessing."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torch import nn

from robusteval.core.conventions import Conventions
from robusteval.core.heads import head_names, mark_new_head
from robusteval.errors import InputError, choices, import_extra
from robusteval.models import imagenet
from robusteval.models.hugging_face import HeadlessError as HeadlessError
from robusteval.models.hugging_face import download_error
from robusteval.models.hugging_face import from_hugging_face as from_hugging_face
from robusteval.models.library_pixels import checked_against
from robusteval.models.weights import SavedWeights

Loaded = tuple[nn.Module, Conventions]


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
    recipe, names = weights.transforms(), weights.meta["categories"]
    build, classes = functools.partial(torchvision.models.get_model, name), arguments.get("num_classes", len(names))
    try:
        if saved_keys is not None:
            network = build(weights=None, **_as_with_weights(name, weights, saved_keys) | arguments)
        elif classes == len(names):
            network = build(weights=weights, **arguments)
        else:  # torchvision itself gives no new head.
            state = build(weights=weights, **arguments | {"num_classes": len(names)}).state_dict()
            network = build(weights=None, **_as_with_weights(name, weights, state) | arguments)
            SavedWeights(state, Path(f"{name}'s weights")).load_into(network, classes)
    except OSError as error:
        raise download_error(name, error) from error
    side = recipe.crop_size[0]
    return network, Conventions(
        recipe.mean,
        recipe.std,
        (3, side, side),
        recipe.resize_size[0],
        interpolation=recipe.interpolation.value,
        class_names=names if classes == len(names) else None,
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
        raise download_error(name, error) from error
    is_new = network.num_classes != network.pretrained_cfg.get("num_classes") and "checkpoint_path" not in arguments
    if pretrained and is_new:
        mark_new_head(network, head_names(network, network.num_classes))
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
