"""Starts for sparse drift, bred from pool images. Several classes compete until the nearest one is left."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.rows import members, valid
from robusteval.attacks.work import Own, batched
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


def breed(task: Task) -> Steps[tuple[Tensor, float] | None]:
    """Adversarial perturbations of about one length, and the longest's. None if the pool or the budget is too small."""
    began, allowed = task.spent, int(BUDGET_SHARE * task.budget)
    if allowed < 2 * LITTER or len(pool := list(itertools.islice(task.pool(), MOST_POOL))) < LEAST_POOL:
        return None
    # The pool and the parents are filled up with repeats, so that all images' stacks are of one size.
    filled, limits = torch.stack((pool * MOST_POOL)[:MOST_POOL]), (task.image, task.mask, task.eight_bit)
    differences, candidates, radius = yield from _founders(task, filled, min(FOUNDERS, len(pool)), *limits)
    parents, alive = None, 0
    while True:
        hits = (yield candidates).numpy()
        order = [*np.flatnonzero(hits).tolist(), *range(len(hits), len(hits) + alive)][:PARENTS]
        if not (alive := len(order)):
            return None
        ended = (spent := task.spent - began) >= allowed
        parents, longest = yield from _survivors(
            task, candidates, parents, Own((order * PARENTS)[:PARENTS]), task.image, ended
        )
        if ended:
            return parents[:alive], longest
        gain = 0.45 + 0.5 * math.exp(-spent / 40)
        radius *= math.exp(gain * (SURVIVAL - np.count_nonzero(hits) / len(hits)))
        count = min(LITTER, allowed - spent)
        drawn = (task.random.random((4, count)) * [[len(pool)], [len(pool)], [WINDOWS_PER_SIDE**2], [alive]]).astype(
            int
        )
        children = int(count * (1 - NEWCOMERS * (1 - spent / allowed)))
        candidates = yield from _litter(task, differences, parents, Own(drawn), count, children, radius, *limits)


@batched
def _founders(pool: Tensor, count: int, image: Tensor, *limits: Any) -> tuple[Tensor, Tensor, list[float]]:
    differences = pool - image[:, None]
    radius = 0.7 * lengths(differences[:, :count], "l2").sort().values[:, (count - 1) // 2]
    return differences, _at(differences[:, :count], radius, image, *limits), radius.tolist()


@batched
def _survivors(
    candidates: Tensor, parents: Tensor | None, order: list[NDArray[Any]], image: Tensor, measure: bool
) -> tuple[Tensor, list[float] | None]:
    deltas = candidates - image[:, None]
    parents = members(deltas if parents is None else torch.cat([deltas, parents], 1), order)
    return parents, lengths(parents, "l2").amax(1).tolist() if measure else None


@batched
def _litter(
    differences: Tensor,
    parents: Tensor,
    drawn: list[NDArray[Any]],
    count: int,
    children: int,
    radius: Tensor,
    *limits: Any,
) -> Tensor:
    """A child is a parent plus a patch of the difference of two pool images. A newcomer is a patch of one."""
    first, second, window, parent = np.stack(drawn, 1)
    windows = _windows(*parents.shape[-2:], parents.device).index_select(0, sent(window.ravel(), parents.device))
    patches = members(differences, first)
    patches[:, :children].sub_(members(differences, second[:, :children]))
    patches = unit(patches.mul_(windows.unflatten(0, (-1, count))))
    patches[:, :children].add_(members(unit(parents), parent[:, :children]), alpha=1 / STEP)
    return _at(patches, radius, *limits)


def _at(directions: Tensor, radius: Tensor, image: Tensor, mask: Tensor | None, eight_bit: bool) -> Tensor:
    image, radius = image[:, None], radius.view(-1, 1)

    def along(deltas: Tensor) -> Tensor:
        return image.addcmul(deltas, (radius / lengths(deltas, "l2").clamp_min_(1e-20))[..., None, None, None])

    # Scaled twice, so that a direction does not lose what clipping takes from it.
    clipped = along(directions).clamp_(0, 1).sub_(image)
    return valid(along(clipped), image, None if mask is None else mask[:, None], eight_bit)


@functools.lru_cache(maxsize=8)
def _windows(height: int, width: int, device: torch.device) -> Tensor:
    """Gaussian bumps of shape (K, 1, H, W), on a grid that keeps away from the image's edge."""
    centres = torch.linspace(0.2, 0.8, WINDOWS_PER_SIDE, device=device)[:, None]
    down, across = (
        torch.exp(-(((torch.arange(side, device=device) / side - centres) / WINDOW) ** 2)) for side in (height, width)
    )
    return torch.kron(down, across).view(-1, 1, height, width)
