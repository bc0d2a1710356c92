"""From a reply's JSON to scores, labels or names. What is none of these is refused, and never guessed at."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robusteval.models.class_matching import ClassMatcher
from robusteval.models.remote.fields import names_labels, names_scores, names_wrapper
from robusteval.models.remote.rankings import Unreadable as Unreadable
from robusteval.models.remote.rankings import (
    best_entry,
    best_of_columns,
    best_of_numbered,
    best_place,
    is_number,
    preferred,
    unnested,
)

Outputs = dict[str, NDArray[Any]]
"""By name, with one row for each image. A lone output has the name ""."""

_LABEL_KEYS = ("label", "class", "prediction")
_ENVELOPES = ("predictions", "outputs")


def refuse_errors(content: Any) -> None:
    if isinstance(content, dict) and (
        any(content.get(key) for key in ("error", "errors", "error_code")) or content.get("success") is False
    ):
        raise Unreadable("reports an error")
    if isinstance(content, str) and content.startswith("<"):
        raise Unreadable("is a web page")


def answers_in(content: Any, rows: int) -> Any:
    """A batch's answers, one for each image, whether they come image by image or output by output."""
    if isinstance(content, dict):
        content = next((content[key] for key in _ENVELOPES if key in content), content)
    if not isinstance(content, dict):
        return content
    columns = {name: column for name, column in content.items() if isinstance(column, list) and len(column) == rows}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)] or None


def outputs_of(answers: Any, rows: int, path: str | None, classes: ClassMatcher | None = None) -> Outputs:
    """From a list with one answer for each image."""
    if not isinstance(answers, list):
        raise Unreadable("holds no list of predictions")
    if len(answers) != rows:
        raise Unreadable(f"has {len(answers)} predictions for {rows} images")
    for answer in answers:
        refuse_errors(answer)
    read = [_unwrapped(_at(answer, path, classes) if path else answer, classes) for answer in answers]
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


def _at(answer: Any, path: str, classes: ClassMatcher | None) -> Any:
    """The path may start at the whole reply, or at the image's own prediction."""
    steps = re.sub(r"\[(-?\d+)\]", r".\1", path.removeprefix("$.")).removeprefix(".")
    inside = [unnested(answer[key]) for key in _ENVELOPES if isinstance(answer, dict) and key in answer]
    for start in (answer, *inside, dict.fromkeys(_ENVELOPES, answer)):
        with contextlib.suppress(LookupError):
            found = _followed(start, steps, classes)
            return int(found) if isinstance(found, bool) else found
    raise Unreadable(f"has nothing at '{path}'")


def _followed(value: Any, path: str, classes: ClassMatcher | None) -> Any:
    step, _, rest = path.partition(".")
    if isinstance(value, list) and re.fullmatch(r"-?[0-9]+", step):
        return _followed(value[int(step)], rest, classes) if rest else value[int(step)]
    if isinstance(value, list):
        value = best_entry(unnested(value)) or unnested(value)
    if not isinstance(value, dict):
        raise LookupError
    if path in value:
        # Half of a ranking means nothing without the other half.
        best = best_of_columns(value, by_name=classes is not None, asked=path)
        return value[path] if best is None else best
    if rest:
        for name in value:  # A name may have dots of its own.
            if path.startswith(f"{name}."):
                return _followed(value[name], path[len(name) + 1 :], classes)
    raise LookupError


def _unwrapped(answer: Any, classes: ClassMatcher | None, *, in_ranking: bool = False) -> Any:
    """The label, where the answer names one. Scores, and an object with several outputs, stay as they are."""
    if isinstance(answer, dict):
        return _from_fields(answer, classes, in_ranking=in_ranking)
    if entry := best_entry(answer):
        return _from_fields(entry, classes, in_ranking=any(map(names_scores, entry)))
    if isinstance(answer, list) and len(answer) == 1:
        return _unwrapped(answer[0], classes)
    if isinstance(answer, list) and len(answer) == 2 and isinstance(answer[0], str) and is_number(answer[1]):
        return answer[0]
    return answer if (best := best_of_numbered(answer)) is None else best


def _from_fields(answer: dict[str, Any], classes: ClassMatcher | None, *, in_ranking: bool) -> Any:
    values, by_name = list(answer.values()), classes is not None
    are_numbers = all(map(is_number, values)) and (len(values) > 1 or any(type(value) is float for value in values))
    if are_numbers and classes and all(map(classes.knows, answer)):  # A class may be called `label`.
        return list(answer)[best_place(values)]
    usual = next((key for key in _LABEL_KEYS if key in answer), None)
    is_plain = usual is not None and not isinstance(answer[usual], list)
    if not is_plain and (best := best_of_columns(answer, by_name=by_name)) is not None:
        return best
    if usual:
        return _unwrapped(answer[usual], classes)
    lists = [name for name, value in answer.items() if _is_list_of_numbers(value)]
    labels = {name: value for name, value in answer.items() if type(value) in (int, str)}
    labels = {name: value for name, value in labels.items() if names_labels(name, in_ranking=in_ranking)}
    if labels and not any(map(names_scores, lists)):
        return labels[preferred(labels, by_name=by_name)]
    if are_numbers and not any(map(names_scores, answer)):
        return list(answer)[best_place(values)]
    inner = [value for name, value in answer.items() if isinstance(value, (dict, list)) and names_wrapper(name)]
    return _unwrapped(inner[0], classes) if len(inner) == 1 and not lists else answer


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(inner := unnested(value), list) and bool(inner) and all(map(is_number, inner))
