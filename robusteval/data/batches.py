"""Finding the images and labels in a stranger's batch, and putting other images back."""

from __future__ import annotations

import copy
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from robusteval.errors import InputError
from robusteval.forms.batch import Batch, checked_batch

IMAGE_KEYS = ("image", "images", "pixel_values", "img", "x", "input", "inputs", "data")
LABEL_KEYS = ("label", "labels", "y", "target", "targets", "class")


@dataclass(frozen=True)
class Fields:
    images: Tensor
    labels: Any = None
    indices: Any = None
    names: Any = None
    targets: Any = None


def _image_slot(batch: Any, key: str | int | None) -> str | int:
    if key is not None:
        return key
    return next((name for name in IMAGE_KEYS if name in batch), "image") if isinstance(batch, Mapping) else 0


def unpack(batch: Any, image_key: str | int | None = None, label_key: str | int | None = None) -> Fields:
    """A tensor of images, an (images, labels, ...) sequence, or a dict."""
    if isinstance(batch, Tensor):
        return Fields(batch)
    try:
        images = batch[_image_slot(batch, image_key)]
        if isinstance(batch, Mapping):
            label_key = label_key or next((name for name in LABEL_KEYS if name in batch), None)
            targets = batch.get("target") if label_key != "target" else None
            fields = Fields(
                images, batch[label_key] if label_key else None, batch.get("index"), batch.get("name"), targets
            )
        else:
            fields = Fields(images, batch[1 if label_key is None else label_key] if len(batch) > 1 else None)
    except (KeyError, IndexError, TypeError):
        images = None
    if not isinstance(images, Tensor):
        found = f"a dict with keys {list(batch)}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
        raise InputError(
            f"Cannot find a tensor of images in the batch, which is {found}. "
            "Give (images, labels), or a dict with 'image' and 'label'."
        )
    return fields


def read_batch(batch: Any, *, with_targets: bool) -> Batch:
    fields = unpack(batch)
    targets = fields.targets if with_targets else None
    return checked_batch(fields.images, fields.labels, indices=fields.indices, names=fields.names, targets=targets)


def with_images(batch: Any, images: Tensor, image_key: str | int | None = None) -> Any:
    """A new batch of the same kind. The old one may belong to the data set, so it is left alone."""
    slot: Any = _image_slot(batch, image_key)
    if isinstance(batch, Sequence):
        items = list(batch)
        items[slot] = images
        kind: Any = type(batch)
        return kind(*items) if hasattr(batch, "_fields") else kind(items)
    changed = copy.copy(batch) if isinstance(batch, MutableMapping) else dict(batch)
    changed[slot] = images
    return changed
