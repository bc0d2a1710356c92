"""Resizing, cropping and blurring as matrix products, whose gradients are the same on every run and device."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.core.sending import sent

SHIFT = 0.03
"""Of the side."""


def random_window(random: np.random.Generator, least_share: float) -> NDArray[np.float64]:
    """Top, left and side, as shares of the image's. What works through any such window needs no particular grid."""
    share = random.uniform(least_share, 1)
    return np.append(random.uniform(0, 1 - share, 2) + random.uniform(-SHIFT, SHIFT, 2), share)


def viewed(images: Tensor, size: Sequence[int], windows: Tensor | None = None) -> Tensor:
    """(B, C, H, W) images at `size`, each through its own window."""
    if windows is None:
        if tuple(images.shape[2:]) == tuple(size):
            return images
        windows = sent(np.array([[0.0, 0.0, 1.0]]), images.device)
    rows, columns = (
        _resampling(windows[:, axis, None], windows[:, 2:], size[axis], images.shape[2 + axis]) for axis in (0, 1)
    )
    return rows @ images @ columns.mT


def _resampling(start: Tensor, share: Tensor, count: int, side: int) -> Tensor:
    """Bilinear weights, (B, 1, count, side), which widen where the image is reduced."""
    step = share * (side / count)
    centres = (start * side + step * _centres(count, start.device)).clamp_(0.5, side - 0.5)
    weights = (step.clamp_min(1)[..., None] - (centres[..., None] - _centres(side, start.device)).abs_()).clamp_min_(0)
    return (weights / weights.sum(2, keepdim=True))[:, None]


def _centres(count: int, device: torch.device) -> Tensor:
    return torch.arange(0.5, count, device=device)


def blurred(images: Tensor, deviation: float) -> Tensor:
    rows, columns = (_gaussian(side, deviation, images.device) for side in images.shape[-2:])
    return rows @ images @ columns.mT


@functools.lru_cache(maxsize=8)
def _gaussian(side: int, deviation: float, device: torch.device) -> Tensor:
    apart = np.subtract.outer(np.arange(side), np.arange(side)) / deviation
    weights = np.exp(-0.5 * apart**2) * (np.abs(apart) < 4)  # Tinier numbers make a CPU crawl.
    with torch.inference_mode(False):  # Cached, so it must outlive the mode that first asked.
        return sent(weights / weights.sum(1, keepdims=True), device)
