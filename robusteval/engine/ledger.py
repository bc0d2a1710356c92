"""The engine's account of one image: what the attack itself may not see or change."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from robusteval.attacks.base import Task
from robusteval.core.answers import ABSTAINED
from robusteval.core.pixels import round_to_levels


def curve_queries(budget: int) -> list[int]:
    """Where curves are sampled: at every count with two significant digits, and at the budget."""
    marks = {digits * 10**power for power in range(len(str(budget))) for digits in range(1, 100)}
    return [*sorted(mark for mark in marks if mark < budget), budget]


def is_adversarial(answer: int, label: int, target: int | None) -> bool:
    return answer not in (label, ABSTAINED) if target is None else answer == target


@dataclass(frozen=True)
class Check:
    """A request to classify one image alone, on the untouched model."""

    image: Tensor
    free: bool = False


@dataclass(eq=False)
class Ledger:
    name: str
    label: int
    target: int | None
    budget: int
    charged: int = 0
    free: int = 1
    first: Tensor | None = None
    nearly_rounded: Tensor | None = None
    best_rounded_distance: float = math.inf
    improved_at: list[int] = field(default_factory=list)
    improved_to: list[float] = field(default_factory=list)
    example: Tensor | None = None
    example_label: int = -1
    closest: Tensor | None = None
    """A confirmed example that is closer than `example`."""
    abstentions: int = 0
    repeats: int = 0
    fooled_share: float = math.nan

    @property
    def best_rounded(self) -> Tensor | None:
        """The closest 8-bit example. The scheduler's quick test for 8 bits allows a float's last bit."""
        return None if self.nearly_rounded is None else round_to_levels(self.nearly_rounded)

    def is_adversarial(self, label: int) -> bool:
        return is_adversarial(label, self.label, self.target)

    def charge(self, task: Task, rows: Tensor, offset: int, distances: list[float], rounded: list[float]) -> None:
        """Book rows from `offset` on. A distance is infinite unless adversarial; in `rounded`, unless 8-bit too."""
        if (closest := min(distances)) < task.best_distance:
            for position, distance in enumerate(distances):
                if distance < task.best_distance:
                    task.best_distance = distance
                    self.improved_at.append(self.charged + position + 1)
                    self.improved_to.append(distance)
            task.best = rows[offset + distances.index(closest)].clone()
            if self.first is None:
                self.first = task.best
        if rounded and (closest := min(rounded)) < self.best_rounded_distance:
            self.nearly_rounded = rows[offset + rounded.index(closest)].clone()
            self.best_rounded_distance = closest
        task.spent = self.charged = self.charged + len(distances)

    def first_within(self, limit: float) -> int:
        """Queries up to the first adversarial answer that was this near; 0 if there was none."""
        return next(
            (at for at, distance in zip(self.improved_at, self.improved_to, strict=True) if distance <= limit), 0
        )

    def curve(self, marks: Sequence[int]) -> list[float]:
        distances = [math.inf, *self.improved_to]
        return [distances[bisect.bisect_right(self.improved_at, mark)] for mark in marks]
