"""Starts for sparse drift, bred from pool images. Several classes compete until the nearest one is left."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.noise import windows
from robusteval.pixels import lengths, unit

BUDGET_SHARE = 0.1
LEAST_POOL, FOUNDERS, MOST_POOL = 6, 12, 60
PARENTS, LITTER = 8, 24
STEP = 0.55
WINDOW = 0.22
NEWCOMERS = 0.2
SURVIVAL = 0.14
"""The share of a litter that should be adversarial. The radius falls while more are."""


def breed(task: Task) -> Steps[Tensor | None]:
    """A stack of adversarial perturbations of about one length. None if the pool or the budget is too small."""
    began, allowed = task.spent, int(BUDGET_SHARE * task.budget)
    if allowed < 2 * LITTER or len(pool := list(itertools.islice(task.pool(), MOST_POOL))) < LEAST_POOL:
        return None
    differences = torch.stack(pool).sub_(task.image)
    directions, parents = differences[:FOUNDERS], differences[:0]
    radius = 0.7 * float(lengths(directions, "l2").median())
    while True:
        # Scaled twice, so that a direction does not lose what clipping takes from it.
        clipped = task.image.add(unit(directions), alpha=radius).clamp_(0, 1).sub_(task.image)
        candidates = task.valid(task.image.add(unit(clipped), alpha=radius))
        hits = yield candidates
        parents = torch.cat([candidates[hits] - task.image, parents])[:PARENTS]
        spent = task.spent - began
        if not len(parents) or spent >= allowed:
            return parents if len(parents) else None
        gain = 0.45 + 0.5 * math.exp(-spent / 40)
        radius *= math.exp(gain * (SURVIVAL - int(hits.sum()) / len(hits)))
        count = min(LITTER, allowed - spent)
        directions = _litter(task, parents, differences, count, int(count * (1 - NEWCOMERS * (1 - spent / allowed))))


def _litter(task: Task, parents: Tensor, differences: Tensor, count: int, children: int) -> Tensor:
    """A child is a parent plus a patch of the difference of two pool images. A newcomer is a patch of one."""
    top, left, *luck = task.rand(5, count)
    patches = _drawn(differences, luck[0])
    patches[:children] -= _drawn(differences, luck[1][:children])
    patches = unit(patches.mul_(windows(task, top, left, WINDOW)))
    patches[:children].add_(unit(_drawn(parents, luck[2][:children])), alpha=1 / STEP)
    return patches


def _drawn(stack: Tensor, luck: Tensor) -> Tensor:
    return stack.index_select(0, (luck * len(stack)).long())
