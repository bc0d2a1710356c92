"""OPT: estimate g's gradient by finite differences, one bisection per probe."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task, option
from robusteval.attacks.families.direction_search import DirectionSearch, Ray, local_distance
from robusteval.core.pixels import lengths, unit


@dataclass(frozen=True, kw_only=True)
class Opt(DirectionSearch):
    """Gradient descent on the distance to the boundary, from finite differences."""

    name = "opt"
    citation = "Cheng, Le, Chen, Yi, Zhang and Hsieh, 2019, arXiv 1807.04457"
    needs_fine_steps = True

    probes: int = option(10, "Probes per gradient estimate (q).", least=1)

    def gradient(self, task: Task, current: Ray, smoothing: float) -> Steps[tuple[Tensor, Ray]]:
        gradient, best = torch.zeros_like(task.image), current
        tolerance = task.tolerance(smoothing / 500)
        for _ in range(self.probes):
            probe = unit(task.noise(1)[0], task.norm)
            direction = current.direction + smoothing * probe
            direction = direction if self.projects(task) else unit(direction, task.norm)
            distance = yield from local_distance(task, direction, current.distance, tolerance, only_closer=False)
            if math.isfinite(distance):
                gradient += (distance - current.distance) / smoothing * probe
            if (reached := distance * float(lengths(direction, task.norm))) < best.distance:
                best = Ray(unit(direction, task.norm), reached)
        return gradient / self.probes, best
