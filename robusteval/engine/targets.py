"""Which class each image is to be pushed into."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from robusteval.engine.inputs import checked_classes
from robusteval.errors import InputError


def image_seeds(seed: int, index: int) -> np.random.SeedSequence:
    """All of an image's randomness comes from here, so batch size, order and rank cannot change it."""
    return np.random.SeedSequence([int(seed), index])


def given_targets(targets: Any, labels: list[int], names: list[str]) -> list[int] | None:
    """The targets that need no model: one class for all, or one per image. None for no or random targets."""
    if targets is None or (isinstance(targets, str) and targets == "random"):
        return None
    if isinstance(targets, (str, bool)):
        raise InputError(f"`targets` is {targets!r}; give 'random', one class index, or one index per image.")
    if isinstance(targets, numbers.Integral) or getattr(targets, "ndim", None) == 0:
        return checked_classes([int(targets)] * len(labels), len(labels), "targets")
    classes = checked_classes(targets, len(labels), "targets")
    for name, label, target in zip(names, labels, classes, strict=True):
        if label == target:
            raise InputError(f"The target of image {name} is its true label, {label}. Choose another class.")
    return classes


def random_targets(labels: list[int], indices: list[int], classes: Sequence[int], seed: int) -> list[int]:
    targets = []
    for label, index in zip(labels, indices, strict=True):
        others = [other for other in classes if other != label]
        if not others:
            raise InputError("Random targets need a second class. Give a pool with labels, or explicit targets.")
        targets.append(others[np.random.default_rng(image_seeds(seed, index).spawn(1)[0]).integers(len(others))])
    return targets
