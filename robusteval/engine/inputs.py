"""Checking what the user hands to the engine, before any query."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robusteval.errors import InputError, choices
from robusteval.pixels import from_levels

QUANTIZE_MODES = ("auto", "off", "queries")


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
        raise InputError(
            f"The {what} have shape {shape}; they must be (N, C, H, W). "
            "Add a missing batch or channel axis with unsqueeze."
        )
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
            remedy = "Divide them by 255." if scaled else "Move the normalisation out of the loader, into the model."
            raise InputError(f"The {what} range from {low:.4g} to {high:.4g}; they must lie in [0, 1]. {remedy}")
    return images


def checked_classes(values: Any, count: int, what: str) -> list[int]:
    """One class index for each of `count` images."""
    classes = as_tensor(values, what).cpu()
    if classes.shape == (count, 1):
        classes = classes[:, 0]
    if classes.shape != (count,):
        raise InputError(
            f"The {what} have shape {tuple(classes.shape)} for {count} images; give one whole number per image "
            "(argmax of one-hot rows)."
        )
    if classes.is_floating_point() and not (classes.isfinite().all() and classes.eq(classes.round()).all()):
        raise InputError(f"The {what} are not whole numbers; give class indices.")
    if count and classes.long().min() < 0:
        raise InputError(f"The {what} include {int(classes.min())}; they are counted from 0.")
    return classes.long().tolist()


def check_in_range(classes: list[int], known: int | None, what: str) -> None:
    if known is not None and classes and max(classes) >= known:
        raise InputError(
            f"The {what} include class {max(classes)}, but the model has {known} classes (0 to {known - 1}). "
            "Number them as the model does."
        )


def check_count(value: object, what: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"`{what}` is {value!r}; it must be a whole number, at least {least}.")


def check_choice(value: object, what: str, known: tuple[str, ...]) -> None:
    if value not in known:
        raise InputError(f"`{what}` is {value!r}. {choices(str(value), known)}")


def check_epsilon(epsilon: object) -> None:
    if epsilon is not None and not (isinstance(epsilon, numbers.Real) and 0 < float(epsilon) < math.inf):
        raise InputError(f"`epsilon` is {epsilon!r}; it must be a distance above 0, such as 1.5 in L2 or 0.03 in L∞.")
