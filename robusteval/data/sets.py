"""The one form that every source of images is brought into."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from robusteval.core.pixels import from_levels
from robusteval.notes import Note, warn


def sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))


def note_of(dataset: object) -> str:
    """Where a data set's labels came from, also for a part of it."""
    note = note_of(dataset.dataset) if isinstance(dataset, Subset) else getattr(dataset, "note", "")
    return note if isinstance(note, str) else ""


def notes_of(dataset: object) -> tuple[Note, ...]:
    if isinstance(dataset, Subset):
        return notes_of(dataset.dataset)
    return dataset.notes if isinstance(dataset, (ImageSet, Selection)) else ()


def warn_of_no_labels(origin: object, unused: str) -> None:
    message = f"No labels were found in {origin}, though it holds {unused}. If they are there, set `label_column`."
    warn("labels-unused", message)


@dataclass
class ImageSet(Dataset[dict[str, Any]]):
    """Items are dicts: `image` in [0, 1], `label`, `index` in the source, and `name`."""

    read: Callable[[int], Tensor]
    count: int
    labels: Sequence[int] | None
    names: Sequence[str] | None = None
    class_names: Sequence[str] | None = None
    note: str = ""
    """Where the labels came from and what was left out, for the terminal and the report."""
    notes: tuple[Note, ...] = ()
    """What was said while it was loaded. Every run on it repeats them."""

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> dict[str, Any]:
        if not 0 <= index < self.count:
            raise IndexError(index)
        image = self.read(index)
        item = {
            "image": from_levels(image) if image.dtype == torch.uint8 else image,
            "index": index,
            "name": self.names[index] if self.names else str(index),
        }
        return item if self.labels is None else item | {"label": self.labels[index]}


@dataclass
class Selection(Dataset[dict[str, Any]]):
    """The images to attack. The whole `source` stays at hand as the pool."""

    source: ImageSet
    indices: list[int]
    predicted: list[int] | None = None
    """The model's own predictions, which serve as labels where the source has none."""
    note: str = ""
    """How the images were chosen, and the source's own note."""

    @property
    def notes(self) -> tuple[Note, ...]:
        return self.source.notes

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, position: int) -> dict[str, Any]:
        item = self.source[self.indices[position]]
        return item if self.predicted is None else item | {"label": self.predicted[position]}
