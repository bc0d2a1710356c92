"""What counts as fooled, where that is not a change of the one label."""

from __future__ import annotations

import dataclasses
from typing import Any

from robusteval.core.decisions.base import Decision, ReadyMade
from robusteval.core.decisions.detection import Detection
from robusteval.core.decisions.own import OwnDecision
from robusteval.core.decisions.scores import Embedding, Labels, Segmentation
from robusteval.errors import InputError, choices, import_object

__all__ = ["Decision", "Detection", "Embedding", "Labels", "OwnDecision", "ReadyMade", "Segmentation"]

ONE_LABEL = "label"
"""The usual decision, by name."""
OUTCOMES = ("unchanged", "fooled")
"""The two classes of a run with a decision. Every original has the label 0."""
READY_MADE: dict[str, type[ReadyMade]] = {kind.name: kind for kind in (Labels, Embedding, Segmentation, Detection)}


def as_decision(fooled: Any) -> Decision | None:
    """From a function, its import path, or a name with options: "embedding:0.8", "detection:0.7,lost=all"."""
    if fooled is None or isinstance(fooled, Decision):
        return fooled
    if callable(fooled):
        return OwnDecision(fooled)
    if not isinstance(fooled, str):
        raise InputError(
            f"`fooled` is {fooled!r}; give a function of (outputs, original), or one of: {', '.join(READY_MADE)}."
        )
    name, _, options = fooled.partition(":")
    if name in READY_MADE:
        return _with_options(READY_MADE[name], options)
    if fooled == ONE_LABEL:
        return None
    if "." not in name and not options.isidentifier():
        remedy = choices(name, [*READY_MADE, ONE_LABEL])
        raise InputError(f"`fooled` is '{fooled}'. {remedy} Or name a function, as in my_rules.is_fooled.")
    if not callable(function := import_object(fooled)):
        raise InputError(f"`fooled` names '{fooled}', which is no function of (outputs, original).")
    return OwnDecision(function, fooled)


def is_ready_made(fooled: object) -> bool:
    """Whether a stored text can be turned back into its decision without importing anything."""
    return str(fooled).partition(":")[0] in (*READY_MADE, ONE_LABEL)


def _with_options(kind: type[ReadyMade], text: str) -> ReadyMade:
    names = [option.name for option in dataclasses.fields(kind)]
    options: dict[str, Any] = {}
    for part in filter(str.strip, text.split(",")):
        name, _, value = (word.strip() for word in part.rpartition("="))
        if (name := name or names[0]) not in names or name in options:
            raise InputError(f"`fooled` has no use for '{part}'. The options of {kind.name} are: {', '.join(names)}.")
        try:
            options[name] = float(value)
        except ValueError:
            options[name] = value
    return kind(**options)
