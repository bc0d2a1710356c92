"""Used or named: a loader strikes off what it uses of a source, and the user is told of all that is left."""

from __future__ import annotations

import argparse
import ast
import re
import types
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.statistics import Numbers, checked_statistics
from robusteval.errors import InputError
from robusteval.models.unpickling import NumpyArray
from robusteval.notes import inform, warn

Place = tuple[str, ...]
"""The keys that lead to something in a source."""

LISTED, DEEPEST = 12, 12
# These only decide how loudly something is named, never whether.
_MEAN, _STD = r"(?<![a-z])(?:means?|mu|avg)(?![a-z])", r"(?<![a-z])(?:stds?|stddev|stdev|sigma)(?![a-z])"
_NOT_OF_IMAGES = re.compile("running|target|label|out|loss|feat|logit|reward|(^|[._])y_")
_CLASSES = re.compile(
    r"^classes$|^names$|^labels$|(class|label)_?(names|map)|(class|label)(_to_|2)id|(_to_|2)(cla|lab)"
)
_SIZE = re.compile(r"(input|im|img|image|crop)_?(size|shape|sz)$|resolution$")
_FEEDING = re.compile(r"bgr|channel_order|pixel_?(format|range)|input_range|normali[sz]|^threshold$")


def members(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, (argparse.Namespace, types.SimpleNamespace)):
        return vars(value)
    if isinstance(value, (list, tuple)) and not all(isinstance(item, (str, int, float)) for item in value):
        return dict(enumerate(value))
    return value if isinstance(value, Mapping) else None


def containers(value: Any, place: Place = ()) -> Iterator[tuple[Place, Mapping[Any, Any]]]:
    """Outer ones first."""
    if (inner := members(value)) is not None and len(place) < DEEPEST:
        yield place, inner
        for key, member in inner.items():
            yield from containers(member, (*place, str(key)))


def parsed(metadata: Mapping[str, str]) -> dict[str, Any]:
    """Where a format holds only texts, exporters write lists and dicts as Python prints them."""

    def value_of(text: str) -> Any:
        try:
            return ast.literal_eval(text) if len(text) < 2**20 else text
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return text

    return {name: value_of(text) for name, text in metadata.items()}


def dotted(place: Place) -> str:
    return ".".join(place)


def some(names: Iterable[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:LISTED]) + (f" and {len(names) - LISTED} more" if len(names) > LISTED else "")


@dataclass(frozen=True)
class Normaliser:
    places: tuple[Place, Place]
    mean: Numbers
    std: Numbers

    @property
    def arguments(self) -> dict[str, Any]:
        """For `load_model`."""
        return {"mean": self.mean, "std": self.std} | ({"input_range": (0, 255)} if min(self.mean) > 2 else {})

    def is_that_of(self, conventions: Conventions) -> bool:
        ours, theirs = (conventions.mean or (0,), conventions.std or (1,)), (self.mean, self.std)
        pairs = zip(ours, theirs, strict=True)
        return all((1 in (len(a), len(b)) or len(a) == len(b)) and np.allclose(a, b, 1e-3) for a, b in pairs)

    def __str__(self) -> str:
        mean, std = (", ".join(f"{value:.4g}" for value in values) for values in (self.mean, self.std))
        return f"{dotted(self.places[0])} [{mean}] and {dotted(self.places[1])} [{std}]"


class Contents:
    """All that a source holds, by place."""

    def __init__(self, origin: str, held: Mapping[Any, Any]) -> None:
        self.origin, self.held = origin, held
        self.left: dict[Place, Any] = {}
        self._harmless: set[Place] = set()
        self._state: Place | None = None
        whole: set[Place] = set()
        for place, container in containers(held):
            if "param_groups" in container:  # An optimiser's state.
                self._harmless.add(place)
            for key, value in () if _is_within(place, whole) else container.items():
                inner = members(value)
                if inner and _CLASSES.search(str(key).lower()) and not any(map(_is_tensor, inner.values())):
                    whole.add((*place, str(key)))
                elif inner is not None:
                    continue
                self.left[(*place, str(key))] = value.values if isinstance(value, NumpyArray) else value

    def use(self, *places: Place) -> None:
        used = set(places)
        self.left = {place: value for place, value in self.left.items() if not _is_within(place, used)}

    def pass_over(self, *places: Place) -> None:
        """Their tensors are known to be no part of the model. They are still named."""
        self._harmless.update(places)

    def count_in(self, container: Place) -> None:
        """It is a state dict, so each of its tensors was a part of the model, however small."""
        self._state = container

    def normalisers(self) -> list[Normaliser]:
        """Each mean and deviation side by side, with one number or three."""
        found = []
        spellings = {(*place[:-1], re.sub(_STD, "*", place[-1].lower())): place for place in self.left}
        for place in self.left:
            name, count = re.subn(_MEAN, "*", place[-1].lower())
            if count and (other := spellings.get((*place[:-1], name))) and not _NOT_OF_IMAGES.search(name):
                try:
                    mean, std = checked_statistics(self.left[place], self.left[other])
                except InputError:
                    continue
                if mean and std and len(mean) in (1, 3):
                    found.append(Normaliser((place, other), mean, std))
        return found

    def name_the_rest(self, conventions: Conventions) -> None:
        """As a warning where it may be a part of the model, or say how to feed it."""
        for normaliser in self.normalisers():
            self.use(*normaliser.places)
            if not normaliser.is_that_of(conventions):
                warn(
                    "normaliser-unused",
                    f"{self.origin} holds {normaliser}, which are not applied: the model is fed "
                    f"{conventions.input_text()}. If it was trained with them, give them as `mean` and `std`.",
                )
        tensors = [at for at, value in self.left.items() if _may_be_weights(value, at[:-1] == self._state)]
        if tensors := [place for place in tensors if not _is_within(place, self._harmless)]:
            self.use(*tensors)
            warn(
                "tensors-unused",
                f"{self.origin} holds tensors that the model does not use: {_grouped(tensors)}. If they are a part of "
                "the deployed model, give the class that holds them all as `source`.",
            )
        if doubts := {at: value for at, value in self.left.items() if _is_unmet(at[-1].lower(), value, conventions)}:
            self.use(*doubts)
            settings = some(f"{dotted(place)} = {_short(value)}" for place, value in doubts.items())
            warn(
                "settings-unused",
                f"{self.origin} holds settings that are not applied: {settings}. Give those that the model needs to "
                "load_model, as `classes`, `input_shape`, `input_range`, `channel_order` or `threshold`.",
            )
        if self.left:
            inform("contents-unused", f"Also in {self.origin}, and not used: {some(place[0] for place in self.left)}.")


def _is_within(place: Place, outer: set[Place]) -> bool:
    return any(place[:depth] in outer for depth in range(len(place) + 1))


def _is_tensor(value: Any) -> bool:
    return isinstance(value, (Tensor, NumpyArray))


def _may_be_weights(value: Any, is_state: bool) -> bool:
    """Not a counter; nor, outside a state dict, a single figure or a generator's state."""
    if not isinstance(value, (Tensor, np.ndarray)):
        return False
    is_real = "float" in str(value.dtype) or "qint" in str(value.dtype)
    return (is_real or value.ndim > 0) if is_state else (is_real and value.ndim > 0)


def _grouped(places: Sequence[Place]) -> str:
    """Each by name if they are few, and else by the longest beginnings of which there are few."""
    names = [dotted(place).split(".") for place in places]
    for depth in range(max(map(len, names)), 0, -1):
        groups = Counter(".".join(name[:depth]) + ".*" * (len(name) > depth) for name in names)
        if len(groups) <= LISTED:
            break
    return some(f"{name} ({count} tensors)" if count > 1 else name for name, count in groups.items())


def _is_unmet(name: str, value: Any, conventions: Conventions) -> bool:
    """Whether it reads as a convention, and the model follows another."""
    value = value.tolist() if isinstance(value, (Tensor, np.ndarray)) else value
    if not value:
        return False
    if _CLASSES.search(name) and isinstance(value, (list, tuple, Mapping, str)):
        return value != "imagenet" and _in_order(value) != list(conventions.class_names or ())
    if _SIZE.search(name):
        return not set(map(int, re.findall(r"\d+", str(value)))) - {1, 3} <= set(conventions.input_shape or ())
    own = getattr(conventions, name, None)
    return bool(_FEEDING.search(name)) and value != (list(own) if isinstance(own, tuple) else own)


def _in_order(classes: Any) -> list[str]:
    if not isinstance(classes, Mapping):
        return [str(name) for name in classes]
    if all(isinstance(number, int) for number in classes.values()):
        return [str(name) for name in sorted(classes, key=classes.__getitem__)]
    return [str(name) for name in classes.values()]


def _short(value: Any) -> str:
    text = str(value.tolist() if isinstance(value, (Tensor, np.ndarray)) else value)
    return text if len(text) <= 80 else f"{text[:79]}…"
