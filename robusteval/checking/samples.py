"""A fair sample of the images, in whichever form they are given."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, TensorDataset

from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.facts import conventions_of, facts_of
from robusteval.core.images import as_tensor
from robusteval.data.sources import load_images
from robusteval.errors import InputError
from robusteval.harness.batches import read_batch
from robusteval.harness.feed import Feed
from robusteval.harness.normalised import Statistics, undoing

FEWEST, MOST, ENTRIES = 48, 256, 2**20


def sample_of(
    images: Any, labels: Any, model: Model, statistics: Statistics | None, seed: int
) -> tuple[Batch, int | None]:
    """With the number of all images, where that is known."""
    feed = undoing(Feed(_loader(images, labels, model), lambda batch: batch), statistics, conventions_of(model))
    total: int | None = None
    parts: list[Batch] = []
    if feed.is_indexable:
        total = len(feed.loader.dataset)
        order = np.random.default_rng(seed).permutation(total).tolist()
        fields: Iterable[Any] = ((position, feed.read(position)) for position in order)
    else:
        fields = ((None, feed.fields(batch)) for batch in feed.loader)
    names: list[str] = []
    for position, part in ((at, read_batch(given, with_targets=False)) for at, given in fields):
        if parts and part.images.shape[1:] != parts[0].images.shape[1:]:
            raise InputError("The images differ in size. Set the model's input_shape, such as [3, 224, 224].")
        parts.append(part)
        first = len(names) if position is None else position
        names += part.names if part.own_names or part.own_indices else map(str, range(first, first + len(part)))
        if len(names) >= (wanted := _size(part, model)):
            break
    if not names:
        raise InputError("There are no images to check the model with.")
    every_label = [label for part in parts for label in part.labels or ()]
    whole = Batch(torch.cat([part.images for part in parts]), every_label or None, own_names=names)
    return whole.only(list(range(min(wanted, len(whole))))), total


def _size(part: Batch, model: Model) -> int:
    return FEWEST if facts_of(model).service else max(FEWEST, min(MOST, ENTRIES // part.images.shape[1:].numel()))


def _loader(images: Any, labels: Any, model: Model) -> Any:
    if isinstance(images, (str, os.PathLike)):
        return DataLoader(load_images(images, model, labels=labels))
    if isinstance(images, (Dataset, DataLoader)):
        if labels is not None:
            raise InputError("A data set or a loader brings its own labels. Leave `labels` out.")
        return images if isinstance(images, DataLoader) else DataLoader(images)
    columns = [
        as_tensor(values, what) for values, what in ((images, "images"), (labels, "labels")) if values is not None
    ]
    if not columns or any(column.ndim == 0 or len(column) != len(columns[0]) for column in columns):
        raise InputError("Give (N, C, H, W) images, and one label for each or none.")
    return DataLoader(TensorDataset(*columns))
