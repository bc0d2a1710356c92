"""Training examples that change a given number of pixels."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from robusteval.core.answers import Model
from robusteval.engine.oracle import Oracle
from robusteval.whitebox.gradients import input_gradient, log_odds_against
from robusteval.whitebox.l0.pixels import best_colours, changed, highest

CANDIDATES = 3
"""Pixels that are tried for each one that is kept."""


def with_random_pixels(
    images: Tensor, counts: Tensor | int, generator: torch.Generator, *, crowded: bool = False
) -> Tensor:
    """So many pixels of each image take a random corner of the colour cube: anywhere, or `crowded` round one place."""
    shape = (len(images), 1 + images.shape[1], *images.shape[2:])
    draws = torch.rand(shape, generator=generator, device="cpu").to(images)
    corners = draws[:, 1:].round()
    corners = corners.where(changed(corners, images), 1 - corners)  # Black on black would be no change.
    lots = draws[:, :1]
    if crowded:  # With Gumbel's noise, the highest lots are a sample in proportion to their weights.
        lots = _crowd(images.shape, generator).to(images) - (-lots.clamp_min(1e-20).log()).log()
    return corners.where(highest(lots, counts), images)


def _crowd(shape: torch.Size, generator: torch.Generator) -> Tensor:
    """The logarithm of a bell, 0.1 to 0.3 sides wide, with its top in the middle half of the image."""
    top, left, width = torch.rand(3, shape[0], 1, 1, 1, generator=generator, device="cpu")
    rows, columns = (torch.linspace(0, 1, side, device="cpu") for side in shape[2:])
    squared = (rows[:, None] - 0.25 - top / 2).square() + (columns - 0.25 - left / 2).square()
    return -squared / (2 * (0.1 + 0.2 * width).square())


def pixel_gradient_examples(
    model: Model, images: Tensor, labels: Tensor, count: int, *, steps: int = 1, seed: int = 0
) -> Tensor:
    """In each step, change more pixels than `count`, and keep those that raise the loss most by their gradient.

    A slope at an untouched pixel says little about a change as large as this, so a pixel is judged once it has changed.
    The first ones are crowded, as the pixels that a search finds are.
    """
    oracle, generator = Oracle(model, images), torch.Generator().manual_seed(seed)
    with torch.inference_mode(False):
        true = labels.to(images.device, torch.long, copy=True)
    kept, tried = images, with_random_pixels(images, CANDIDATES * count, generator, crowded=True)
    with oracle.ready():
        for step in range(steps):
            _, slopes = input_gradient(oracle, tried, lambda scores: log_odds_against(scores, true))
            gains = (slopes * (tried - images)).sum(1, keepdim=True).where(changed(tried, images), -math.inf)
            kept = tried.where(highest(gains, count), images)
            if step + 1 < steps:
                colours, promised = best_colours(slopes, images)
                tried = kept.where(changed(kept, images), with_random_pixels(images, count, generator))
                tried = colours.where(highest(promised, count), tried)
    return kept
