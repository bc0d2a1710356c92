"""Where sparse drift begins: the closest of many pool images and ripples, or a bred mix of pool images."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.breeding import breed
from robusteval.attacks.steps.asking import picked
from robusteval.attacks.steps.noise import RIPPLE_TRAITS, ripples
from robusteval.attacks.steps.starts import cold_start, warm_start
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
            return (yield from _shortest(task, bred, float(lengths(bred, "l2").max())))[1]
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
        stacks = [ripples(task, traits)] if len(traits) else []
        if not stacks and not images:
            break
        deltas = torch.cat(stacks + [(image - task.image)[None] for image in images])
        radius = min(to_beat, float(lengths(deltas, task.norm).max()))
        hits = yield _within(task, deltas, radius)
        if hits.any():
            survivor, closest = yield from _shortest(task, picked(deltas, hits), radius)
            winner = int(hits.nonzero()[survivor])
            parent = traits[winner] if winner < len(traits) else parent
            to_beat, limit, prize = 0.95 * float(lengths(closest, task.norm)), limit + prize, 0
    return closest


def _next_traits(task: Task, count: int, parent: Tensor | None) -> Tensor:
    """Half of them are new, and half are variations on the best ripple so far, some bolder than others."""
    traits = task.rand(count, RIPPLE_TRAITS + len(task.image))
    if parent is not None:
        changes = task.randn(count // 2, len(parent)) * task.rand(count // 2, 1) * MUTATION
        changes[:, :2] *= 0.3  # Networks are tuned sharply to frequency and angle.
        traits[: count // 2] = (parent + changes).clamp_(0, 1)
    return traits


def _within(task: Task, deltas: Tensor, radius: float) -> Tensor:
    """The images at these perturbations, each cut down to `radius` if it is longer."""
    if task.norm == "linf":
        return task.valid(task.image + deltas.clamp(-radius, radius))
    shares = (radius / lengths(deltas, "l2").clamp_min_(1e-20)).clamp_max_(1)
    return task.valid(task.image.addcmul(deltas, shares.view(-1, 1, 1, 1)))


def _shortest(task: Task, deltas: Tensor, radius: float) -> Steps[tuple[int, Tensor]]:
    """Bisect perturbations that are adversarial within `radius`. Those that fail where another passes drop out."""
    clean, alive = 0.0, torch.arange(len(deltas), device="cpu")
    for _ in range(MOST_BISECTIONS):
        if clean > 0.9 * radius:
            break
        middle = (clean + radius) / 2
        hits = yield _within(task, deltas, middle)
        if hits.any():
            deltas, alive, radius = picked(deltas, hits), alive[hits], middle
        else:
            clean = middle
    return int(alive[0]), _within(task, deltas[:1], radius)[0] - task.image
