"""The Boundary attack: a random walk along the boundary, towards the original."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import ask, to_boundary
from robusteval.attacks.steps.starts import find_start, uniform_noise

ADAPTATION = 1.5
OVERHANG = 5.0


@dataclass(frozen=True, kw_only=True)
class Boundary(Attack):
    """A random step on the sphere around the original, then a small step inward. In L∞ the sphere is a box."""

    name = "boundary"
    citation = "Brendel, Rauber and Bethge, 2018, arXiv 1712.04248"
    norms = ("l2", "linf")
    anytime = True
    needs_fine_steps = True

    spherical_step: float = option(0.01, "First sideways step, relative to the distance (δ).", above=0)
    source_step: float = option(0.01, "First inward step, relative to the distance (ε).", above=0, most=0.5)

    def search(self, task: Task) -> Steps[None]:
        start = yield from find_start(task, uniform_noise(task))
        if start is None:
            return
        current = yield from to_boundary(task, start, 0.002 * task.distance(start))
        offset, radius = current - task.image, max(task.distance(current), 1e-9)
        sideways, inward = self.spherical_step, self.source_step
        sphere_hits: deque[bool] = deque(maxlen=20)
        step_hits: deque[bool] = deque(maxlen=30)
        wander, place = (_wander_in_box, _in_box) if task.norm == "linf" else (_wander_on_sphere, _in_ball)
        for step, noise in enumerate(_noise_stream(task)):
            moved, length = wander(task, offset, radius, noise, sideways)
            closer = min(length, (1 - inward) * radius)
            step_hits.append((yield from ask(place(task, moved, length, closer))))
            if step % 10 == 9:
                sphere_hits.append((yield from ask(place(task, moved, length, length))))
            if step_hits[-1]:
                offset, radius = moved if task.norm == "linf" else moved * (closer / length), closer
            both = _adaptation(sphere_hits, 0.2, 0.5)
            sideways = min(max(sideways * both, 1e-4), 1.0)
            # Rounding puts a floor under the sideways step, and the inward one must not shrink in its place.
            both = max(both, 1.0) if task.rounded_queries else both
            inward = min(max(inward * both * _adaptation(step_hits, 0.1, 0.25), 1e-6), 0.5)


def _noise_stream(task: Task) -> Iterator[Tensor]:
    while True:
        yield from task.noise(min(16, task.slice_rows))


def _wander_on_sphere(
    task: Task, offset: Tensor, radius: float, noise: Tensor, sideways: float
) -> tuple[Tensor, float]:
    """The moved offset after clipping, and its length."""
    across = torch.add(noise, offset, alpha=-float((noise * offset).sum()) / radius**2)
    stride = max(sideways * radius, task.probe_floor)
    moved = torch.add(offset, across, alpha=stride / max(float(across.norm()), 1e-6))
    clipped = torch.add(task.image, moved, alpha=radius / math.hypot(radius, stride)).clamp_(0, 1).sub_(task.image)
    return clipped, max(float(clipped.norm()), 1e-9)


def _in_ball(task: Task, offset: Tensor, length: float, radius: float) -> Tensor:
    return torch.add(task.image, offset, alpha=radius / length)


def _wander_in_box(task: Task, offset: Tensor, radius: float, noise: Tensor, sideways: float) -> tuple[Tensor, float]:
    """The walk may overhang the box, so that an entry that has reached a face is not shaken off by the next step."""
    stride = max(sideways * radius, task.probe_floor / math.sqrt(task.size))
    edge = radius + OVERHANG * stride
    return torch.add(offset, noise, alpha=stride).clamp_(-edge, edge), radius


def _in_box(task: Task, offset: Tensor, length: float, radius: float) -> Tensor:
    return offset.clamp(-radius, radius).add_(task.image)


def _adaptation(hits: deque[bool], low: float, high: float) -> float:
    """The factor for a step size. A window is emptied once it has caused a change."""
    if len(hits) != hits.maxlen or low <= (rate := sum(hits) / len(hits)) <= high:
        return 1.0
    hits.clear()
    return ADAPTATION if rate > high else 1 / ADAPTATION
