"""Effort follows what pays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

Way = TypeVar("Way", bound=Hashable)

MOST_PATIENCE = 4


class Payoffs(Generic[Way]):
    """For each way to go on, by how much its next turn is expected to lower the log of the radius."""

    def __init__(self, hopes: Mapping[Way, float]) -> None:
        self.expected = dict(hopes)
        self._wins: Counter[Way] = Counter()

    @property
    def hope(self) -> float:
        return self.expected[self.best()]

    def best(self) -> Way:
        """Of equals, the first."""
        return max(self.expected, key=self.expected.__getitem__)

    def record(self, way: Way, fall: float) -> None:
        """A way that has paid before is given up more slowly."""
        self.expected[way] += (max(0.0, fall) - self.expected[way]) / min(MOST_PATIENCE, 2 + self._wins[way])
        self._wins[way] += fall > 0
