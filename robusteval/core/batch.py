"""A batch in one form: unpacked and checked once, at the door."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from robusteval.core.images import as_tensor, checked_images
from robusteval.core.labels import checked_classes
from robusteval.core.masks import checked_masks
from robusteval.core.pixels import image_digest
from robusteval.errors import InputError


@dataclass(frozen=True, eq=False)
class Batch:
    """Each tensor and list has one entry for each image."""

    images: Tensor
    """(N, C, H, W) floats in [0, 1], in the caller's float type and on the caller's device."""
    labels: list[int] | None
    own_indices: list[int] | None = None
    own_names: list[str] | None = None
    targets: list[int] | None = None
    starts: Tensor | None = None
    given_as_bytes: bool = False
    masks: Tensor | None = None
    """Like `images`: true where they may change."""

    def __len__(self) -> int:
        return len(self.images)

    @cached_property
    def indices(self) -> list[int]:
        return self.own_indices or list(range(len(self)))

    @cached_property
    def names(self) -> list[str]:
        return self.own_names or [str(index) for index in self.indices]

    @cached_property
    def digests(self) -> list[str]:
        return [image_digest(image) for image in self.images]

    def only(self, rows: list[int]) -> Batch:
        def part(value: Any) -> Any:
            if isinstance(value, list):
                return [value[row] for row in rows]
            return value[rows] if isinstance(value, Tensor) else value

        return Batch(**{field.name: part(getattr(self, field.name)) for field in dataclasses.fields(self)})


def checked_batch(
    images: Any,
    labels: Any,
    *,
    indices: Any = None,
    names: Any = None,
    targets: Any = None,
    starts: Any = None,
    mask: Any = None,
) -> Batch:
    given = as_tensor(images, "images")
    images = checked_images(given)

    def numbers(values: Any, what: str) -> list[int] | None:
        return None if values is None else checked_classes(values, len(images), what)

    if names is not None and len(names) != len(images):
        raise InputError(f"There are {len(names)} names for {len(images)} images; give one name per image.")
    if starts is not None and (starts := checked_images(starts, "starts")).shape != images.shape:
        raise InputError(f"The starts have shape {tuple(starts.shape)}; give one per image, {tuple(images.shape)}.")
    return Batch(
        images,
        numbers(labels, "labels"),
        own_indices=numbers(indices, "indices"),
        own_names=None if names is None else [str(name) for name in names],
        targets=numbers(targets, "targets"),
        starts=starts,
        given_as_bytes=given.dtype == torch.uint8,
        masks=None if mask is None else checked_masks(mask, images.shape),
    )
