"""Checks of single settings."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

from robusteval.errors import InputError, choices


def check_count(value: object, what: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"`{what}` is {value!r}; it must be a whole number, at least {least}.")


def check_choice(value: object, what: str, known: tuple[str, ...]) -> None:
    if value not in known:
        raise InputError(f"`{what}` is {value!r}. {choices(str(value), known)}")


def check_epsilon(epsilon: object) -> None:
    if epsilon is not None and not (isinstance(epsilon, numbers.Real) and 0 < float(epsilon) < math.inf):
        raise InputError(f"`epsilon` is {epsilon!r}; it must be a distance above 0, such as 1.5 in L2 or 0.03 in L∞.")


def norm_name(norm: Any) -> Any:
    """`L2`, `L∞`, `l_inf` and `2` in the project's spelling. Anything else is left for the check that follows."""
    spelt = re.fullmatch(r"l?[-_ .]?(0|2|inf|infinity|∞)", str(norm).strip().lower())
    return norm if spelt is None else f"l{spelt[1] if spelt[1].isdigit() else 'inf'}"


def in_index_order(mapping: Mapping[Any, Any]) -> list[Any] | None:
    """The list that `{0: cat, 1: dog}` or `{cat: 0, dog: 1}` stands for; None if neither side counts from 0."""
    for pairs in (mapping.items(), [(value, key) for key, value in mapping.items()]):
        items = {str(index).strip(): item for index, item in pairs}
        if mapping and all(str(index) in items for index in range(len(mapping))):
            return [items[str(index)] for index in range(len(mapping))]
    return None
