"""Images in one form: (N, C, H, W) floats in [0, 1]."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robusteval.core.pixels import from_levels
from robusteval.errors import InputError

_NORMALISED = (
    "Move the normalisation into the model: load_model(model, mean=..., std=...). Or, under Lightning, keep the loader "
    "and declare its statistics: RobustnessModule(model, mean=..., std=...)."
)


def as_tensor(values: Any, what: str) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        if isinstance(values, (list, tuple)) and values and isinstance(values[0], Tensor):
            return torch.stack(list(values))
        return torch.from_numpy(np.array(values))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {what} from a {type(values).__name__}: give one tensor or array of numbers, of even shape."
        ) from error


def checked_images(images: Any, what: str = "images") -> Tensor:
    """(N, C, H, W) floats in [0, 1]. uint8 is scaled; other float types are kept."""
    images = as_tensor(images, what).detach()
    shape = tuple(images.shape)
    if images.ndim != 4 or 0 in shape[1:]:
        raise InputError(f"The {what} have shape {shape}; they must be (N, C, H, W). {_shape_remedy(shape)}")
    if shape[1] > 16 and shape[3] in (1, 3):
        raise InputError(f"The {what} have shape {shape}, which looks channels-last. Use .permute(0, 3, 1, 2).")
    if images.dtype == torch.uint8:
        return from_levels(images)
    if not images.is_floating_point():
        raise InputError(f"The {what} are {images.dtype}; give uint8, or floats in [0, 1].")
    if len(images):
        low, high = float(images.min()), float(images.max())
        if math.isnan(low):
            position = int(images.isnan().flatten(1).any(1).nonzero()[0])
            raise InputError(f"The {what} hold NaN (number {position} of the batch). Check how they are loaded.")
        if low < 0 or high > 1:
            scaled = low >= 0 and high > 4
            remedy = "Divide them by 255." if scaled else _NORMALISED
            raise InputError(f"The {what} range from {low:.4g} to {high:.4g}; they must lie in [0, 1]. {remedy}")
    return images


def _shape_remedy(shape: tuple[int, ...]) -> str:
    if 0 in shape[1:]:
        return "These are empty; check how they are loaded."
    if len(shape) > 4:
        axes = f"1, {len(shape) - 3}"
        return (
            f"For volumes or clips, give depth as channels, images.flatten({axes}), "
            f"and let the model undo that: lambda x: model(x.unflatten(1, {shape[1:-2]}))."
        )
    if len(shape) == 2:
        return (
            "If each row is a flattened image or a list of features in [0, 1], give images[:, None, None], "
            "and let the model undo that: lambda x: model(x.flatten(1))."
        )
    return "Add a missing batch or channel axis with unsqueeze."
