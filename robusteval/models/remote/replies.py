"""From a reply's JSON to scores, labels or names. What is none of these is refused, and never guessed at."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Outputs = dict[str, NDArray[Any]]
"""By name, with one row for each image. A lone output has the name ""."""

_LABEL_KEYS = ("label", "class", "prediction")
_SCORE_KEYS = ("score", "confidence", "probability")


class Unreadable(Exception):
    """Its text ends the sentence "The reply ..."."""


def refuse_errors(content: Any) -> None:
    if isinstance(content, dict) and any(content.get(key) for key in ("error", "errors", "error_code")):
        raise Unreadable("reports an error")
    if isinstance(content, str) and content.startswith("<"):
        raise Unreadable("is a web page")


def outputs_of(answers: Any, rows: int, path: str | None) -> Outputs:
    """From a list with one answer for each image."""
    if not isinstance(answers, list):
        raise Unreadable("holds no list of predictions")
    if len(answers) != rows:
        raise Unreadable(f"has {len(answers)} predictions for {rows} images")
    for answer in answers:
        refuse_errors(answer)
    read = [_unwrapped(_at(answer, path)) for answer in answers]
    if not all(isinstance(answer, dict) for answer in read):
        return {"": as_array(read)}
    outputs = {}
    for name in read[0]:
        if isinstance(read[0][name], (int, float, str, list)) and not isinstance(read[0][name], bool):
            outputs[name] = as_array([answer.get(name) for answer in read])
    # Beside a lone number there may be anything, such as a status code: only the user knows which is the label.
    if not any(output.ndim > 1 for output in outputs.values()):
        raise Unreadable(f"has the fields {', '.join(read[0]) or 'none'}; name the label's with `label`")
    return outputs


def as_array(values: list[Any]) -> NDArray[Any]:
    with contextlib.suppress(ValueError):
        if (array := np.array(values)).dtype.kind in "iufU" and array.size:
            return array
    raise Unreadable("holds neither scores of one length, nor labels, nor names")


def _at(answer: Any, path: str | None) -> Any:
    for step in path.split(".") if path else ():
        try:
            answer = answer[int(step)] if isinstance(answer, list) else answer[step]
        except (KeyError, IndexError, TypeError, ValueError):
            raise Unreadable(f"has nothing at '{path}'") from None
    return answer


def _unwrapped(answer: Any) -> Any:
    """The best label of a ranking. An object with several outputs stays as it is."""
    if isinstance(answer, list) and len(answer) == 1:
        return _unwrapped(answer[0])
    if isinstance(answer, list) and answer and all(isinstance(entry, dict) for entry in answer):
        score = next((key for key in _SCORE_KEYS if all(key in entry for entry in answer)), None)
        if score is None:
            raise Unreadable("lists labels without scores; name the best with `label`, as in 0.label")
        return _unwrapped(answer[_best([entry[score] for entry in answer])])
    if not isinstance(answer, dict):
        return answer
    if label := next((key for key in _LABEL_KEYS if key in answer), None):
        return _unwrapped(answer[label])
    values = list(answer.values())
    if all(map(_is_number, values)) and (len(values) > 1 or (values and isinstance(values[0], float))):
        return list(answer)[_best(values)]
    return answer


def _best(scores: list[Any]) -> int:
    if not all(_is_number(score) and score == score for score in scores):
        raise Unreadable("has a score that is no number")
    return scores.index(max(scores))


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)
