"""Which image of the data set each row of a test batch is, and which process attacks it."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from torch.utils.data import RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from robusteval.core.batch import Batch
from robusteval.core.images import as_tensor
from robusteval.core.pixels import image_digest
from robusteval.errors import InputError
from robusteval.harness.feed import Feed
from robusteval.harness.ranks import gather as gather


class Plan:
    """Lightning pads the ranks with repeated images and tells a step nothing of indices; this makes up for both."""

    def __init__(self, feed: Feed, batches: float, rank: int) -> None:
        self.feed, self._rank = feed, rank
        self.loader = loader = feed.loader
        self._seen = 0
        self._by_digest: dict[tuple[str, ...], list[int]] | None = None
        self._identities: dict[int, tuple[int, str, str]] = {}
        order = _fixed_order(loader, batches) if feed.is_indexable else None
        orders = gather(order)
        self._ranks = len(orders)
        self._order: list[list[int | None]] | None = None
        self.positions: list[int] | None = None
        """The data set's positions that all processes together will test, where that is known beforehand."""
        if order is not None:
            owned: set[int] = set()
            for other, its_order in enumerate(orders):
                claims = [[_claim(position, owned) for position in batch] for batch in its_order]
                self._order = claims if other == rank else self._order
            self.positions = sorted(owned)
        elif feed.is_indexable:
            self._by_digest = defaultdict(list)
            for position in range(len(loader.dataset)):
                self._by_digest[self._identity(position)[1:]].append(position)
            every_one = (
                isinstance(loader.sampler, RandomSampler) and not loader.sampler.replacement and not loader.drop_last
            )
            if every_one and batches >= len(loader) and len(loader.sampler) == len(loader.dataset):
                self.positions = list(range(len(loader.dataset)))

    @property
    def own_rows(self) -> int | None:
        """How many rows this process will be handed, if that is known."""
        if self._order is not None:
            return sum(map(len, self._order))
        return len(self.positions) if self.positions else None

    @property
    def self_labelled(self) -> bool:
        """The images come without labels, so the model's own predictions stand in."""
        if not self.feed.is_indexable:
            return False
        return getattr(self.loader.dataset, "predicted", None) is not None or self.feed.read(0).labels is None

    def rows(self, batch_index: int, batch: Batch) -> list[int | None]:
        """Each row's position in the data set; None for a row that is tested elsewhere."""
        if self._order is not None:
            if len(self._order[batch_index]) != len(batch):
                raise InputError("The loader's collate function adds or drops images. Give one row per data-set item.")
            return self._order[batch_index]
        if self._by_digest is not None:
            labels = [str(label) for label in batch.labels] if batch.labels else [""] * len(batch)
            keys = list(zip(batch.digests, labels, strict=True))
            if any(key not in self._by_digest for key in keys):
                raise InputError(
                    "The test loader shuffles, and its images are changed at random or by a batch hook, so they "
                    "cannot be told apart. Set shuffle=False."
                )
            return [self._by_digest[key].pop(0) if self._by_digest[key] else None for key in keys]
        first, self._seen = self._seen, self._seen + len(batch)
        return [count * self._ranks + self._rank for count in range(first, self._seen)]

    def digests(self) -> dict[int, str]:
        """The content and label of every planned image, by its index."""
        identities = map(self._identity, (self.positions or [])[self._rank :: self._ranks])
        mine = {index: f"{digest}:{label}" for index, digest, label in identities}
        return dict(sorted(pair for part in gather(mine) for pair in part.items()))

    def _identity(self, position: int) -> tuple[int, str, str]:
        """An item's index, image digest and label. Each item is read once."""
        if position not in self._identities:
            item = self.feed.read(position)
            index = position if item.indices is None else int(item.indices[0])
            labels = [] if item.labels is None else as_tensor(item.labels, "labels").long().flatten().tolist()
            self._identities[position] = index, image_digest(item.images[0]), ",".join(map(str, labels))
        return self._identities[position]


def _claim(position: int, owned: set[int]) -> int | None:
    if position in owned:
        return None
    owned.add(position)
    return position


def _fixed_order(loader: Any, batches: float) -> list[list[int]] | None:
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if isinstance(sampler, (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)):
        return None

    def listed(groups: Iterable[Iterable[int]]) -> list[list[int]]:
        return [[int(position) for position in group] for group in itertools.islice(groups, int(min(batches, 2**62)))]

    order = listed(loader.batch_sampler)
    return order if order == listed(loader.batch_sampler) else None
