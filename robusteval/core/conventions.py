"""The one description of a model: what it is fed, and how its answers are read."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from robusteval.core.checks import check_choice
from robusteval.core.decisions import Decision, ReadyMade, as_decision
from robusteval.core.statistics import checked_statistics
from robusteval.errors import InputError

LAYOUTS = ("channels-first", "channels-last")
CHANNEL_ORDERS = ("rgb", "bgr")


@dataclass(frozen=True)
class Conventions:
    """A source fills in what it knows, and `load_model`'s arguments override that. None means unknown or not needed.

    An image in [0, 1] is put in `channel_order`, stretched to `input_range`, normalised, and put in `layout`.
    """

    mean: Sequence[float] | None = None
    std: Sequence[float] | None = None
    input_shape: tuple[int, int, int] | None = None
    """Channels, height and width, in any layout."""
    resize: int | None = None
    """The short side before the centre crop. By default the picture just covers the input."""
    crop: bool = True
    """False squeezes the whole picture into the input."""
    interpolation: str = "bilinear"
    class_names: Sequence[str] | None = None
    class_ids: Sequence[str] | None = None
    """What else the file of class names calls each class, such as its WordNet id."""
    fit: Callable[[Any], Any] | None = field(default=None, compare=False, repr=False)
    """A library's own way from a picture to one of the input's size, where the fields above cannot describe it."""

    input_range: tuple[float, float] = (0.0, 1.0)
    layout: str = LAYOUTS[0]
    channel_order: str = CHANNEL_ORDERS[0]

    output: str | int | None = None
    """The name or position of the output that holds the answer, where there are several."""
    threshold: float | None = None
    """The model gives one score, and above this it means class 1."""
    abstain: str | int | None = None
    """An answer that means "I don't know", besides None and negative numbers."""
    abstention_fools: bool = False
    randomised: bool | None = None
    """The same image can get different answers. None leaves that to be noticed."""
    fooled: Decision | None = None
    """What counts as fooled, where that is not a change of the one label."""

    def __post_init__(self) -> None:
        mean, std = checked_statistics(self.mean, self.std)
        check_choice(self.layout, "layout", LAYOUTS)
        check_choice(self.channel_order, "channel_order", CHANNEL_ORDERS)
        plain: dict[str, Any] = {
            "mean": mean,
            "std": std,
            "input_shape": None if self.input_shape is None else _checked_shape(self.input_shape),
            "input_range": _checked_range(self.input_range),
            "threshold": None if self.threshold is None else _checked_threshold(self.threshold),
            "output": _name_or_number(self.output, "output"),
            "abstain": _name_or_number(self.abstain, "abstain"),
            "fooled": as_decision(self.fooled),
        }
        if plain["fooled"] and (self.abstain is not None or self.abstention_fools):
            raise InputError("`abstain` is a class, and `fooled` knows none. Let your `fooled` judge an abstention.")
        if plain["fooled"] and self.threshold is not None:
            if not isinstance(plain["fooled"], ReadyMade):
                raise InputError("`threshold` has no meaning beside a function as `fooled`. Put it in the function.")
            plain |= {"fooled": plain["fooled"].with_threshold(plain["threshold"]), "threshold": None}
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def abstaining_class(self) -> int | None:
        """The class number that stands for an abstention, if one does."""
        if isinstance(self.abstain, str):
            return names.index(self.abstain) if self.abstain in (names := list(self.class_names or ())) else None
        return self.abstain

    def input_text(self) -> str:
        low, high = self.input_range
        is_grey = self.input_shape is not None and self.input_shape[0] == 1
        parts = [*([] if is_grey else [self.channel_order.upper()]), f"from {low:g} to {high:g}"]
        if self.mean and self.std:
            mean, std = (", ".join(f"{value:.4g}" for value in values) for values in (self.mean, self.std))
            parts.append(f"less ({mean}) and over ({std})")
        return ", ".join([*parts, self.layout.replace("-", " ")])

    def stored(self) -> dict[str, Any]:
        """As plain data. The class names are stored apart."""
        plain = {part.name: getattr(self, part.name) for part in dataclasses.fields(self) if part.compare}
        del plain["class_names"], plain["class_ids"]
        return plain | {"fooled": self.fooled and str(self.fooled), "fitted_by_library": self.fit is not None}


def _checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = list(shape) if hasattr(shape, "__len__") else []
    if len(sizes) != 3 or not all(isinstance(size, numbers.Integral) and int(size) > 0 for size in sizes):
        raise InputError(f"input_shape is {shape}; give channels, height and width, such as [3, 224, 224].")
    return tuple(map(int, sizes))


def _checked_range(ends: Any) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"input_range is {ends!r}; give the values of black and white, such as [0, 255] or [-1, 1].")
    return low, high


def _checked_threshold(threshold: Any) -> float:
    if isinstance(threshold, bool) or not isinstance(threshold, numbers.Real) or not math.isfinite(threshold):
        raise InputError(f"threshold is {threshold!r}; give a number: 0 for a logit, 0.5 for a probability.")
    return float(threshold)


def _name_or_number(value: Any, what: str) -> str | int | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{what} is {value!r}; give a name or a whole number.")
    return int(value)
