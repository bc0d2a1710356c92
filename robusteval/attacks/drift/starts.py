"""Where sparse drift begins: the closest of many pool images and ripples, or a bred mix of pool images."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.breeding import breed
from robusteval.attacks.steps.asking import length_of, picked
from robusteval.attacks.steps.noise import RIPPLE_TRAITS, ripples
from robusteval.attacks.steps.rows import valid
from robusteval.attacks.steps.starts import cold_start, warm_start
from robusteval.attacks.work import batched, batched_holding
from robusteval.core.pixels import lengths

FIRST_STACK, LARGEST_STACK = 8, 24
MOST_BISECTIONS = 10
MUTATION = 0.3
MOST_ENTRIES_TO_BREED = 1600
"""In larger images, the way to a pool image is many times as long as a ripple."""


def closest_start(task: Task, *, with_ripples: bool, with_breeding: bool) -> Steps[Tensor | None]:
    """An adversarial perturbation near the boundary. An earlier example spares the search."""
    if (start := (yield from warm_start(task))) is None:
        breeds = with_breeding and task.norm == "l2" and not task.targeted and task.size <= MOST_ENTRIES_TO_BREED
        if breeds and (bred := (yield from breed(task))) is not None:
            return (yield from _shortest(task, *bred))[1]
        if (
            closest := (yield from contest(task, with_ripples and not task.targeted, _contest_limit(task)))
        ) is not None:
            return closest
        if (start := (yield from cold_start(task))) is None:
            return None
    return (yield from _shortest(task, (start - task.image)[None], task.distance(start)))[1]


def _contest_limit(task: Task) -> int:
    # The more entries there are for each query, the less drifting achieves, and the more the start matters.
    share = min(0.25, 0.03 * math.sqrt(max(1.0, task.size / task.budget)))
    return task.spent + max(min(24, task.budget // 4), int(share * task.budget))


def contest(
    task: Task, with_ripples: bool, limit: int, to_beat: float = math.inf, prize: int = 0
) -> Steps[Tensor | None]:
    """Until `task.spent` reaches `limit`, each candidate is tried at a radius that would beat the best so far.

    The first success earns `prize` more queries.
    """
    pool, size = task.pool(), FIRST_STACK
    closest, parent = None, None
    while (count := min(size, task.slice_rows, limit - task.spent)) > 0:
        size = min(2 * size, LARGEST_STACK)
        images = list(itertools.islice(pool, count // 4 if with_ripples else count))
        traits = _next_traits(task, count - len(images) if with_ripples else 0, parent)
        if not len(traits) and not images:
            break
        drawn, others = traits if len(traits) else None, torch.stack(images) if images else None
        deltas, longest = yield from _entrants(task, drawn, others, task.image, task.mask, task.norm)
        radius = min(to_beat, longest)
        hits = yield (yield from _within(task, deltas, radius))
        if hits.numpy().any():
            survivor, closest = yield from _shortest(task, picked(deltas, hits), radius)
            winner = np.flatnonzero(hits.numpy())[survivor]
            parent = traits[winner] if winner < len(traits) else parent
            to_beat, limit, prize = 0.95 * (yield from length_of(task, closest, task.norm)), limit + prize, 0
    return closest


def _next_traits(task: Task, count: int, parent: NDArray[Any] | None) -> NDArray[Any]:
    """Half of them are new, and half are variations on the best ripple so far, some bolder than others."""
    traits = task.random.random((count, RIPPLE_TRAITS + len(task.image)))
    if parent is not None:
        changes = task.random.normal(size=(count // 2, len(parent))) * task.random.random((count // 2, 1)) * MUTATION
        changes[:, :2] *= 0.3  # Networks are tuned sharply to frequency and angle.
        traits[: count // 2] = (parent + changes).clip(0, 1)
    return traits


@batched_holding(lambda task, *_: min(LARGEST_STACK, task.slice_rows) * task.size)
def _entrants(
    traits: Tensor | None, others: Tensor | None, image: Tensor, mask: Tensor | None, norm: str
) -> tuple[Tensor, list[float]]:
    """Ripples, then the ways to pool images; and the length of the longest."""
    stacks = [] if others is None else [others - image[:, None]]
    if traits is not None:
        waves = ripples(traits, *image.shape[2:])
        stacks.insert(0, waves if mask is None else waves * mask[:, None])
    deltas = torch.cat(stacks, 1)
    return deltas, lengths(deltas, norm).amax(1).tolist()


def _within(task: Task, deltas: Tensor, radius: float) -> Steps[Tensor]:
    """The images at these perturbations, each cut down to `radius` if it is longer."""
    return _cut_down(task, deltas, float(radius), task.image, task.mask, task.norm, task.eight_bit)


@batched
def _cut_down(deltas: Tensor, radius: Tensor, image: Tensor, mask: Tensor | None, norm: str, eight_bit: bool) -> Tensor:
    image, mask = image[:, None], None if mask is None else mask[:, None]
    if norm == "linf":
        radius = radius[..., None, None, None]
        return valid(image + deltas.clamp(-radius, radius), image, mask, eight_bit)
    shares = (radius / lengths(deltas, "l2").clamp_min_(1e-20)).clamp_max_(1)
    return valid(image.addcmul(deltas, shares[..., None, None, None]), image, mask, eight_bit)


def _shortest(task: Task, deltas: Tensor, radius: float) -> Steps[tuple[int, Tensor]]:
    """Bisect perturbations that are adversarial within `radius`. Those that fail where another passes drop out."""
    clean, alive = 0.0, np.arange(len(deltas))
    for _ in range(MOST_BISECTIONS):
        if clean > 0.9 * radius:
            break
        middle = (clean + radius) / 2
        hits = yield (yield from _within(task, deltas, middle))
        if (passed := hits.numpy()).any():
            deltas, alive, radius = deltas if passed.all() else picked(deltas, hits), alive[passed], middle
        else:
            clean = middle
    return int(alive[0]), (yield from _within(task, deltas[:1], radius))[0] - task.image
