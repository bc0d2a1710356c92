"""Guessing Smart: the Boundary attack with biased proposals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import ask, to_boundary
from robusteval.attacks.steps.noise import perlin_noise
from robusteval.attacks.steps.starts import find_start, uniform_noise
from robusteval.core.pixels import unit

ROUND_LENGTH = 50
SURROGATE_GRADIENTS = 4


@dataclass(frozen=True, kw_only=True)
class GuessingSmart(Attack):
    """A boundary walk with Perlin noise, a mask on the changed regions and, optionally, a surrogate's gradients."""

    name = "guessing-smart"
    citation = "Brunner, Diehl, Truong Le and Knoll, 2019, arXiv 1812.09803"
    anytime = True
    network_options = ("surrogate",)

    spherical_step: float = option(0.05, "Sideways step, relative to the distance (δ).", above=0)
    source_step: float = option(0.002, "Inward step, relative to the distance (ε).", above=0, most=0.5)
    perlin: bool = option(True, "Draw Perlin patterns instead of Gaussian noise.")
    frequency: int | None = option(None, "Perlin cells a side. Default: a fifteenth of the side, at least 5.", least=1)
    mask: bool = option(True, "Concentrate the noise where the image is already changed.")
    surrogate: Any = option(None, "A differentiable model that gives logits: whatever `load_model` takes.")
    surrogate_weight: float = option(0.3, "The surrogate gradient's share of a proposal.", least=0, most=1)

    def search(self, task: Task) -> Steps[None]:
        start = yield from find_start(task, uniform_noise(task))
        if start is None:
            return
        current = yield from to_boundary(task, start, 0.01 * task.distance(start))
        patterns = self._patterns(task)
        while True:
            delta = current - task.image
            radius, outward = delta.norm(), unit(delta)
            mask = (delta.abs() / delta.abs().max().clamp_min(1e-12)).sqrt() if self.mask else 1.0
            gradients = self._surrogate_gradients(task, current, start)
            for attempt in range(ROUND_LENGTH):
                scale = 1.3 - attempt / ROUND_LENGTH
                pattern = next(patterns)
                across = unit(mask * (pattern - (pattern * outward).sum() * outward))
                if gradients is not None and attempt % 2 == 0:
                    hint = unit(mask * gradients[int(task.random.integers(SURROGATE_GRADIENTS))])
                    across = unit(torch.lerp(across, hint, self.surrogate_weight))
                sideways = scale * self.spherical_step
                moved = torch.add(outward, across, alpha=sideways) * (radius / math.hypot(1, sideways))
                clipped = (task.image + moved).clamp_(0, 1) - task.image
                candidate = (task.image + (1 - scale * self.source_step) * radius * unit(clipped)).clamp_(0, 1)
                if (yield from ask(task.valid(candidate))):
                    current = candidate
                    break

    def _patterns(self, task: Task) -> Iterator[Tensor]:
        side, count = min(task.image.shape[1:]), min(32, task.slice_rows)
        frequency = self.frequency or max(5, round(side / 15))
        while True:
            yield from perlin_noise(task, count, frequency) if self.perlin else task.noise(count)

    def _surrogate_gradients(self, task: Task, current: Tensor, start: Tensor) -> Tensor | None:
        if self.surrogate is None:
            return None
        delta = current - task.image
        jitter = unit(task.noise(SURROGATE_GRADIENTS)) * (0.01 * task.random.random() * delta.norm())
        with torch.inference_mode(False), torch.enable_grad():
            points = (current - 0.01 * delta + jitter).clone().requires_grad_()
            # An attack is told no labels, so the surrogate names the class: the start's, or the original's.
            logits = self.surrogate(torch.cat([points, (start if task.targeted else task.image)[None]]))
            loss = F.cross_entropy(logits[:-1], logits[-1].argmax().expand(SURROGATE_GRADIENTS))
            (gradients,) = torch.autograd.grad(-loss if task.targeted else loss, points)
        outward, gradients = unit(delta), task.masked(gradients)
        return unit(gradients - (gradients * outward).sum((1, 2, 3), keepdim=True) * outward)
