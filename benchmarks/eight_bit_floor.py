"""How close gradients get if they too must give an 8-bit image. `paired.py white-box` uses it."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from robusteval.core.perturbations import movable
from robusteval.core.pixels import round_to_levels, unit

STEPS = 50


def eight_bit_example(model: nn.Module, image: Tensor, label: Tensor, example: Tensor) -> Tensor:
    """The direction stays dense and float. Each gradient is taken at its rounded image, which the model confirms."""
    direction, radius = unit(example - image), 1.6 * float((example - image).norm())
    best = torch.full_like(image, math.inf)
    for step in range(STEPS):
        point = _rounded_at(image, direction, radius).requires_grad_()
        scores = model(point[None])[0]
        lead = scores.scatter(0, label[None], -math.inf).max() - scores[label]
        (gradient,) = torch.autograd.grad(lead, point)
        if lead > 0 and torch.dist(point, image) < torch.dist(best, image):
            best = point.detach()
        fade = (1 + math.cos(math.pi * step / STEPS)) / 2
        radius *= (1.02 + 0.08 * fade) ** (-1 if lead > 0 else 1)
        direction = unit(direction + (0.03 + 0.3 * fade) * unit(movable(gradient, image)))
    return best


def _rounded_at(image: Tensor, direction: Tensor, radius: float) -> Tensor:
    """Rounding drops small entries, so the scale that gives this length is searched for."""
    low, high = radius / 10, radius * 100
    for _ in range(16):
        middle = math.sqrt(low * high)
        too_long = torch.dist(round_to_levels(image + middle * direction), image) > radius
        low, high = (low, middle) if too_long else (middle, high)
    return round_to_levels(image + high * direction)
