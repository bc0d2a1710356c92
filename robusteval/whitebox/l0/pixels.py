"""Choosing pixel locations, each with all its channels. A choice is boolean, (N, 1, H, W)."""

from __future__ import annotations

import torch
from torch import Tensor


def highest(ratings: Tensor, counts: Tensor | int) -> Tensor:
    """Each image's `counts` best-rated pixels. One that is rated −∞ is never taken."""
    flat = ratings.flatten(1)
    counts = torch.as_tensor(counts, device=flat.device).view(-1, 1)
    top = flat.topk(min(max(0, int(counts.max())), flat.shape[1]))
    taken = (torch.arange(top.values.shape[1], device=flat.device) < counts) & (top.values > -torch.inf)
    return torch.zeros_like(flat, dtype=torch.bool).scatter_(1, top.indices, taken).view_as(ratings)


def changed(points: Tensor, originals: Tensor) -> Tensor:
    return points.ne(originals).any(1, keepdim=True)


def best_colours(slopes: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    """For a linear function with these slopes: each pixel's best colour, and what it gains."""
    colours = (slopes > 0).to(images).where(slopes != 0, images)
    return colours, (slopes * (colours - images)).sum(1, keepdim=True)
