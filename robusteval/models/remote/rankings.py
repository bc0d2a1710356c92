"""Replies that list the best classes with their scores, where a place in the list is not a class."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

from robusteval.models.remote.fields import names_labels, names_scores, names_the_best


class Unreadable(Exception):
    """Its text ends the sentence "The reply ..."."""


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def unnested(value: Any) -> Any:
    """Without the batch axes of length one."""
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], (list, dict)):
        value = value[0]
    return value


def best_place(scores: list[Any]) -> int:
    with contextlib.suppress(ValueError):
        scores = [float(score.removesuffix("%")) if isinstance(score, str) else score for score in scores]
    if not all(is_number(score) and score == score for score in scores):
        raise Unreadable("has a score that is no number")
    return scores.index(max(scores))


def preferred(labels: Mapping[str, Any], *, by_name: bool) -> str:
    """The field to go by where a class is given in several ways. A name cannot be counted from the wrong start."""

    def is_name(value: Any) -> bool:
        return isinstance(value, str) and not value.isdecimal()

    return min(labels, key=lambda field: is_name(labels[field]) != by_name)


def best_entry(answer: Any) -> dict[str, Any] | None:
    """Of `[{"label": "cat", "score": 0.7}, ...]` or `[["cat", 0.7], ...]`. None for anything else."""
    if not isinstance(answer, list) or not answer:
        return None
    entries = [] if _as_entry(answer[0]) is None else [_as_entry(entry) for entry in answer]
    listed = [entry for entry in entries if entry is not None]
    if len(listed) < len(answer):
        return None
    shared = [field for field in listed[0] if names_scores(field) and all(field in entry for entry in listed)]
    if not shared and len(listed) > 1:
        raise Unreadable("lists labels without scores; name the best with `label`, as in 0.label")
    return listed[best_place([entry[shared[0]] for entry in listed]) if len(listed) > 1 else 0]


def _as_entry(entry: Any) -> dict[str, Any] | None:
    if isinstance(entry, dict):
        return entry
    if not isinstance(entry, list) or len(entry) not in (2, 3):
        return None
    names = [part for part in entry if isinstance(part, str)]
    if names and len(scores := list(filter(is_number, entry))) == 1:
        return {"label": names[-1], "score": scores[0]}
    return None


def best_of_numbered(answer: Any) -> int | None:
    """Of `[[2, 0.7], [0, 0.2]]`. One such pair alone could as well be two scores."""
    if not isinstance(answer, list) or len(answer) < 2:
        return None
    if not all(isinstance(pair, list) and len(pair) == 2 and type(pair[0]) is int for pair in answer):
        return None
    return int(answer[best_place([score for _, score in answer])][0])


def best_of_columns(answer: Mapping[str, Any], *, by_name: bool, asked: str | None = None) -> int | str | None:
    """Of `{"classes": [2, 0], "scores": [0.7, 0.2]}`. With `asked`, only if that field is one of the two."""
    columns = {field: column for field, value in answer.items() if isinstance(column := unnested(value), list)}
    named = [field for field in columns if names_scores(field)]
    fractions = [field for field, column in columns.items() if any(type(value) is float for value in column)]
    for scores in sorted(named or fractions * (len(fractions) == 1), key=lambda field: field != asked):
        labels = {
            field: column
            for field, column in columns.items()
            if field != scores and len(column) == len(columns[scores]) and not names_scores(field)
            if (field == asked or names_labels(field, in_ranking=True)) and _are_classes(column)
        }
        if not labels or asked not in (None, scores, *labels):
            continue
        if not columns[scores]:
            raise Unreadable("lists no class. Have the service give its best class however unsure it is")
        # `top_classes` may stand beside `probabilities` in the classes' own order, and as many of them.
        place = best_place(columns[scores])
        best = {
            field: column[0 if names_the_best(field) and not names_the_best(scores) else place]
            for field, column in labels.items()
        }
        label = best[asked if asked in best else preferred(best, by_name=by_name)]
        return label if isinstance(label, str) else int(label)
    return None


def _are_classes(column: list[Any]) -> bool:
    return all(isinstance(value, str) or (is_number(value) and value % 1 == 0) for value in column)
