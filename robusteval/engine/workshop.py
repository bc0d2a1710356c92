"""Collects the work that attacks ask for, and does like requests in one call."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from robusteval.attacks.work import Batched, Work

WORK_VALUES = 2**26
CACHED_VALUES, LEAST_WORTH_CUTTING = 2**20, 8
"""A CPU is fastest while a batch fits its cache."""
MOST_LEAD = 0.1
"""Of the budget. Images that are this far ahead wait for the others."""

Asker = TypeVar("Asker")


@dataclass
class _Line(Generic[Asker]):
    """Requests of one kind."""

    function: Batched
    most: int
    least_spent: int
    waiting: list[tuple[Asker, Work]] = field(default_factory=list)


class Workshop(Generic[Asker]):
    def __init__(self) -> None:
        self._lines: dict[Hashable, _Line[Asker]] = {}
        self._most: dict[Hashable, int] = {}
        """For kinds of work that failed in a larger batch."""
        self._last_done: dict[Batched, int] = {}
        self._calls = self._lead = 0

    def __bool__(self) -> bool:
        return bool(self._lines)

    @property
    def is_urgent(self) -> bool:
        return not all(line.function.waits for line in self._lines.values())

    def add(self, asker: Asker, work: Work) -> None:
        if (line := self._lines.get(work.kind)) is None:
            most = self._most.get(work.kind) or _most_together(work)
            line = self._lines[work.kind] = _Line(work.function, most, work.task.spent)
            self._lead = max(self._lead, int(MOST_LEAD * work.task.budget))
        line.waiting.append((asker, work))
        line.least_spent = min(line.least_spent, work.task.spent)

    def do_next(self) -> list[tuple[Asker, Any]]:
        """One call, and each asker's result. None means: do it yourself."""
        kind = self._next_kind()
        line, self._calls = self._lines[kind], self._calls + 1
        self._last_done[line.function] = self._calls
        askers, works = zip(*line.waiting[: line.most], strict=True)
        del line.waiting[: line.most]
        if not line.waiting:
            del self._lines[kind]
        if len(works) > 1:
            try:
                results = line.function.together(works[0].task.image.device, [work.arguments for work in works])
                return list(zip(askers, results, strict=True))
            except Exception:
                # Out of memory, or a network that takes one row. Any other error comes again, in its own attack.
                line.most = self._most[kind] = len(works) // 2
        return [(asker, None) for asker in askers]

    def _next_kind(self) -> Hashable:
        """The newest full batch, whose tensors are still in the cache. Failing that, what was done most lately.

        So an inner loop ends for all images before any goes on, and those that fell out of step meet again.
        """
        lines = self._lines
        if urgent := [kind for kind, line in lines.items() if not line.function.waits]:
            return min(urgent, key=lambda kind: len(lines[kind].waiting))  # Its askers may go on to a commoner kind.
        for kind, line in reversed(lines.items()):
            if len(line.waiting) >= line.most:
                return kind
        limit = min(line.least_spent for line in lines.values()) + self._lead
        behind = (kind for kind, line in lines.items() if line.least_spent <= limit)
        return max(behind, key=lambda kind: self._last_done.get(lines[kind].function, 0))


def _most_together(work: Work) -> int:
    most = max(1, WORK_VALUES // (values := work.values))
    if work.task.image.is_cpu:
        most = min(most, max(LEAST_WORTH_CUTTING, CACHED_VALUES // values))
    return 1 << most.bit_length() - 1  # A power of two, so that the same images stay together from step to step.
