"""GeoDA: take the boundary for a plane, and walk from the original along all that is known of its normal."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import ask, at_length, bisect, ray, slices, to_boundary, weighted_sum
from robusteval.attacks.steps.noise import low_frequency_noise
from robusteval.attacks.steps.starts import find_start, growing_noise
from robusteval.core.pixels import unit

SEARCH_QUERIES = 20
MOST_FIRST_PROBES = 80
GROWTH, GROWTH_STEPS = 1.25, 16


@dataclass(frozen=True, kw_only=True)
class GeoDA(Attack):
    """Low-frequency probes, with the budget shared out in advance so that later iterations get more."""

    name = "geoda"
    citation = "Rahmati, Moosavi-Dezfooli, Frossard and Dai, 2020, arXiv 2003.06468"
    norms = ("l2", "linf")

    reduction: int = option(3, "Probe only the lowest 1/f of the frequencies.", least=1)
    sigma: float = option(2e-4, "A probe's size per frequency (σ).", above=0)
    rate: float = option(0.6, "The assumed rate of convergence (λ), which shares out the probes.", above=0, most=0.95)

    def search(self, task: Task) -> Steps[None]:
        if (start := (yield from find_start(task, growing_noise(task, 0.02)))) is None:
            return
        tolerance = self.sigma / 4 / (1 if task.norm == "l2" else math.sqrt(task.size))
        current, normal = (yield from to_boundary(task, start, tolerance)), torch.zeros_like(task.image)
        length = max(self.sigma * math.sqrt(task.size) / self.reduction, task.probe_floor)
        for count in probe_counts(task.remaining, self.rate):
            for rows in slices(task, count):
                probes = at_length(low_frequency_noise(task, rows, self.reduction), length)
                normal += weighted_sum((yield current + probes).float() * 2 - 1, probes) / count
            current = yield from _along(task, normal, current, task.tolerance(tolerance))


def probe_counts(budget: int, rate: float) -> list[int]:
    """In proportion to rate^(−2t/3), over as few iterations as leave the first at most 80."""
    shares = [1.0]
    while (first := (budget - SEARCH_QUERIES * len(shares)) / sum(shares)) > MOST_FIRST_PROBES:
        shares.append(shares[-1] * rate ** (-2 / 3))
    return [max(1, int(first * share)) for share in shares]


def _along(task: Task, normal: Tensor, current: Tensor, tolerance: float) -> Steps[Tensor]:
    """The boundary point on the way from the original along `normal`; `current` if there is none."""
    path, clean = ray(task.image, unit(normal) if task.norm == "l2" else normal.sign()), 0.0
    for length in (task.distance(current) * GROWTH**step for step in range(GROWTH_STEPS)):
        if (yield from ask(path(length))):
            return path((yield from bisect(path, clean, length, tolerance))).clamp_(0, 1)
        clean = length
    return current
