"""Which class each image is to be pushed into."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from robusteval.core.batch import Batch
from robusteval.errors import InputError
from robusteval.settings import Settings


def image_seeds(seed: int, index: int) -> np.random.SeedSequence:
    """All of an image's randomness comes from here, so batch size, order and rank cannot change it."""
    return np.random.SeedSequence([int(seed), index])


def listed_targets(targets: Any) -> Any:
    """Where a door takes one batch, a list of targets is by position, and so belongs to the batch."""
    return targets if isinstance(targets, (list, tuple, range)) or getattr(targets, "ndim", 0) > 0 else None


def target_setting(targets: Any) -> Any:
    if isinstance(targets, str) and targets != "random":
        raise InputError(f"`targets` is {targets!r}; give 'random', one class index, or one index per image.")
    return targets if listed_targets(targets) is None else "batch"


def given_targets(batch: Batch, labels: list[int], settings: Settings) -> list[int] | None:
    """The targets that need no model: one class for all, or one per image. None for no or random targets."""
    wanted = settings.targets
    if wanted is None or wanted == "random":
        return None
    if isinstance(wanted, int):
        return [wanted] * len(batch)
    if isinstance(wanted, list) and (last := max(batch.indices, default=-1)) >= len(wanted):
        raise InputError(f"There are {len(wanted)} targets, but image {last} needs one. Give one per image.")
    targets = [wanted[index] for index in batch.indices] if isinstance(wanted, list) else batch.targets
    if targets is None:
        raise InputError("`targets` is 'batch', so each batch must be a dict with 'label' and 'target'.")
    for name, label, target in zip(batch.names, labels, targets, strict=True):
        if label == target:
            raise InputError(f"The target of image {name} is its true label, {label}. Choose another class.")
    return targets


def random_targets(labels: list[int], indices: list[int], classes: Sequence[int], seed: int) -> list[int]:
    targets = []
    for label, index in zip(labels, indices, strict=True):
        others = [other for other in classes if other != label]
        if not others:
            raise InputError("Random targets need a second class. Give a pool with labels, or explicit targets.")
        targets.append(others[np.random.default_rng(image_seeds(seed, index).spawn(1)[0]).integers(len(others))])
    return targets
