"""How many queries a second the real attack makes, from its first moments."""

from __future__ import annotations

import contextlib
import dataclasses
import time

from robusteval.core.batch import Batch
from robusteval.core.facts import ModelFacts
from robusteval.models.guides import attack_with_networks
from robusteval.settings import Settings

SECONDS = 3.0
MOST_QUERIES, MOST_TO_A_SERVICE = 50_000, 128


class _Enough(Exception):
    pass


class Stopwatch:
    def __init__(self, facts: ModelFacts) -> None:
        self._facts, self._most = facts, MOST_TO_A_SERVICE if facts.service else MOST_QUERIES
        self._marks: list[tuple[float, int]] = []
        self.rows = 0

    def queries_a_second(self, batch: Batch, settings: Settings) -> float | None:
        """Untargeted, since a target changes the questions and not their price."""
        service = self._facts.service
        earlier_rows = service.connection.traffic.rows if service else 0
        with contextlib.suppress(_Enough):
            attack_with_networks(self._facts, batch, dataclasses.replace(settings, targets=None), None, self._mark)
        # A service also answers the requests that were under way at the stop.
        self.rows = service.connection.traffic.rows - earlier_rows if service else self.rows + len(batch)
        if len(self._marks) < 2:
            return None
        # The first passes find starts, in small batches.
        (began, before), (ended, after) = self._marks[(len(self._marks) - 1) // 2], self._marks[-1]
        return (after - before) / max(ended - began, 1e-9)

    def _mark(self, spent: int, unspent: int) -> None:
        if spent:
            self.rows += spent
            self._marks.append((time.perf_counter(), self.rows))
            is_late = self._marks[-1][0] - self._marks[0][0] > SECONDS
            if len(self._marks) > 1 and (is_late or self.rows >= self._most):
                raise _Enough
