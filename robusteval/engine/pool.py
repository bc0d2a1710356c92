"""Images for attacks to start from."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from robusteval.attacks.base import SLICE_ENTRIES
from robusteval.attacks.guidance.guide import Pictures
from robusteval.core.images import checked_images
from robusteval.core.labels import checked_classes
from robusteval.core.pixels import lengths, to_levels
from robusteval.core.sending import sent

MOST_PICTURES = 200


class Pool:
    """With labels, only promising images are offered. Without, the attack pays a query to check each."""

    labelled_by_model = False
    """Its labels are the model's own answers."""

    def __init__(self, images: Any, labels: Any = None) -> None:
        self.images = checked_images(images, "pool images").float()
        self.labels = None if labels is None else checked_classes(labels, len(self.images), "pool labels")

    @functools.cached_property
    def pictures(self) -> Pictures:
        """What guides learn from. The classes take turns, so any first few are balanced; their order is by content."""
        sums = to_levels(self.images).flatten(1).sum(1).cpu().numpy()
        labels = np.zeros(len(sums), np.int64) if self.labels is None else np.array(self.labels, np.int64)
        order = np.argsort(sums % 1009, kind="stable")  # As good as shuffled.
        turns = np.empty(len(order), np.int64)
        for kind in np.unique(labels):
            members = order[labels[order] == kind]
            turns[members] = np.arange(len(members))
        chosen = order[np.argsort(turns[order], kind="stable")][:MOST_PICTURES]
        return Pictures(self.images[chosen.tolist()], None if self.labels is None else labels[chosen])

    def described(self) -> dict[str, Any]:
        """As a run stores it with each guide."""
        source = "queries" if self.labels is None else "model" if self.labelled_by_model else "pool"
        return {"pictures": min(len(self.images), MOST_PICTURES), "labelled_by": source}

    def candidates(self, image: Tensor, label: int, target: int | None) -> Iterator[Tensor]:
        """The nearest of each class, then the second nearest, and so on. The pool's own order does not matter."""
        classes = [-1] * len(self.images) if self.labels is None else self.labels
        members = [
            at
            for at, kind in enumerate(classes)
            if self.labels is None or (kind != label if target is None else kind == target)
        ]
        local, step = image.to(self.images.device), max(1, SLICE_ENTRIES // image.numel())
        distances: dict[int, float] = {}
        for first in range(0, len(members), step):
            some = members[first : first + step]
            chosen = self.images.index_select(0, sent(np.array(some), self.images.device))
            distances.update(zip(some, lengths(chosen.sub_(local), "l2").tolist(), strict=True))
        offered: Counter[int] = Counter()
        turns = {}
        for at in sorted(members, key=distances.__getitem__):
            if distances[at] > 0:
                turns[at] = offered[classes[at]]
                offered[classes[at]] += 1
        for at in sorted(turns, key=turns.__getitem__):
            yield self.images[at].to(image.device)


def as_pool(pool: Any) -> Pool:
    """From images, or an (images, labels) pair."""
    if isinstance(pool, Pool):
        return pool
    is_pair = isinstance(pool, (tuple, list)) and len(pool) == 2 and getattr(pool[0], "ndim", 0) == 4
    return Pool(*pool) if is_pair else Pool(pool)
