"""RayS: flip ever smaller blocks of a sign pattern, and keep each flip that brings the boundary closer."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import ask, bisect, path_along
from robusteval.attacks.steps.starts import find_start
from robusteval.pixels import LEVELS

BLIND_FLIPS = 127


@dataclass(frozen=True, kw_only=True)
class RayS(Attack):
    """A deterministic search over the corners of the L∞ box. Every entry changes."""

    name = "rays"
    citation = "Chen and Gu, 2020, arXiv 2006.12792"
    norms = ("linf",)
    anytime = True

    tolerance: float = option(1e-3, "Where a bisection of the radius stops, in L2.", above=0)

    def search(self, task: Task) -> Steps[None]:
        # The point at radius R is the original plus `reach` clamped to ±R. With ±1 that is the paper's ray;
        # with the way to a pool image it is a start that is sure to be adversarial.
        reach, radius, entries = task.masked(torch.ones_like(task.image)), math.inf, task.open_entries()
        tolerance = task.tolerance(self.tolerance / math.sqrt(task.size))
        blind = 0 if task.targeted or task.start is not None else BLIND_FLIPS
        for flips, span in enumerate(_blocks(len(entries))):
            if flips >= blind and math.isinf(radius):
                start = yield from find_start(task)
                if start is None:
                    return
                reach = start - task.image
                radius = yield from bisect(path_along(task, reach), 0.0, task.distance(start), tolerance)
            flipped, block = reach.flatten().clone(), entries[span]
            flipped[block] = torch.where(flipped[block] > 0, -1.0, 1.0).to(flipped)
            path = path_along(task, flipped.view_as(reach))
            far = min(radius, 1.0)
            if (yield from ask(path(far))):
                closer = yield from bisect(path, 0.0, far, tolerance)
                # Rounded queries make the radius a staircase, on which only level moves lead anywhere.
                if closer < radius or (task.rounded_queries and radius > 1 / LEVELS):
                    reach, radius = flipped.view_as(reach), closer


def _blocks(size: int) -> itertools.chain[slice]:
    widths = (-(-size // 2 ** min(level, 40)) for level in itertools.count())
    return itertools.chain.from_iterable([slice(at, at + width) for at in range(0, size, width)] for width in widths)
