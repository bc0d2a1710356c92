"""RayS: flip ever smaller blocks of a sign pattern, and keep each flip that brings the boundary closer."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.families.sign_flips import blind_flips, blocks, flipped
from robusteval.attacks.steps.asking import ask, bisect, path_along
from robusteval.attacks.steps.starts import find_start
from robusteval.core.pixels import LEVELS


@dataclass(frozen=True, kw_only=True)
class RayS(Attack):
    """A deterministic search over the corners of the L∞ box. Every entry changes."""

    name = "rays"
    citation = "Chen and Gu, 2020, arXiv 2006.12792"
    norms = ("linf",)
    anytime = True

    tolerance: float = option(1e-3, "Where a bisection of the radius stops, in L2.", above=0)

    def search(self, task: Task) -> Steps[None]:
        reach, radius = task.masked(torch.ones_like(task.image)), math.inf
        tolerance = task.tolerance(self.tolerance / math.sqrt(task.size))
        for flips, block in enumerate(blocks(task)):
            if flips >= blind_flips(task) and math.isinf(radius):
                start = yield from find_start(task)
                if start is None:
                    return
                reach = start - task.image
                radius = yield from bisect(path_along(task, reach), 0.0, task.distance(start), tolerance)
            path = path_along(task, changed := flipped(reach, block))
            far = min(radius, 1.0)
            if (yield from ask(path(far))):
                closer = yield from bisect(path, 0.0, far, tolerance)
                # Rounded queries make the radius a staircase, on which only level moves lead anywhere.
                if closer < radius or (task.rounded_queries and radius > 1 / LEVELS):
                    reach, radius = changed, closer
