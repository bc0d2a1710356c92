"""What OPT, Sign-OPT and PARS-OPT share: all minimise g(θ), the distance to the boundary along a unit direction θ."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import ask, bisect, slices, worked_ray
from robusteval.attacks.steps.starts import find_start, warm_start
from robusteval.attacks.work import batched_promptly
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
        return (yield from _closer(task, None, _rays(task, warm[None] - task.image)[0]))
    best = None
    if task.targeted:
        found = 0
        for image in task.pool():
            if (yield from ask(task.valid(image))):
                best = yield from _closer(task, best, _rays(task, task.valid(image)[None] - task.image)[0])
                found += 1
            if found == starts:
                break
        return best
    for group in range(0, starts, 10):  # In tens, so that a small budget still gets to bisect.
        for rows in slices(task, min(10, starts - group)):
            noise = task.noise(rows)
            hits = yield task.valid(task.image + noise)
            for found_ray in itertools.compress(_rays(task, noise), hits.tolist()):
                best = yield from _closer(task, best, found_ray)
    if best is None and (start := (yield from find_start(task))) is not None:
        best = yield from _closer(task, None, _rays(task, start[None] - task.image)[0])
    return best


def _rays(task: Task, deltas: Tensor) -> list[Ray]:
    return list(map(Ray, unit(deltas, task.norm), lengths(deltas, task.norm).tolist()))


def _closer(task: Task, best: Ray | None, adversarial: Ray) -> Steps[Ray]:
    """The ray to an adversarial image if it meets the boundary sooner than `best` does."""
    direction, far = adversarial.direction, adversarial.distance
    path = worked_ray(task, direction)
    if best is not None and far > best.distance:
        if not (yield from ask((yield from path(best.distance)))):
            return best
        far = best.distance
    precise = task.targeted or task.norm == "linf"
    distance = yield from bisect(path, 0.0, far, task.tolerance(1e-5 if precise else 1e-3))
    return Ray(direction, distance)


def local_distance(task: Task, direction: Tensor, near: float, tolerance: float, *, only_closer: bool) -> Steps[float]:
    """g(direction), searched for around `near`. With `only_closer`, one miss settles that it is farther."""
    path = worked_ray(task, direction)
    clean = adversarial = near
    if (yield from ask((yield from path(near)))):
        for step in range(200):
            clean *= 1 - _stride(step)
            if not (yield from ask((yield from path(clean)))):
                break
            adversarial = clean
    elif only_closer:
        return math.inf
    else:
        for step in itertools.count():
            adversarial *= 1 + _stride(step)
            if adversarial > 4 * near:
                return math.inf
            if (yield from ask((yield from path(adversarial)))):
                break
            clean = adversarial
    return (yield from bisect(path, clean, adversarial, tolerance))


def _stride(step: int) -> float:
    """1 % at first, as in the original, then growing: the same distance is found in fewer queries."""
    return min(0.5, 0.01 * 2**step)


@batched_promptly
def _descended(direction: Tensor, gradient: Tensor, size: Tensor, project: bool, norm: str) -> Tensor:
    moved = direction.addcmul(gradient, size.neg().view(-1, 1, 1, 1))
    return unit(moved.clamp_(-1, 1) if project else moved, norm)


def _line_search(
    task: Task, start: Ray, gradient: Tensor, step: float, tolerance: float, project: bool
) -> Steps[tuple[Ray, float]]:
    def trial(size: float, to_beat: float) -> Steps[Ray]:
        direction = yield from _descended(task, start.direction, gradient, float(size), project, task.norm)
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
