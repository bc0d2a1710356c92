"""Telling a score for each class from other lists of numbers, whose highest place would be no class at all."""

from __future__ import annotations

import math
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robusteval.models.remote.fields import names_labels, names_scores
from robusteval.models.remote.replies import Outputs, Unreadable

Rows = NDArray[Any]
ENOUGH = 19
"""The log odds against coincidence: 28 different answers with three sorted scores, 6 with five, 2 with ten."""
LEAST_WEIGHT = 0.1
"""Two scores descend for every image of the first class, so it takes 190 such answers."""

_IDS = (
    "lists whole numbers that may be the best classes, not a score for each. If they are classes, give the path to "
    "the best as `label`, as in 0 or ids.0"
)
_PAIR = "seems to hold a class and its score. Give the path to the class as `label`, as in 0"
_SORTED = (
    "has scores that are always sorted, so their places are not classes. Have the service name its best class, and "
    "give the path to it as `label`"
)


class ScoreWatch:
    """Each suspicion ends for good with the first answer that contradicts it."""

    def __init__(self, class_count: int, path: str | None) -> None:
        self._class_count, self._lone_name = class_count, (path or "").rpartition(".")[2]
        self._cleared: set[tuple[str, object]] = set()
        self._sorted_rows: dict[tuple[str, int], dict[bytes, float]] = defaultdict(dict)
        self._lock = threading.Lock()

    def check(self, outputs: Outputs) -> None:
        lists = {
            name or self._lone_name: values.reshape(len(values), -1)
            for name, values in outputs.items()
            if values.dtype.kind in "iuf" and values[0].size > 1
        }
        with self._lock, np.errstate(invalid="ignore"):
            for name, rows in lists.items():
                # Of several lists, one that is called neither scores nor classes may be a box or a size.
                is_meant = len(lists) == 1 or names_scores(name) or names_labels(name, in_ranking=True)
                if is_meant and (fault := self._fault(name, rows)):
                    raise Unreadable(f"{fault}. If they are the classes' scores, set `scores` to true")

    def _fault(self, name: str, rows: Rows) -> str | None:
        def stays(suspicion: object, fits: Callable[[], Any]) -> bool:
            if (name, suspicion) not in self._cleared and not fits():
                self._cleared.add((name, suspicion))
            return (name, suspicion) not in self._cleared

        if not names_scores(name):
            is_sure_softmax = rows.dtype.kind == "f" and rows.max() <= 1
            if stays("ids", lambda: self._are_ids(rows)) and not is_sure_softmax:
                return _IDS
            if stays("pair", lambda: _are_pairs(rows)) and (rows.prod(1) > 0.01).any():
                return _PAIR
        for sign in (1, -1):
            if stays(sign, lambda sign=sign: (sign * np.diff(rows) <= 0).all()):  # type: ignore[misc]
                seen = self._sorted_rows[name, sign]
                # The first place only says which class won. The order of the others would be coincidence.
                seen |= {row.tobytes(): max(LEAST_WEIGHT, math.lgamma(len(np.unique(row)))) for row in rows}
                if sum(seen.values()) >= ENOUGH:
                    return _SORTED
        return None

    def _are_ids(self, rows: Rows) -> bool:
        in_range = rows.min() >= 0 and rows.max() <= (self._class_count or math.inf)  # Some count from 1.
        return bool(in_range and (rows % 1 == 0).all() and np.diff(np.sort(rows)).all())


def _are_pairs(rows: Rows) -> bool:
    return bool(rows.shape[1] == 2 and (rows[:, 0] % 1 == 0).all() and rows.min() >= 0 and rows[:, 1].max() <= 1)
