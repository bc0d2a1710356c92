"""Starts for sparse drift, bred from pool images. Several classes compete until the nearest one is left."""

from __future__ import annotations

import functools
import itertools
import math

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.asking import picked
from robusteval.core.pixels import lengths, unit
from robusteval.core.sending import sent

BUDGET_SHARE = 0.1
LEAST_POOL, FOUNDERS, MOST_POOL = 6, 12, 60
PARENTS, LITTER = 8, 24
STEP = 0.55
WINDOW, WINDOWS_PER_SIDE = 0.22, 8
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
        parents = torch.cat([picked(candidates, hits) - task.image, parents])[:PARENTS]
        spent = task.spent - began
        if not len(parents) or spent >= allowed:
            return parents if len(parents) else None
        gain = 0.45 + 0.5 * math.exp(-spent / 40)
        radius *= math.exp(gain * (SURVIVAL - int(hits.sum()) / len(hits)))
        count = min(LITTER, allowed - spent)
        directions = _litter(task, parents, differences, count, int(count * (1 - NEWCOMERS * (1 - spent / allowed))))


def _litter(task: Task, parents: Tensor, differences: Tensor, count: int, children: int) -> Tensor:
    """A child is a parent plus a patch of the difference of two pool images. A newcomer is a patch of one."""
    windows = _windows(*task.image.shape[1:], task.image.device)
    sizes = (len(differences), len(differences), len(windows), len(parents))
    drawn = sent(task.random.integers(sizes, size=(count, 4)).T, task.image.device)
    first, second, window, parent = drawn
    patches = differences.index_select(0, first)
    patches[:children].sub_(differences.index_select(0, second[:children]))
    patches = unit(patches.mul_(windows.index_select(0, window)))
    patches[:children].add_(unit(parents).index_select(0, parent[:children]), alpha=1 / STEP)
    return patches


@functools.lru_cache(maxsize=8)
def _windows(height: int, width: int, device: torch.device) -> Tensor:
    """Gaussian bumps of shape (K, 1, H, W), on a grid that keeps away from the image's edge."""
    centres = torch.linspace(0.2, 0.8, WINDOWS_PER_SIDE, device=device)[:, None]
    down, across = (
        torch.exp(-(((torch.arange(side, device=device) / side - centres) / WINDOW) ** 2)) for side in (height, width)
    )
    return torch.kron(down, across).view(-1, 1, height, width)
