"""A decision that the user wrote."""

from __future__ import annotations

import functools
import hashlib
import numbers
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

from robusteval.core.decisions.base import Decision, Names
from robusteval.core.nested import leaves
from robusteval.core.reach import references

SHOWN_VALUES, SHOWN_LETTERS, DEPTH = 6, 120, 4


class OwnDecision(Decision):
    def __init__(self, function: Callable[[Any, Any], Any], path: str | None = None) -> None:
        self.function, self._path = function, path
        named = function.func if isinstance(function, functools.partial) else function
        self._name = getattr(named, "__name__", type(named).__name__).replace("<lambda>", "lambda")
        self._digest = hashlib.sha256(repr(list(_traits(function, DEPTH))).encode()).hexdigest()[:8]

    def __call__(self, outputs: Any, original: Any) -> Any:
        return self.function(outputs, original)

    def __str__(self) -> str:
        """A run stores this, so that it is not resumed with another rule or threshold."""
        return f"{self._name} ({self._digest})"

    @property
    def meaning(self) -> str:
        return f"the function `{self._name}` says so"

    @property
    def argument(self) -> str | None:
        return self._path

    def describe(self, output: Any, original: Any, names: Names) -> str:
        return "; ".join(map(_short, leaves(output)))[:SHOWN_LETTERS]


def _short(leaf: Any) -> str:
    if not isinstance(leaf, (Tensor, np.ndarray)):
        return str(leaf)
    values = leaf.flatten()[: SHOWN_VALUES + 1].tolist()
    shown = [f"{value:.3g}" if isinstance(value, float) else str(value) for value in values[:SHOWN_VALUES]]
    return ", ".join(shown + ["…"] * (len(values) > SHOWN_VALUES))


def _traits(value: Any, depth: int) -> Iterator[Any]:
    """Its code, and the numbers that it refers to. A list or a dict may be a log that grows, and is passed over."""
    if isinstance(value, (str, numbers.Number)):
        yield value
    elif isinstance(value, (Tensor, np.ndarray)):
        yield value.flatten()[:64].tolist()
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_names
        for constant in value.co_consts:
            yield from _traits(constant, depth)
    elif depth and not isinstance(value, (list, dict, type, types.ModuleType, nn.Module)):
        yield from _traits(getattr(value, "__code__", None), 0)
        for part in references(value):
            yield from _traits(part, depth - 1)
