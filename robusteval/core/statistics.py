"""A normalisation's mean and deviation in one form, and the way back from normalised images."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robusteval.core.pixels import LEVELS, round_to_levels
from robusteval.errors import InputError

Numbers = tuple[float, ...]


def checked_statistics(mean: Any, std: Any) -> tuple[Numbers, Numbers] | tuple[None, None]:
    """Two tuples of one length, out of numbers, lists, arrays or tensors of any shape, such as (1, 3, 1, 1)."""
    if mean is None and std is None:
        return None, None
    means, deviations = _numbers(mean), _numbers(std)
    channels = max(len(means), len(deviations))
    if not (means and deviations and {len(means), len(deviations)} <= {1, channels} and min(deviations) > 0):
        raise InputError(
            f"mean is {mean} and std is {std}; give both, as one number or one per channel, with std above 0."
        )
    return means * (channels // len(means)), deviations * (channels // len(deviations))


def _numbers(values: Any) -> Numbers:
    """Empty for anything but finite numbers along one axis."""
    try:
        array = np.asarray(values.tolist() if isinstance(values, Tensor) else values, np.float64)
    except (TypeError, ValueError):
        return ()
    numbers = tuple(array.ravel().tolist())
    return numbers if array.squeeze().ndim <= 1 and all(map(math.isfinite, numbers)) else ()


def per_channel(values: Numbers | Tensor, images: Tensor) -> Tensor:
    """`values` in the images' type and place, shaped to broadcast over them."""
    if len(values) not in (1, images.shape[-3]) and images.shape[-3] != 1:
        raise InputError(
            f"mean and std have {len(values)} numbers, but the images have {images.shape[-3]} channels. "
            "Give one number, or one per channel."
        )
    return (values.to(images) if isinstance(values, Tensor) else images.new_tensor(values)).view(-1, 1, 1)


def unnormalised(images: Tensor, mean: Numbers, std: Numbers) -> Tensor:
    """A loader's normalised images back in [0, 1], as float32. Those that had 8 bits get their exact levels back."""
    precision = torch.finfo(images.dtype if images.is_floating_point() else torch.float32).eps
    images = images.detach().float()
    restored = images * per_channel(std, images) + per_channel(mean, images)
    slack = min(max(precision, 1e-5), 0.5 / LEVELS)
    if len(restored) and not (restored.min() >= -1e-3 - slack and restored.max() <= 1 + 1e-3 + slack):
        raise InputError(
            f"With `mean` and `std` undone, the images range from {float(restored.min()):.3g} to "
            f"{float(restored.max()):.3g}, not within [0, 1]. Check that `mean` and `std` are those of the loader."
        )
    levels = round_to_levels(restored)
    had_levels = (levels - restored).abs().flatten(1).amax(1) <= slack
    return levels.where(had_levels.view(-1, 1, 1, 1), restored.clamp(0, 1))
