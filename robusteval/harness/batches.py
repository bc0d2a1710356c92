"""Finding the images and labels in a stranger's batch, and putting other images back."""

from __future__ import annotations

import copy
import dataclasses
import re
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from robusteval.core.batch import Batch, checked_batch
from robusteval.core.images import as_tensor
from robusteval.errors import InputError

IMAGE_KEYS = ("image", "images", "pixel_values", "img", "x", "input", "inputs", "data")
LABEL_KEYS = ("label", "labels", "y", "target", "targets", "class")
_LABEL_WORD = re.compile(r"label|lbl|cls|class|categor|truth|target|(^|_)(gt|y)(_|$)", re.IGNORECASE)
_NO_LABEL = re.compile(r"(^|_)(index|indices|idx|ids?|key|width|height|size|frame|time|timestamp)_*$", re.IGNORECASE)


@dataclass(frozen=True)
class Fields:
    images: Tensor
    labels: Any = None
    indices: Any = None
    names: Any = None
    targets: Any = None


def image_slot(batch: Any, key: str | int | None) -> str | int:
    if key is not None:
        return key
    return next((name for name in IMAGE_KEYS if name in batch), "image") if isinstance(batch, Mapping) else 0


def label_slot(batch: Mapping[Any, Any], images: Any) -> Any:
    """Labels that are passed over would be replaced by the model's own answers, and accuracy would read 100 %."""
    if usual := next((name for name in LABEL_KEYS if name in batch), None):
        return usual
    if not isinstance(images, Tensor):
        return None
    named = [key for key in batch if _LABEL_WORD.search(str(key))]
    whole = [key for key, value in batch.items() if _is_one_whole_number_each(value, len(images))]
    if len(likely := [key for key in named if key in whole]) == 1:
        return likely[0]
    if suspects := likely or named or [key for key in whole if not _NO_LABEL.search(str(key))]:
        raise InputError(
            f"The batch has no 'label', but it has {' and '.join(map(repr, suspects))}. Put the class indices under "
            "'label' (a training callback also takes `label_key`); for images without labels, leave those keys out."
        )
    return None


def _is_one_whole_number_each(value: Any, count: int) -> bool:
    return isinstance(value, Tensor) and value.shape in ((count,), (count, 1)) and not value.cpu().double().frac().any()


def unpack(batch: Any, image_key: str | int | None = None, label_key: str | int | None = None) -> Fields:
    """A tensor of images, an (images, labels, ...) sequence, or a dict."""
    if isinstance(batch, Tensor):
        return Fields(batch)
    try:
        images = batch[image_slot(batch, image_key)]
        if isinstance(batch, Mapping):
            label_key = label_slot(batch, images) if label_key is None else label_key
            targets = batch.get("target") if label_key != "target" else None
            labels = None if label_key is None else batch[label_key]
            fields = Fields(images, labels, batch.get("index"), batch.get("name"), targets)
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


def unchanged(batch: Any) -> Fields:
    """For a model that is compared with its own output: whatever the batch's labels are, each image gets a 0."""
    if isinstance(batch, Mapping):
        batch = {key: batch[key] for key in (image_slot(batch, None), "index", "name") if key in batch} or batch
    elif isinstance(batch, (list, tuple)) and batch and isinstance(batch[0], (list, tuple)):
        batch = [as_tensor(batch[0], "images")]  # As the loaders of detectors collate them.
    fields = unpack(batch)
    return dataclasses.replace(fields, labels=torch.zeros(len(fields.images), dtype=torch.long))


def read_batch(fields: Fields, *, with_targets: bool) -> Batch:
    targets = fields.targets if with_targets else None
    return checked_batch(fields.images, fields.labels, indices=fields.indices, names=fields.names, targets=targets)


def soft_labels(labels: Any) -> Tensor | None:
    """(N, K) shares of each class, as MixUp and smoothing give them; None for class indices."""
    values = as_tensor(labels, "labels")
    if values.ndim == 2 and values.shape[1] > 1:
        if (values < 0).any() or ((values.float().sum(1) - 1).abs() > 0.02).any():
            raise InputError(
                f"The labels have shape {tuple(values.shape)}, and their rows do not sum to 1. Give one class for each "
                "image, or its shares of each class; multi-label classification is not supported."
            )
        return values.float()
    if values.is_floating_point() and values.frac().any() and 0 <= values.min() <= values.max() <= 1:
        share = values.flatten().float()  # That of class 1, for a binary model.
        return torch.stack([1 - share, share], 1)
    return None


def map_loaders(batch: Any, change: Callable[[Any], Any]) -> Any:
    """Several training loaders give a dict or a list of batches, with None for one that has ended."""
    members = list(batch.values()) if isinstance(batch, Mapping) else batch if isinstance(batch, (list, tuple)) else []
    given = [member for member in members if member is not None]
    # A loader without labels gives bare images.
    if not (any(map(_is_batch, given)) and all(_is_batch([member]) for member in given)):
        return change(batch)
    changed = [None if member is None else map_loaders(member, change) for member in members]
    return dict(zip(batch, changed, strict=True)) if isinstance(batch, Mapping) else type(batch)(changed)


def of_each_loader(batch: Any) -> list[Any]:
    batches: list[Any] = []
    map_loaders(batch, batches.append)
    return batches


def _is_batch(value: Any) -> bool:
    members = value.values() if isinstance(value, Mapping) else value if isinstance(value, (list, tuple)) else ()
    return any(member.ndim == 4 if isinstance(member, Tensor) else _is_batch(member) for member in members)


def with_images(batch: Any, images: Tensor, image_key: str | int | None = None) -> Any:
    """A new batch of the same kind. The old one may belong to the data set, so it is left alone."""
    slot: Any = image_slot(batch, image_key)
    if isinstance(batch, Sequence):
        items = list(batch)
        items[slot] = images
        kind: Any = type(batch)
        return kind(*items) if hasattr(batch, "_fields") else kind(items)
    changed = copy.copy(batch) if isinstance(batch, MutableMapping) else dict(batch)
    changed[slot] = images
    return changed
