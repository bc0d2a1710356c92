"""The size of drift's perturbation, steered so that half of the probes hit."""

from __future__ import annotations

import math

from robusteval.attacks.base import Task
from robusteval.attacks.drift.pace import Pace
from robusteval.core.pixels import LEVELS


class Radius:
    def __init__(self, task: Task, pace: Pace, value: float) -> None:
        self._pace = pace
        self._lowest, self._highest = 0.4 / LEVELS if task.eight_bit else 1e-7, 4 * math.sqrt(task.size)
        self.value = self._least_adversarial = max(self._lowest, value)
        """Before clipping and rounding."""
        self.caution = 1.0
        """The share of their usual length that probes should have."""
        self._gain, self._error, self._misses = pace.first_gain, 0.0, 0

    @property
    def lost(self) -> bool:
        return self._misses >= self._pace.lost_rounds

    def steer(self, rate: float, inside: bool) -> None:
        """`inside` says that the centre was adversarial. The gain grows while the error keeps its sign."""
        pace, error = self._pace, 2 * rate - 1
        if inside:
            self._least_adversarial = min(self._least_adversarial, self.value)
        overshot = inside and self.value > pace.most_overshoot * self._least_adversarial
        if overshot and rate < 0.4 and self.caution > pace.least_caution:
            # The probes are so long that they undo the perturbation. A larger radius would only lengthen them.
            self.caution, error = self.caution * math.exp(error / 2), 0.0
        else:
            self.caution = min(1.0, 1.02 * self.caution)
        self._gain = min(pace.most_gain, max(pace.least_gain, self._gain * math.exp(0.7 * error * self._error)))
        self._error = error
        self.value = min(max(self.value * math.exp(-self._gain * error), self._lowest), self._highest)
        self._misses = 0 if rate or inside else self._misses + 1
