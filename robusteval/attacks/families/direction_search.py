"""What OPT, Sign-OPT and PARS-OPT share: all minimise g(θ), the distance to the boundary along a unit direction θ."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import ask, bisect, ray, slices
from robusteval.attacks.steps.starts import find_start, warm_start
from robusteval.core.pixels import lengths, unit

LINE_SEARCH_TRIALS = 15
SMALLEST_STEP = 1e-4


@dataclass(frozen=True)
class Ray:
    direction: Tensor
    distance: float


@dataclass(frozen=True, kw_only=True)
class DirectionSearch(Attack):
    norms = ("l2", "linf")
    anytime = True

    starts: int = option(100, "Noise draws, or pool images if targeted, from which the start is chosen.", least=1)
    step: float = option(0.2, "First step size of the line search (α).", above=0)
    smoothing: float = option(1e-3, "Length of a probe relative to the distance (β).", above=0)
    project: bool = option(True, "In L∞, clip each step to the box. False rescales it, as printed, and stalls early.")

    def projects(self, task: Task) -> bool:
        return self.project and task.norm == "linf"

    def gradient(self, task: Task, current: Ray, smoothing: float) -> Steps[tuple[Tensor, Ray]]:
        """An estimate of g's gradient, and the best ray met on the way."""
        raise NotImplementedError

    def search(self, task: Task) -> Steps[None]:
        current = yield from closest_ray(task, self.starts)
        if current is None:
            return
        step, smoothing = self.step, self.smoothing
        while True:
            # Below the floor, rounding swallows the probes and their signs say nothing.
            length = current.distance * float(lengths(current.direction, "l2"))
            usable = max(smoothing, min(1.0, task.probe_floor / max(length, 1e-12)))
            gradient, best_probe = yield from self.gradient(task, current, usable)
            tolerance = task.tolerance(smoothing / 500)
            current, step = yield from _line_search(task, current, gradient, step, tolerance, self.projects(task))
            current = min(current, best_probe, key=lambda option: option.distance)
            if step < SMALLEST_STEP:
                # The original ends after five stalls. Starting over spends the rest of the budget instead.
                step, smoothing = 1.0, smoothing / 10 if smoothing > self.smoothing / 50 else self.smoothing


def closest_ray(task: Task, starts: int) -> Steps[Ray | None]:
    """The best of `starts` noise draws or, if targeted, pool images."""
    warm = yield from warm_start(task)
    if warm is not None:
        return (yield from _closer(task, None, warm - task.image))
    best = None
    if task.targeted:
        found = 0
        for image in task.pool():
            if (yield from ask(task.valid(image))):
                best = yield from _closer(task, best, task.valid(image) - task.image)
                found += 1
            if found == starts:
                break
        return best
    for group in range(0, starts, 10):  # In tens, so that a small budget still gets to bisect.
        for rows in slices(task, min(10, starts - group)):
            noise = task.noise(rows)
            hits = yield task.valid(task.image + noise)
            for delta in itertools.compress(noise, hits.tolist()):
                best = yield from _closer(task, best, delta)
    if best is None and (start := (yield from find_start(task))) is not None:
        best = yield from _closer(task, None, start - task.image)
    return best


def _closer(task: Task, best: Ray | None, delta: Tensor) -> Steps[Ray]:
    """The ray along an adversarial `delta` if it meets the boundary sooner than `best` does."""
    direction, far = unit(delta, task.norm), float(lengths(delta, task.norm))
    path = ray(task.image, direction)
    if best is not None and far > best.distance:
        if not (yield from ask(path(best.distance))):
            return best
        far = best.distance
    precise = task.targeted or task.norm == "linf"
    distance = yield from bisect(path, 0.0, far, task.tolerance(1e-5 if precise else 1e-3))
    return Ray(direction, distance)


def local_distance(task: Task, direction: Tensor, near: float, tolerance: float, *, only_closer: bool) -> Steps[float]:
    """g(direction), searched for around `near`. With `only_closer`, one miss settles that it is farther."""
    path = ray(task.image, direction)
    clean = adversarial = near
    if (yield from ask(path(near))):
        for step in range(200):
            clean *= 1 - _stride(step)
            if not (yield from ask(path(clean))):
                break
            adversarial = clean
    elif only_closer:
        return math.inf
    else:
        for step in itertools.count():
            adversarial *= 1 + _stride(step)
            if adversarial > 4 * near:
                return math.inf
            if (yield from ask(path(adversarial))):
                break
            clean = adversarial
    return (yield from bisect(path, clean, adversarial, tolerance))


def _stride(step: int) -> float:
    """1 % at first, as in the original, then growing: the same distance is found in fewer queries."""
    return min(0.5, 0.01 * 2**step)


def _line_search(
    task: Task, start: Ray, gradient: Tensor, step: float, tolerance: float, project: bool
) -> Steps[tuple[Ray, float]]:
    def trial(size: float, to_beat: float) -> Steps[Ray]:
        direction = torch.add(start.direction, gradient, alpha=-size)
        direction = unit(direction.clamp_(-1, 1) if project else direction, task.norm)
        return Ray(direction, (yield from local_distance(task, direction, to_beat, tolerance, only_closer=True)))

    best = start
    for _ in range(LINE_SEARCH_TRIALS):
        moved = yield from trial(step, best.distance)
        step *= 2
        if moved.distance >= best.distance:
            break
        best = moved
    if best is start:
        for _ in range(LINE_SEARCH_TRIALS):
            step /= 4
            moved = yield from trial(step, start.distance)
            if moved.distance < start.distance:
                return moved, step
    return best, min(step, 1e6)
