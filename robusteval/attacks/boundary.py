"""The Boundary attack: a random walk along the boundary, towards the original."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.starts import find_start, uniform_noise
from robusteval.attacks.steps import ask, to_boundary
from robusteval.pixels import unit

ADAPTATION = 1.5


@dataclass(frozen=True, kw_only=True)
class Boundary(Attack):
    """A random step on the sphere around the original, then a small step inward. In L∞ the sphere is a box."""

    name = "boundary"
    citation = "Brendel, Rauber and Bethge, 2018, arXiv 1712.04248"
    norms = ("l2", "linf")
    anytime = True

    spherical_step: float = option(0.01, "First sideways step, relative to the distance (δ).", above=0)
    source_step: float = option(0.01, "First inward step, relative to the distance (ε).", above=0, most=0.5)

    def search(self, task: Task) -> Steps[None]:
        start = yield from find_start(task, uniform_noise(task))
        if start is None:
            return
        current = yield from to_boundary(task, start, 0.002 * task.distance(start))
        sideways, inward = self.spherical_step, self.source_step
        sphere_hits: deque[bool] = deque(maxlen=20)
        step_hits: deque[bool] = deque(maxlen=30)
        propose = _propose_in_box if task.norm == "linf" else _propose_on_sphere
        for step, noise in enumerate(_noise_stream(task)):
            spherical, candidate = propose(task, current - task.image, noise, sideways, inward)
            step_hits.append((yield from ask(candidate)))
            if step_hits[-1]:
                current = candidate
            if step % 10 == 9:
                sphere_hits.append((yield from ask(spherical)))
            both = _adaptation(sphere_hits, 0.2, 0.5)
            sideways = min(max(sideways * both, 1e-4), 1.0)
            inward = min(max(inward * both * _adaptation(step_hits, 0.1, 0.25), 1e-6), 0.5)


def _noise_stream(task: Task) -> Iterator[Tensor]:
    while True:
        yield from task.noise(min(16, task.slice_rows))


def _propose_on_sphere(
    task: Task, delta: Tensor, noise: Tensor, sideways: float, inward: float
) -> tuple[Tensor, Tensor]:
    radius = delta.norm().clamp_min(1e-12)
    across = unit(noise - delta * ((noise * delta).sum() / radius**2))
    length = (sideways * radius).clamp_min(task.probe_floor / 4)
    moved = (delta + length * across) * (radius / torch.hypot(radius, length))
    spherical = (task.image + moved).clamp_(0, 1)
    clipped = spherical - task.image
    return spherical, task.image + clipped * ((1 - inward) * radius / clipped.norm().clamp_min(1e-12)).clamp_max(1)


def _propose_in_box(task: Task, delta: Tensor, noise: Tensor, sideways: float, inward: float) -> tuple[Tensor, Tensor]:
    radius = delta.abs().max()
    moved = delta + noise * (sideways * radius).clamp_min(task.probe_floor / 4 / math.sqrt(task.size))
    outer, inner = ((task.image + moved.clamp(-edge, edge)).clamp_(0, 1) for edge in (radius, (1 - inward) * radius))
    return outer, inner


def _adaptation(hits: deque[bool], low: float, high: float) -> float:
    """The factor for a step size. A window is emptied once it has caused a change."""
    if len(hits) != hits.maxlen or low <= (rate := sum(hits) / len(hits)) <= high:
        return 1.0
    hits.clear()
    return ADAPTATION if rate > high else 1 / ADAPTATION
