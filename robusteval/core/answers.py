"""A model's answers in one form, out of what classifiers really return."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.images import as_tensor
from robusteval.core.outputs import chosen_output
from robusteval.errors import InputError, choices
from robusteval.notes import warn

Model = Callable[[Tensor], Any]

ABSTAINED = -1
"""The label of an abstention, which is neither right nor a success."""
FOOLED_INTO_ABSTAINING = -2
"""The label of an abstention where the user counts those as successes."""
UNDECLARED = Conventions()
_SURE = 1e-7


def scores_or_labels(output: Any, rows: int, conventions: Conventions = UNDECLARED) -> Tensor:
    """(N, K) scores or (N,) labels, out of tensors, arrays, names, tuples, dicts or a Hugging Face output.

    One score with a threshold becomes two logits, whose cross-entropy is the binary one. Gradients pass through.
    """
    output = chosen_output(output, rows, conventions)
    values = as_tensor(_numbered(output, conventions), "the model's output")
    if rows == 1 and values.ndim < 2 and values.shape != (1,):  # The model squeezed its batch axis away.
        values = values[None]
    if values.ndim > 2 and sum(size > 1 for size in values.shape[1:]) <= 1:
        values = values.flatten(1)
    if values.ndim not in (1, 2) or len(values) != rows:
        raise InputError(
            f"The model returned shape {tuple(values.shape)} for {rows} images; "
            f"it must return ({rows}, classes) scores or ({rows},) labels."
        )
    if conventions.threshold is not None:
        values = _two_logits(values, conventions.threshold)
    if values.ndim == 1 or values.shape[1] == 1:
        return _checked_labels(values, conventions)
    _check_class_count(values.shape[1], conventions)
    return values


def _numbered(output: Any, conventions: Conventions) -> Any:
    """Class names as their numbers, and None as an abstention. Other outputs stay as they are."""
    if isinstance(output, np.ndarray) and output.dtype.kind in "OSU":
        output = output.ravel().tolist()
    answers = [output] if isinstance(output, (str, bytes)) else output
    if not isinstance(answers, (list, tuple)) or not any(a is None or isinstance(a, (str, bytes)) for a in answers):
        return output
    numbers: dict[str, int] = {}
    for number, name in enumerate(conventions.class_names or ()):
        numbers.setdefault(str(name), number)

    def number_of(answer: Any) -> Any:
        name = answer.decode(errors="replace") if isinstance(answer, bytes) else answer
        if name is None or (isinstance(name, str) and name == conventions.abstain):
            return ABSTAINED
        if isinstance(name, str) and name not in numbers:
            remedy = (
                f"{choices(name, numbers)[:300]} If it stands for no answer, give it as `abstain`."
                if numbers
                else "Give the names in the labels' order: load_model(model, classes=[...]), or --model.classes."
            )
            raise InputError(f"The model answered {name[:80]!r}, which is no known class. {remedy}")
        return numbers[name] if isinstance(name, str) else name

    return [number_of(answer) for answer in answers]


def _two_logits(values: Tensor, threshold: float) -> Tensor:
    if values.numel() != len(values):
        raise InputError(
            f"`threshold` is for one score per image, but the model gives {values.shape[1]}. Leave it out."
        )
    score = values.flatten() if values.dtype == torch.float64 else values.flatten().float()
    lead = score - threshold
    if 0 < threshold < 1:  # A probability. Its log-odds train better; the plain lead settles rounding.
        inside = score.clamp(_SURE, 1 - _SURE)
        odds = (inside / (1 - inside)).log() - math.log(threshold / (1 - threshold)) + (score - inside)
        lead = odds.where((odds > 0) == (lead > 0), lead)
    return torch.stack([torch.zeros_like(lead), lead], 1)


def _checked_labels(values: Tensor, conventions: Conventions) -> Tensor:
    if values.ndim == 2 and values.is_floating_point():
        raise one_score_error()
    labels, count = values.flatten(), len(conventions.class_names or ())
    if count:
        for label in set(labels.tolist()) - {conventions.abstaining_class}:
            if label % 1 > 0:
                raise one_score_error()
            if label >= count:
                raise InputError(
                    f"The model answered {label:g}, but there are {count} class names. Give every name; or, if that "
                    "is one score per image, its `threshold`; or, if it stands for no answer, give it as `abstain`."
                )
    elif values.dtype in (torch.uint8, torch.int8):  # A quantised model's score looks just like a label.
        if values.ndim == 2 or not all(ABSTAINED <= label < 128 for label in labels.tolist()):
            raise one_score_error()
        warn(
            "byte-answer",
            "The model answers with one 8-bit number, which is read as a class. If it is a score, give load_model "
            "its `threshold`; if it is a class, give `classes`.",
        )
    return labels


def _check_class_count(width: int, conventions: Conventions) -> None:
    count = len(conventions.class_names or ())
    if count and width != count + (conventions.abstaining_class == count):
        hint = " Many TensorFlow models have a background class first." if width == count + 1 else ""
        hint += f" If '{next(iter(conventions.class_names or ()))}' is a header, remove it." * (width == count - 1)
        raise InputError(
            f"The model gives {width} scores, but there are {count} class names. Give one name for each score, in the "
            f"model's order, and check that the model returns its class scores and not its features.{hint}"
        )


def one_score_error() -> InputError:
    return InputError(
        "The model returns one score per image. Say above which score it means class 1: load_model(model, "
        "threshold=0) for a logit, 0.5 for a probability, 127 for 0 to 255; or --model.threshold. Or return two "
        "columns. If the numbers are classes, return them as int64."
    )


def predicted_labels(values: Tensor, conventions: Conventions = UNDECLARED) -> Tensor:
    """The labels as float32, NaN where the output held NaN: argmax alone would call a broken model fooled."""
    if values.ndim == 1:
        labels = values.float()
    elif not values.is_floating_point():
        labels = values.long().argmax(1).float()
    else:
        top, classes = values.max(1)
        labels = classes.float().masked_fill_(torch.isnan(top), torch.nan)
    abstention = FOOLED_INTO_ABSTAINING if conventions.abstention_fools else ABSTAINED
    if values.ndim == 1:  # A negative fraction is a logit, and is left to be refused.
        labels = labels.masked_fill((labels < 0) & (labels == labels.round()), abstention)
    if conventions.abstaining_class is not None:
        labels = labels.masked_fill(labels == conventions.abstaining_class, abstention)
    return labels
