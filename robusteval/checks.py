"""Checks of single settings."""

from __future__ import annotations

import math
import numbers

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
