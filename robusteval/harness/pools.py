"""The pool under Lightning: a fixed sample of the data set, whatever the batch and the rank."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset, TensorDataset

from robusteval.core.images import as_tensor
from robusteval.data.sets import Selection
from robusteval.engine.pool import Pool
from robusteval.harness.feed import Feed

POOL_SIZE = 100
PER_TARGET = 20


class DatasetPool(Pool):
    """Where the data set lists its labels, a target's starts come from all of it, not only from the sample."""

    def __init__(self, feed: Feed, seed: int) -> None:
        dataset = feed.loader.dataset
        self._feed = feed
        self.labelled_by_model = isinstance(dataset, Selection) and dataset.predicted is not None
        self._dataset = dataset.source if isinstance(dataset, Selection) and dataset.predicted is None else dataset
        self._order = np.random.default_rng(seed).permutation(len(self._dataset)).tolist()
        self._all_labels = _listed_labels(self._dataset)
        self._of_class = functools.lru_cache(maxsize=16)(self._read_class)
        super().__init__(*self._read(self._order[:POOL_SIZE]))

    def candidates(self, image: Tensor, label: int, target: int | None) -> Iterator[Tensor]:
        own = None if target is None else self._of_class(target)
        fits = own is not None and own.images.shape[1:] == image.shape
        return own.candidates(image, label, target) if own and fits else super().candidates(image, label, target)

    def _read_class(self, target: int) -> Pool | None:
        labels = self._all_labels
        members = [position for position in self._order if labels[position] == target] if labels else []
        pool = Pool(*self._read(members[:PER_TARGET])) if members else None
        return pool if pool and target in (pool.labels or ()) else None  # A target_transform may renumber the list.

    def _read(self, positions: list[int]) -> tuple[Tensor, Tensor | None]:
        items = [self._feed.read(position, self._dataset) for position in positions]
        labels = None if items[0].labels is None else torch.cat([as_tensor(item.labels, "labels") for item in items])
        # Where the images vary in size, only those like the first can stand in one pool.
        alike = [at for at, item in enumerate(items) if item.images.shape == items[0].images.shape]
        images = torch.cat([items[at].images.cpu() for at in alike])
        return images, labels if labels is None or len(alike) == len(items) else labels[alike]


def pool_of(feed: Feed, seed: int) -> Pool | None:
    """None for a stream, which cannot be sampled; each batch then serves as its own pool."""
    return DatasetPool(feed, seed) if feed.is_indexable else None


def _listed_labels(dataset: Any) -> Sequence[int] | None:
    if isinstance(dataset, Subset):
        labels = _listed_labels(dataset.dataset)
        return None if labels is None else [labels[index] for index in dataset.indices]
    listed: Any
    if isinstance(dataset, TensorDataset):
        listed = dataset.tensors[1] if len(dataset.tensors) > 1 else None
    else:
        listed = getattr(dataset, "labels", getattr(dataset, "targets", None))
    if isinstance(listed, (Tensor, np.ndarray)):
        listed = listed.ravel().tolist()
    return listed if isinstance(listed, list) and len(listed) == len(dataset) else None
