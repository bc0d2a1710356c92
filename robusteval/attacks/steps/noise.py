"""Kinds of noise for probes."""

from __future__ import annotations

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Task

RIPPLE_TRAITS = 7


@functools.lru_cache(maxsize=64)
def dct_basis(side: int, frequencies: int, device: torch.device) -> Tensor:
    """The lowest rows of the orthonormal DCT-II matrix: (frequencies, side)."""
    with torch.inference_mode(False):  # Cached, so it must stay usable outside the mode that first asked.
        position = torch.arange(side, device=device, dtype=torch.float32) + 0.5
        frequency = torch.arange(frequencies, device=device, dtype=torch.float32)
        basis = torch.cos(frequency[:, None] * position * (math.pi / side)) * math.sqrt(2 / side)
        basis[0] /= math.sqrt(2)
    return basis


def low_frequency_noise(task: Task, count: int, reduction: int) -> Tensor:
    """Standard Gaussian DCT coefficients in the lowest 1/`reduction` of each axis, as images."""
    if reduction == 1:
        return task.noise(count)
    channels, height, width = task.image.shape
    rows, columns = (dct_basis(side, max(1, side // reduction), task.image.device) for side in (height, width))
    return task.masked(rows.T @ task.randn(count, channels, len(rows), len(columns)) @ columns)


def coarse_noise(task: Task, count: int, cells: int) -> Tensor:
    """Gaussian noise on a grid of `cells` a side, smoothly enlarged."""
    channels, height, width = task.image.shape
    grid = task.randn(count, channels, min(cells, height), min(cells, width))
    return F.interpolate(grid, (height, width), mode="bilinear")


def perlin_noise(task: Task, count: int, frequency: int) -> Tensor:
    """Perlin patterns, each channel its own. They are linear in the lattice's gradients, hence the products."""
    channels, height, width = task.image.shape
    blend_y, ramp_y = _perlin_weights(height, frequency, task.image.device)
    blend_x, ramp_x = _perlin_weights(width, frequency, task.image.device)
    lattice = (count, channels, frequency + 1, frequency + 1)
    sign = task.randn(*lattice).sign()
    vertical = sign * (task.rand(*lattice) < 0.5)
    return task.masked(ramp_y @ vertical @ blend_x.T + blend_y @ (sign - vertical) @ ramp_x.T)


def _perlin_weights(side: int, frequency: int, device: torch.device) -> tuple[Tensor, Tensor]:
    # Pixel centres never all fall on the lattice, where the pattern is zero.
    position = (torch.arange(side, device=device, dtype=torch.float32) + 0.5) * frequency / side
    offset = position[:, None] - torch.arange(frequency + 1, device=device)
    nearness = (1 - offset.abs()).clamp_min(0)
    blend = nearness**3 * (6 * nearness**2 - 15 * nearness + 10)
    return blend, blend * offset


def ripples(traits: Tensor, height: int, width: int) -> Tensor:
    """Plane waves under a Gaussian window. A row of `traits`, all in [0, 1], is seven and then one a channel."""
    pitch, angle, phase, extent, top, left, tint = traits[..., :RIPPLE_TRAITS, None, None, None].unbind(-4)
    down = torch.arange(height, device=traits.device)[:, None] - height * (0.2 + 0.6 * top)
    across = torch.arange(width, device=traits.device) - width * (0.2 + 0.6 * left)
    # In radians a pixel: from near a chequerboard's down to 1.5 periods an image, with fine ones the likelier.
    frequency = 3.7 * (math.log(2.5 / max(height, width)) * pitch.square()).exp_()
    wave = frequency * (math.pi * angle).cos() * across + (
        frequency * (math.pi * angle).sin() * down + math.tau * phase
    )
    spread = 0.1 * (math.log(16) * extent).exp_()
    window = torch.exp(-(down / (height * spread)).square()) * torch.exp(-(across / (width * spread)).square())
    return wave.cos_().mul_(window) * (1 - 2 * tint * traits[..., RIPPLE_TRAITS:, None, None])
