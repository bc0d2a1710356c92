"""A loader that normalises its images, read as if it gave them in [0, 1]."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.labels import numbered
from robusteval.core.pixels import is_eight_bit
from robusteval.core.statistics import Numbers, unnormalised
from robusteval.errors import InputError
from robusteval.harness.batches import Fields, unchanged
from robusteval.harness.feed import Feed

DECIDED_BY = 8
Statistics = tuple[Numbers, Numbers]


def undoing(feed: Feed, declared: Statistics | None, model: Conventions) -> Feed:
    """`declared` are the loader's statistics. Without them, the model's own are undone if they clearly were applied."""
    if model.fooled is not None:
        feed = dataclasses.replace(feed, fields=unchanged)
    elif model.class_names:
        feed = dataclasses.replace(feed, fields=functools.partial(_numbered, feed.fields, model.class_names))
    if declared is None and (model.mean is None or model.std is None):
        return feed
    statistics = declared or (tuple(model.mean or ()), tuple(model.std or ()))
    return dataclasses.replace(feed, fields=_Undoing(feed, statistics, is_declared=declared is not None))


def _numbered(read: Callable[[Any], Fields], names: Sequence[str], batch: Any) -> Fields:
    fields = read(batch)
    return dataclasses.replace(fields, labels=numbered(fields.labels, names))


class _Undoing:
    """It decides once for the whole loader, since a single bright image may lie in [0, 1] either way."""

    def __init__(self, feed: Feed, statistics: Statistics, *, is_declared: bool) -> None:
        self._feed, self._statistics, self._is_declared = feed, statistics, is_declared
        self._normalises: bool | None = None

    def __call__(self, batch: Any) -> Fields:
        fields = self._feed.fields(batch)
        if fields.images.ndim != 4 or not fields.images.numel():
            return fields
        if self._normalises is None:
            count = len(self._feed.loader.dataset) if self._feed.is_indexable else 0
            spread = sorted({count * step // DECIDED_BY for step in range(DECIDED_BY)} if count else ())
            self._normalises = self._decide([self._feed.read(at).images for at in spread] or [fields.images])
        if not self._normalises:
            return fields
        return dataclasses.replace(fields, images=unnormalised(fields.images, *self._statistics))

    def _decide(self, sample: list[Tensor]) -> bool:
        is_float = all(images.is_floating_point() for images in sample)
        in_range = not is_float or all(images.min() >= 0 and images.max() <= 1 for images in sample)
        if not self._is_declared:
            return not in_range and self._restores_levels(sample)
        is_plain = in_range and (not is_float or all(is_eight_bit(images).all() for images in sample))
        if is_plain and not (is_float and self._restores_levels(sample)):
            raise InputError(
                "`mean` and `std` say that the loader normalises, but it gives plain 8-bit images. "
                "Give them to the model instead: RobustnessModule(load_model(model, mean=..., std=...))."
            )
        return True

    def _restores_levels(self, sample: list[Tensor]) -> bool:
        with contextlib.suppress(InputError):
            return all(is_eight_bit(unnormalised(images, *self._statistics)).all() for images in sample)
        return False
