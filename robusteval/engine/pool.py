"""Images for attacks to start from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from robusteval.engine.inputs import checked_classes, checked_images


class Pool:
    """With labels, only promising images are offered. Without, the attack pays a query to check each."""

    def __init__(self, images: Any, labels: Any = None) -> None:
        self.images = checked_images(images, "pool images").float()
        self.labels = None if labels is None else checked_classes(labels, len(self.images), "pool labels")

    def candidates(self, image: Tensor, label: int, target: int | None) -> Iterator[Tensor]:
        """The nearest of each class, then the second nearest, and so on. The pool's own order does not matter."""
        classes = [-1] * len(self.images) if self.labels is None else self.labels
        members = [
            (member, kind)
            for member, kind in zip(self.images, classes, strict=True)
            if self.labels is None or (kind != label if target is None else kind == target)
        ]
        if not members:
            return
        local = image.to(self.images.device)
        distances = torch.stack([torch.dist(member, local) for member, _ in members]).tolist()
        offered: Counter[int] = Counter()
        turns = {}
        for position in sorted(range(len(members)), key=distances.__getitem__):
            if distances[position] > 0:
                turns[position] = offered[members[position][1]]
                offered[members[position][1]] += 1
        for position in sorted(turns, key=turns.__getitem__):
            yield members[position][0].to(image.device)


def as_pool(pool: Any) -> Pool:
    """From images, or an (images, labels) pair."""
    if isinstance(pool, Pool):
        return pool
    is_pair = isinstance(pool, (tuple, list)) and len(pool) == 2 and getattr(pool[0], "ndim", 0) == 4
    return Pool(*pool) if is_pair else Pool(pool)
