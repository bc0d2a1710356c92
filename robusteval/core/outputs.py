"""Which of a model's several outputs holds its answer."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.images import as_tensor
from robusteval.core.nested import parts_of
from robusteval.errors import InputError
from robusteval.notes import warn

_USUAL_NAMES = (
    "logits",
    "out",
    "output",
    "scores",
    "probs",
    "probabilities",
    "predictions",
    "preds",
    "labels",
    "label",
)
_OTHER_THINGS = re.compile("feat|embed|hidden|aux|loss|pool", re.IGNORECASE)


class OrderedOutputs(dict[Any, Any]):
    """Outputs whose order means something, as a tuple's does."""


def chosen_output(output: Any, rows: int, conventions: Conventions) -> Any:
    """By the user's choice, the class count or a usual name. A real doubt is refused: features have an argmax too."""
    parts = _parts(output, rows)
    if parts is None:
        if conventions.output not in (None, 0):
            raise InputError(f"`output` is {conventions.output!r}, but the model has only one output. Leave it out.")
        return output
    if conventions.output is not None:
        chosen = _asked_for(parts, conventions.output)
    elif len(parts) == 1:
        (chosen,) = parts.values()
    else:
        chosen = parts[_likeliest(parts, rows, conventions)]
    return (
        chosen_output(chosen, rows, dataclasses.replace(conventions, output=None)) if _parts(chosen, rows) else chosen
    )


def judged_output(output: Any, rows: int, conventions: Conventions) -> Any:
    """What a decision gets: all that the model returns, unless the user or the decision picks a part."""
    assert conventions.fooled is not None
    if conventions.output is not None:
        output = _asked_for(parts_of(output) or _parts(output, rows) or {0: output}, conventions.output)
    elif isinstance(output, OrderedOutputs) and len(output) == 1:
        (output,) = output.values()
    if isinstance(output, (Tensor, np.ndarray)) and output.shape[:1] != (rows,):
        if rows > 1:
            raise InputError(f"The model returned shape {tuple(output.shape)} for {rows} images; give a row for each.")
        output = output[None]  # The model squeezed its batch axis away.
    return conventions.fooled.answer(output, conventions.class_names, conventions.layout == "channels-last")


def _parts(output: Any, rows: int) -> Mapping[Any, Any] | None:
    """None for a single output, which may be a list with one entry for each image."""
    if isinstance(output, (Tensor, np.ndarray)):
        return None
    if hasattr(output, "_asdict"):
        return OrderedOutputs(output._asdict())
    if isinstance(output, Mapping) or dataclasses.is_dataclass(output):
        return parts_of(output)
    if hasattr(output, "logits"):
        return {"logits": output.logits}
    if isinstance(output, (tuple, list)):
        least = 1 if isinstance(output, tuple) or len(output) != rows else 2
        if any(getattr(part, "ndim", 0) >= least and len(part) == rows for part in output):
            return OrderedOutputs(enumerate(output))
    return None


def _asked_for(parts: Mapping[Any, Any], wanted: str | int) -> Any:
    by_name = {str(name): part for name, part in parts.items()}
    if str(wanted) in by_name:
        return by_name[str(wanted)]
    if isinstance(wanted, int) and -len(parts) <= wanted < len(parts):
        return list(parts.values())[wanted]
    raise InputError(f"`output` is {wanted!r}, but the model's outputs are {_listed(parts)}. Choose one of them.")


def _likeliest(parts: Mapping[Any, Any], rows: int, conventions: Conventions) -> Any:
    widths = {name: width for name, part in parts.items() if (width := _width(part, rows)) is not None}
    names = list(widths)

    def narrow(kept: list[Any]) -> None:
        names[:] = [name for name in kept if name in names] or names

    if conventions.threshold is not None:
        narrow([name for name in names if widths[name] == 1])
    else:
        narrow([name for name in names if widths[name] > 1 or not _is_float(parts[name])])
        if count := len(conventions.class_names or ()):
            narrow([name for name in names if widths[name] in (1, count)])
    narrow([name for name in names if not _OTHER_THINGS.search(str(name))])
    # "output" beside "output_1" is only an exporter's numbering.
    numbered = {re.sub(r"[_.:]?\d+$", "", name) for name in map(str, names) if name[-1:].isdigit()}
    narrow([name for name in _USUAL_NAMES if name in names and name not in numbered][:1])
    if len(names) == 1 or (names and conventions.threshold is None and _agree([parts[name] for name in names], rows)):
        return names[0]
    first, *others = names or [None]
    if others and isinstance(parts, OrderedOutputs) and all(widths[first] < widths[name] for name in others):
        warn(
            "output-guessed",
            f"The model has several outputs, and the first, {first!r}, is taken for its answer as it is the narrowest. "
            "To be sure, give load_model `classes` or `output`.",
        )
        return first
    raise InputError(
        f"The model has several outputs, {_listed(parts)}, and nothing tells which holds the class scores. "
        "Give its name or position as `output`: load_model(model, output=...), or --model.output."
    )


def _width(part: Any, rows: int) -> int | None:
    """How many values it has for each image; None if it cannot be an answer."""
    try:
        shape = tuple(part.shape if hasattr(part, "shape") else np.shape(part))
    except (TypeError, ValueError, RuntimeError):
        return None
    fits = shape[:1] == (rows,) and sum(size > 1 for size in shape[1:]) <= 1
    return math.prod(shape[1:]) if fits else None


def _is_float(part: Any) -> bool:
    return part.is_floating_point() if isinstance(part, Tensor) else np.asarray(part).dtype.kind == "f"


def _agree(parts: list[Any], rows: int) -> bool:
    """Logits, their softmax and their argmax are one answer."""
    try:
        first, *others = (as_tensor(part, "an output").reshape(rows, -1).cpu().float() for part in parts)
    except InputError:
        return False
    labels = first.argmax(1, keepdim=True) if first.shape[1] > 1 else first.long()
    if len({part.shape[1] for part in (first, *others)} - {1}) > 1:
        return False
    return all(
        bool(other.eq(labels).all())
        if other.shape[1] == 1
        else bool(other.gather(1, labels.clamp(0, other.shape[1] - 1)).eq(other.amax(1, True)).all())
        for other in others
    )


def _listed(parts: Mapping[Any, Any]) -> str:
    return " and ".join(
        f"{name!r} of shape {tuple(part.shape)}" if hasattr(part, "shape") else repr(name)
        for name, part in parts.items()
    )
