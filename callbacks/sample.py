"""A seeded sample of the whole validation set, the same in every process and whatever the batches."""

from __future__ import annotations

import hashlib
import itertools

import numpy as np
import torch
from torch import Tensor

from robusteval.core.pixels import image_digest
from robusteval.errors import InputError
from robusteval.harness.feed import Feed
from robusteval.harness.ranks import gather

from .module_view import ModuleView

Labelled = tuple[Tensor, int]
WIDE_COUNT = 200
"""So many images can be drawn instead of `count`, for a question that needs no attack."""


class Sample:
    """It belongs to one pass of validation."""

    def __init__(self, feed: Feed, view: ModuleView, count: int, seed: int) -> None:
        self._feed, self._view, self._count, self._seed = feed, view, count, seed
        self.by_position = feed.is_indexable
        """Read from the data set, which no limit on batches cuts short. Else drawn from the batches as they pass."""
        self._lowest: dict[bytes, tuple[int, Labelled]] = {}
        self._offered = itertools.count()

    def offer(self, batch: object) -> None:
        """Each image draws a lot that follows from its content, and the lowest lots are kept."""
        images, labels = self._view.read(batch)
        for image, label in zip(images.cpu(), labels, strict=True):
            lot = hashlib.sha256(f"{self._seed} {image_digest(image)} {label}".encode()).digest()
            self._lowest.setdefault(lot, (next(self._offered), (image.clone(), label)))
        self._lowest = {lot: self._lowest[lot] for lot in sorted(self._lowest)[: max(self._count, WIDE_COUNT)]}

    def drawn(self, *, wide: bool = False) -> tuple[Tensor, list[int]]:
        """Every process must ask."""
        count = max(self._count, WIDE_COUNT) if wide else self._count
        with torch.random.fork_rng(devices=[]):  # Watching a training must not change its shuffles.
            torch.default_generator.manual_seed(self._seed)  # A random crop of the data set's is the same each time.
            items = self._from_data_set(count) if all(gather(self.by_position)) else self._from_batches(count)
        if len({image.shape for image, _ in items}) != 1:
            raise InputError("RobustnessMonitor needs validation images, all of one size. Resize them in the loader.")
        return torch.stack([image for image, _ in items]), [label for _, label in items]

    def _from_batches(self, count: int) -> list[Labelled]:
        lowest = {lot: entry for part in gather(self._lowest) for lot, entry in part.items()}
        kept = [lowest[lot] for lot in sorted(lowest)[:count]]
        return [item for _, item in sorted(kept, key=lambda entry: entry[0])]

    def _from_data_set(self, count: int) -> list[Labelled]:
        """One image from each of `count` equal stretches, so that a set sorted by class keeps its proportions."""
        loader = self._feed.loader
        # The sampler may hold out a part of a data set that training shares.
        sampler = getattr(loader.batch_sampler, "sampler", None) or itertools.chain.from_iterable(loader.batch_sampler)
        own = {int(position) for position in itertools.islice(sampler, len(loader.dataset))}
        positions = sorted(set().union(*gather(own)))
        count, random = min(count, len(positions)), np.random.default_rng(self._seed)
        edges = np.arange(count + 1) * len(positions) // count
        read = (self._view.read(self._feed.item(positions[at])) for at in random.integers(edges[:-1], edges[1:]))
        return [(images[0].cpu(), labels[0]) for images, labels in read]
