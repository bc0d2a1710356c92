"""Collects the work that attacks ask for, and does like requests in one call."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Generic, TypeVar

from robusteval.attacks.work import Work

WORK_VALUES = 2**26

Asker = TypeVar("Asker")


class Workshop(Generic[Asker]):
    def __init__(self) -> None:
        self._waiting: dict[Hashable, list[tuple[Asker, Work]]] = {}
        self._most: dict[Hashable, int] = {}
        """For kinds of work that failed in a larger batch."""

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def add(self, asker: Asker, work: Work) -> None:
        self._waiting.setdefault(work.kind, []).append((asker, work))

    def do_commonest(self) -> list[tuple[Asker, Any]]:
        """Rarer kinds wait, so images that have fallen out of step meet again. None means: do it yourself."""
        kind, waiting = max(self._waiting.items(), key=lambda item: len(item[1]))
        first = waiting[0][1]
        most = self._most.get(kind) or max(1, WORK_VALUES // first.values)
        askers, works = zip(*waiting[:most], strict=True)
        del waiting[:most]
        if not waiting:
            del self._waiting[kind]
        if len(works) > 1:
            try:
                results = first.function.together(first.task.image.device, [work.arguments for work in works])
                return list(zip(askers, results, strict=True))
            except Exception:
                # Out of memory, or a network that takes one row. Any other error comes again, in its own attack.
                self._most[kind] = len(works) // 2
        return [(asker, None) for asker in askers]
