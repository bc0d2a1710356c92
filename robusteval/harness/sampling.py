"""A loader of some images of every class, from images in whichever form they are given."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, StackDataset, Subset, TensorDataset

from robusteval.core.answers import Model
from robusteval.core.batch import checked_batch
from robusteval.core.facts import conventions_of
from robusteval.core.labels import numbered
from robusteval.data.selection import in_turns, select_images
from robusteval.data.sets import ImageSet
from robusteval.data.sources import load_images
from robusteval.errors import InputError
from robusteval.harness.batches import read_batch
from robusteval.harness.feed import Feed
from robusteval.notes import inform

READ_FOR_EACH = 10
"""Where labels can only be had by reading the images, so many are read for each one that is taken."""


def loader_across_classes(
    model: Model, images: Any, labels: Any, count: int | None, batch_size: int, seed: int, **columns: Any
) -> Any:
    """It keeps the whole data set, so that indices, masks and the pool mean what they would without the sample."""
    conventions = conventions_of(model)
    if isinstance(images, (str, os.PathLike)) or type(images).__module__.startswith("datasets."):
        images, labels = load_images(images, model, labels=labels), None
    elif isinstance(images, list) and images and _is_item(images[0]):
        images = Subset(images, range(len(images)))  # type: ignore[arg-type]
    elif not isinstance(images, (Dataset, DataLoader)):
        images, labels = _as_dataset(images, numbered(labels, conventions.class_names), **columns), None
        columns = {}
    if labels is not None or any(column is not None for column in columns.values()):
        raise InputError("A data set or a loader brings its own labels, indices and names. Leave those arguments out.")
    if isinstance(images, ImageSet):
        return DataLoader(select_images(images, model, count, balanced=True, seed=seed), batch_size)
    loader = images if isinstance(images, DataLoader) else DataLoader(images, batch_size)
    if isinstance(loader.dataset, IterableDataset) or loader.batch_sampler is None:
        return loader
    positions = sorted({int(position) for batch in loader.batch_sampler for position in batch})
    if count is not None and count < len(positions):
        order = np.random.default_rng(seed).permutation(positions).tolist()
        labelled = (order, None) if conventions.fooled else _labelled(loader, order, count)
        chosen = sorted(in_turns(*labelled)[:count])
        inform("sampled", f"The images are {count} of {len(positions):,}, with the classes taking turns. See `count`.")
        positions = chosen
    size = loader.batch_size or batch_size
    batches = [positions[first : first + size] for first in range(0, len(positions), size)]
    return DataLoader(
        loader.dataset, batch_sampler=batches, collate_fn=loader.collate_fn, num_workers=loader.num_workers
    )


def _is_item(first: Any) -> bool:
    """Of a data set: a dict, or an image with its label."""
    return isinstance(first, Mapping) or (isinstance(first, tuple) and getattr(first[0], "ndim", 0) == 3)


def _as_dataset(images: Any, labels: Any, indices: Any = None, names: Any = None) -> Dataset[Any]:
    batch = checked_batch(images, labels, indices=indices, names=names)
    columns = {"image": batch.images.cpu(), "label": batch.labels, "index": batch.own_indices, "name": batch.own_names}
    return StackDataset(**{key: column for key, column in columns.items() if column is not None})  # type: ignore[arg-type]


def _labelled(loader: DataLoader[Any], order: list[int], count: int) -> tuple[list[int], Any]:
    """Positions, and their labels by position."""
    if (listed := _listed_labels(loader.dataset)) is not None:
        return order, listed
    feed, order = Feed(loader, lambda batch: batch), order[: READ_FOR_EACH * count]
    if feed.read(order[0]).labels is None:
        return order, None
    return order, {position: _label(feed, position) for position in order}


def _label(feed: Feed, position: int) -> int:
    fields = feed.read(position)
    stand_in = dataclasses.replace(fields, images=torch.zeros(1, 1, 1, 1))  # The images may still be normalised.
    return (read_batch(stand_in, with_targets=False).labels or [0])[0]


def _listed_labels(dataset: Any) -> list[int] | None:
    if isinstance(dataset, Subset):
        whole = _listed_labels(dataset.dataset)
        return whole and [whole[index] for index in dataset.indices]
    labels: Any = getattr(dataset, "targets", getattr(dataset, "labels", None))
    if isinstance(dataset, TensorDataset) and len(dataset.tensors) > 1:
        labels = dataset.tensors[1]
    elif isinstance(dataset, StackDataset) and isinstance(dataset.datasets, dict):
        labels = dataset.datasets.get("label")
    labels = labels.tolist() if hasattr(labels, "tolist") else labels
    is_plain = isinstance(labels, Iterable) and all(isinstance(label, int) for label in labels)
    return labels if is_plain and isinstance(labels, list) and len(labels) == len(dataset) else None
