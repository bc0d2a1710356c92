"""The way from a data set to a step: the loader's collation, then Lightning's transfer hooks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from robusteval.harness.batches import Fields, unpack


@dataclass(frozen=True)
class Feed:
    """Whatever is read outside Lightning's loop is read through this, so that it looks like the loop's images."""

    loader: Any
    transfer: Callable[[Any], Any]
    fields: Callable[[Any], Fields] = unpack
    """Finds the images and labels in a batch that has arrived, from the loop or from `item`."""

    @property
    def is_indexable(self) -> bool:
        loader = self.loader
        return (
            isinstance(loader, DataLoader)
            and not isinstance(loader.dataset, IterableDataset)
            and loader.batch_sampler is not None
        )

    def item(self, position: int, dataset: Any = None) -> Any:
        """One item as a batch of one."""
        return self.transfer(self.loader.collate_fn([(self.loader.dataset if dataset is None else dataset)[position]]))

    def read(self, position: int, dataset: Any = None) -> Fields:
        return self.fields(self.item(position, dataset))
