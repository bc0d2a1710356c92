"""Shaping stacks of perturbations: make them sparse, and give them a length that survives clipping."""

from __future__ import annotations

import torch
from torch import Tensor

from robusteval.core.pixels import lengths


def movable(directions: Tensor, images: Tensor) -> Tensor:
    """Without the entries that push a pixel out of [0, 1]."""
    return directions * torch.where(directions > 0, images < 1, images > 0)


def largest_entries(directions: Tensor, share: float) -> Tensor:
    flat = directions.flatten(1)
    kept = flat.abs().topk(max(1, int(share * flat.shape[1])), sorted=False).indices
    return torch.zeros_like(flat).scatter_(1, kept, flat.gather(1, kept)).view_as(directions)


def scaled_to(directions: Tensor, images: Tensor, length: float | Tensor, norm: str) -> Tensor:
    """Perturbations whose length after clipping is `length`, or a little less; never more."""
    scale = length / lengths(directions, norm).clamp_min(1e-12)
    for _ in range(4 if norm == "l2" else 1):  # Clipping only shortens, so the scale rises to its value from below.
        delta = torch.clamp(directions * scale.view(-1, 1, 1, 1), -images, 1 - images)
        scale = scale * (length / lengths(delta, norm).clamp_min(1e-12)).clamp_max(1e3)
    return delta
