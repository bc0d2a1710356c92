"""A walk over the corners of the L∞ box, for models whose thresholds hide their normal from drift's long probes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.asking import to_boundary
from robusteval.attacks.steps.starts import find_start
from robusteval.core.sending import sent

LITTER, HIT_RATE = 4, 0.2
"""With so few hits, the size stays near the boundary, where only harmless or helpful changes pass."""
FIRST_SIDE, LAST_SIDE = 0.6, 0.15
"""The largest rectangle, as a share of the image's side."""
FIRST_GAIN, LEAST_GAIN, MOST_GAIN = 0.06, 0.002, 0.4
RIVALS, FIRST_BLEND, NO_BLEND = 4, 0.4, 0.03
"""A size shrinks by factors, so it is counted from just above zero."""

Place = Callable[[Tensor, float], Tensor]
"""From signs and a size to images. The larger the size, the likelier they are adversarial."""


def walk_corners(task: Task, progress: float = 0.0) -> Steps[None]:
    """The size is the box's radius. A later `progress` begins with smaller rectangles."""
    if (start := (yield from find_start(task, _whole_corners(task)))) is None:
        return
    start = yield from to_boundary(task, start, 0.03 * task.distance(start))
    walk = _Walk(
        task, lambda signs, size: task.image + signs.clamp(-size, size), start - task.image, task.distance(start)
    )
    yield from walk.rounds(task.remaining, progress, 1.0)


def race_at(task: Task, radius: float) -> Steps[None]:
    """The radius is fixed, and the size is the share of a pool image that has to be blended in.

    No query leaves the range that the model was hardened for by far, and the pool's images lead to different classes.
    """
    rivals = itertools.islice(task.pool(), RIVALS)
    walks = [
        _Walk(task, functools.partial(_blended, task, radius, rival), (rival - task.image + 0.01).sign(), FIRST_BLEND)
        for rival in rivals
    ]
    heats, queries = len(walks).bit_length(), task.remaining
    for heat in range(heats):
        for walk in walks:
            yield from walk.rounds(queries // heats // len(walks), (heat / heats) ** 1.5, ((heat + 1) / heats) ** 1.5)
        walks = sorted(walks, key=lambda walk: walk.least)[: max(1, len(walks) // 2)]


def _whole_corners(task: Task) -> list[Tensor]:
    return [task.image + sign * radius for radius in (0.1, 0.3, 0.6) for sign in (1, -1)]


def _blended(task: Task, radius: float, rival: Tensor, signs: Tensor, size: float) -> Tensor:
    return (task.image + radius * signs).clamp_(0, 1).lerp_(rival, max(0.0, size - NO_BLEND))


class _Walk:
    """Each round tries a few rectangles at once, keeps all that pass, and steers the size by their number."""

    def __init__(self, task: Task, place: Place, signs: Tensor, size: float) -> None:
        self._task, self._place, self._signs, self._size = task, place, signs, size
        self._gain, self._error = FIRST_GAIN, 0.0
        self._lines = [torch.arange(side, device=signs.device) for side in signs.shape[1:]]
        self._open = None if task.mask is None else task.mask.any(0).nonzero().cpu().numpy()
        self.least = math.inf
        """The smallest size that has passed."""

    def rounds(self, queries: int, progress: float, last_progress: float) -> Steps[None]:
        count = min(LITTER, self._task.slice_rows)
        for done in np.linspace(progress, last_progress, queries // count):
            before, proposals = self._signs, self._proposals(count, FIRST_SIDE * (LAST_SIDE / FIRST_SIDE) ** done)
            hits = (yield self._place(proposals, self._size)).numpy()
            for row in np.flatnonzero(hits):
                self._signs = proposals[row].where(proposals[row] != before, self._signs)
                self.least = min(self.least, self._size)
            error = float(hits.mean()) - HIT_RATE
            self._gain = min(MOST_GAIN, max(LEAST_GAIN, self._gain * math.exp(2 * error * self._error)))
            self._error, self._size = error, min(1.1, self._size * math.exp(-self._gain * error))

    def _proposals(self, count: int, widest: float) -> Tensor:
        """The signs, each time with one rectangle set to one sign for each channel."""
        random, sides = self._task.random, np.array(self._signs.shape[1:])
        extent = np.rint(np.maximum(1.6, widest * sides) ** random.random((count, 2)))
        anchors = random.integers(sides, size=(count, 2)) if self._open is None else random.choice(self._open, count)
        first = anchors - np.floor(random.random((count, 2)) * extent)
        drawn = np.hstack([first, first + extent, random.choice([-1.0, 1.0], (count, len(self._signs)))])
        plan = sent(drawn, self._signs.device)
        down, across = (
            (line >= plan[:, at, None]) & (line < plan[:, at + 2, None]) for at, line in enumerate(self._lines)
        )
        inside, values = down[:, None, :, None] & across[:, None, None], plan[:, 4:, None, None]
        changes = ((self._signs * values < 1) & inside).flatten(1).any(1).view(-1, 1, 1, 1)
        return torch.where(inside, values.where(changes, -values), self._signs)
