"""A walk over the corners of the L∞ box, for models whose thresholds hide their normal from long probes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task

LITTER, HIT_RATE = 8, 0.15
FIRST_SIDE, LAST_SIDE = 0.6, 0.15
FIRST_GAIN, LEAST_GAIN, MOST_GAIN = 0.1, 0.002, 0.3
ADAPT = 2.0
LEAK = 0.0

Place = Callable[[Tensor, float], Tensor]


class CornerWalk:
    def __init__(self, task: Task, place: Place, reach: Tensor, size: float) -> None:
        self._task, self._place, self.reach, self.size = task, place, reach, size
        self._gain, self._error = FIRST_GAIN, 0.0
        self.least = size
        self._lines = [torch.arange(side, device=reach.device) for side in reach.shape[1:]]

    def round(self, progress: float) -> Steps[None]:
        proposals = self._proposals(
            min(LITTER, self._task.slice_rows), FIRST_SIDE * (LAST_SIDE / FIRST_SIDE) ** progress
        )
        hits = (yield self._place(proposals, self.size)).numpy()
        base = self.reach
        for row in np.flatnonzero(hits):
            self.reach = proposals[row].where(proposals[row] != base, self.reach)
            self.least = min(self.least, self.size)
        error = float(hits.mean()) - HIT_RATE
        self._gain = min(MOST_GAIN, max(LEAST_GAIN, self._gain * math.exp(ADAPT * error * self._error - LEAK)))
        self._error, self.size = error, min(1.0, self.size * math.exp(-self._gain * error))

    def _proposals(self, count: int, widest: float) -> Tensor:
        task, sides = self._task, np.array(self.reach.shape[1:])
        extent = np.rint(np.maximum(1.6, widest * sides) ** task.random.random((count, 2)))
        first = np.floor(task.random.random((count, 2)) * (sides - extent + 1))
        signs = task.random.choice([-1.0, 1.0], (count, len(self.reach)))
        drawn = torch.from_numpy(np.hstack([first, first + extent, signs]).astype(np.float32))
        drawn = drawn.to(self.reach.device, non_blocking=True)
        down, across = (
            (line >= drawn[:, at, None]) & (line < drawn[:, at + 2, None]) for at, line in enumerate(self._lines)
        )
        inside, values = down[:, None, :, None] & across[:, None, None], drawn[:, 4:, None, None]
        same = ((self.reach * values < 1) & inside).flatten(1).any(1).logical_not().view(-1, 1, 1, 1)
        return torch.where(inside, values.where(~same, -values), self.reach)
