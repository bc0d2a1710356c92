"""Choosing the images to attack, as the paper does: the first N that the model gets right, or a seeded sample."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robusteval.core.answers import Model
from robusteval.core.checks import check_count
from robusteval.core.images import checked_images
from robusteval.core.labels import check_in_range
from robusteval.data.pictures import unreadable_error
from robusteval.data.sets import ImageSet, Selection, sentences
from robusteval.engine.batch import warn_if_near_chance
from robusteval.engine.chunks import default_rows
from robusteval.engine.oracle import Oracle
from robusteval.errors import InputError

SANITY_IMAGES = 32


def select_images(
    images: ImageSet,
    model: Model,
    count: int | None = None,
    *,
    only_correct: bool = False,
    sample: bool = False,
    seed: int = 0,
    offset: int = 0,
    indices: Sequence[int] | None = None,
    balanced: bool = False,
) -> Selection:
    """The arguments are those of `ImageData`. Every chosen picture is decoded once, so that none fails later."""
    if count is not None:
        check_count(count, "count")
    order = candidates(images, offset, indices)
    if sample or (balanced and images.labels is None):
        sample, order = True, np.random.default_rng(seed).permutation(order).tolist()
    if balanced := balanced and images.labels is not None:
        order = in_turns(order, images.labels, seed)
    wanted = min(count or len(order), len(order))
    screen = _Screen(images, model)
    chosen: dict[int, int | None] = {}
    for start in range(0, len(order) if only_correct else wanted, SANITY_IMAGES):
        group = (
            order[start : start + SANITY_IMAGES] if only_correct else order[start : min(start + SANITY_IMAGES, wanted)]
        )
        for index, predicted in screen.look(group, classify=only_correct or images.labels is None).items():
            if len(chosen) < wanted and not (only_correct and images.labels and predicted != images.labels[index]):
                chosen[index] = predicted
        if len(chosen) == wanted:
            break
    if screen.faults:
        raise unreadable_error(screen.faults)
    if not chosen:
        raise InputError(
            "The model gets none of the images right. `robusteval check`, with the same flags, looks for the cause."
        )
    note = ""
    if indices is None and len(chosen) < len(images):
        note = f"The images are {'a seeded sample of' if sample else 'the first'} {len(chosen)}"
        note += " that the model gets right" if only_correct else f" of {len(images):,}"
        note += ", with the classes taking turns" * balanced + (f", from number {offset} on." if offset else ".")
    ordered, note = sorted(chosen), sentences(note, images.note)
    return Selection(
        images, ordered, None if images.labels else [max(chosen[index] or 0, 0) for index in ordered], note
    )


def in_turns(order: list[int], labels: Any, seed: int = 0) -> list[int]:
    """The first of each class, then the second of each, and so on. Classes go in a seeded order, since few may fit."""
    if labels is None:
        return order
    members: dict[int, list[int]] = defaultdict(list)
    for index in order:
        members[labels[index]].append(index)
    classes = [members[label] for label in np.random.default_rng(seed).permutation(sorted(members)).tolist()]
    return [index for turn in itertools.zip_longest(*classes) for index in turn if index is not None]


def candidates(images: ImageSet, offset: int, indices: Sequence[int] | None) -> list[int]:
    check_count(offset, "offset", least=0)
    order = list(range(offset, len(images)) if indices is None else dict.fromkeys(indices))
    if not order or not 0 <= min(order) <= max(order) < len(images):
        raise InputError(f"The source has {len(images)} images, so `offset` and `indices` must lie below that.")
    return order


class _Screen:
    """Reads images, notes those that cannot be read, and warns early of a model that only guesses."""

    def __init__(self, images: ImageSet, model: Model) -> None:
        self.images, self.model = images, model
        self.faults: list[str] = []
        self._checked = False

    def look(self, indices: list[int], *, classify: bool) -> dict[int, int | None]:
        items = []
        for index in indices:
            try:
                items.append(self.images[index])
            except InputError as error:
                self.faults.append(str(error))
        stack = _stacked([item["image"] for item in items]) if items else None
        if stack is None or not classify:
            return {item["index"]: None for item in items}
        oracle = Oracle(self.model, stack)
        with oracle.ready():
            predicted = oracle.predict(
                stack, [item["name"] for item in items], default_rows(stack[0].numel(), oracle.device)
            )
        if self.images.labels and not self._checked:
            self._checked = True
            check_in_range(list(self.images.labels), oracle.classes, "labels")
            correct = sum(item["label"] == label for item, label in zip(items, predicted, strict=True))
            warn_if_near_chance(correct, len(items), oracle.classes)
        return {item["index"]: label for item, label in zip(items, predicted, strict=True)}


def _stacked(images: list[Tensor]) -> Tensor:
    if len({image.shape for image in images}) > 1:
        raise InputError("The images differ in size. Set the model's input_shape, such as [3, 224, 224].")
    return checked_images(torch.stack(images))
