"""What one image's attack climbs on a guide: a head's margin where there is one, and else a change of features."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.guidance.guide import Guide, on_host
from robusteval.attacks.guidance.heads import Array, knows_the_classes, margins, taught_head
from robusteval.attacks.guidance.reader import Reader, Reading
from robusteval.attacks.guidance.styles import SHARP, Style
from robusteval.attacks.work import batched_holding
from robusteval.core.sending import sent

MIDDLE_WEIGHT = 3.0
"""The middle stage transfers better than the last."""
AWAY_FROM_ORIGINAL = 0.5
"""All photographs share many features, so a target is what its example has more of than the original."""
ASKING_SHARE, MOST_ASKED = 0.2, 40
"""Of an image's budget, and in queries: what it spends on the classes of a pool without labels."""
TARGET_PICTURES = 6
"""A target with fewer pictures among those that the guides have studied gets more from the pool."""


@dataclass(frozen=True)
class Aim:
    gain: Callable[..., Tensor]
    """From a reading and the batch's `parts` to one number for each image."""
    parts: tuple[Any, ...]


class Aims:
    def __init__(self, task: Task) -> None:
        self._task = task
        self.example: Tensor | None = None
        """An image of the target class."""
        self._originals: dict[Reader, tuple[Tensor, ...]] = {}
        self._margins: dict[Reader, Aim | None] = {}
        self._asked: tuple[Array, Array] | None = None

    def of(self, guide: Guide, style: Style) -> Steps[Aim | None]:
        """None for a target of which there is neither a head nor an example, and for a bet that is lost already."""
        if style.adapted and (plain := self.known_margin(guide, SHARP)) and plain.gain is _own_margin:
            return None  # A model with the guide's own classes was not fine-tuned on others.
        task, reader = self._task, guide.reader(style)
        if reader not in self._originals:
            self._originals[reader] = yield from _features(task, reader, task.image)
        if style.by_head and reader not in self._margins:
            self._margins[reader] = yield from self._margin(guide, reader)
        if style.by_head and self._margins[reader]:
            return self._margins[reader]
        middle, last = self._originals[reader][:2]
        if not task.targeted:  # Each turn has its own aim, so that the model has something to choose from.
            return Aim(_unlikeness, (middle, last, task.random.random()))
        if self.example is None:
            return None
        wanted_middle, wanted_last = (yield from _features(task, reader, self.example))[:2]
        return Aim(_nearness, (middle.mean((1, 2)), last, wanted_middle.mean((1, 2)), wanted_last))

    def known_margin(self, guide: Guide, style: Style) -> Aim | None:
        """That of an earlier call of `of`."""
        return self._margins.get(guide.reader(style))

    def _margin(self, guide: Guide, reader: Reader) -> Steps[Aim | None]:
        task, (_, _, pooled, own_scores) = self._task, self._originals[reader]
        if own_scores is not None and self._has_our_classes(guide, reader, scores := on_host(own_scores)):
            lines = margins(scores, task.label, task.target)
            return self._aim(_own_margin, lines, np.zeros(len(lines)))
        if guide.pictures is None:
            return None
        original = on_host(pooled)
        features, labels, own, target = yield from self._labelled(guide, reader, original)
        classes, weights, biases = taught_head(np.vstack([features, original]), np.append(labels, own))
        if len(classes) < 2 or (target is not None and target not in classes):
            return None
        goal = None if target is None else int(classes.searchsorted(target))
        lines = margins(weights @ original + biases, int(classes.searchsorted(own)), goal)
        return self._aim(_taught_margin, lines @ weights, lines @ biases)

    def _aim(self, gain: Callable[..., Tensor], *arrays: Array) -> Aim:
        return Aim(gain, (*(sent(array, self._task.image.device) for array in arrays), self._task.targeted))

    def _has_our_classes(self, guide: Guide, reader: Reader, scores: Array) -> bool:
        task, pictures = self._task, guide.pictures
        if task.label < 0 or max(task.label, task.target or 0) >= len(scores):
            return False
        if knows_the_classes(scores[None], np.array([task.label])):  # It spares studying the pool.
            return True
        if pictures is None or pictures.labels is None or (known := guide.lesson(reader).scores) is None:
            return False
        return knows_the_classes(known, pictures.labels)

    def _labelled(self, guide: Guide, reader: Reader, original: Array) -> Steps[tuple[Array, Array, int, int | None]]:
        """Features and labels to teach with, and the labels of the original and of the target."""
        task, pictures, features = self._task, guide.pictures, guide.lesson(reader).features
        assert pictures is not None
        if (labels := pictures.labels) is None:
            if self._asked is None:
                self._asked = yield from self._ask_about(pictures.images, features, original)
            rows, answers = self._asked
            if task.mask is not None and len(rows):  # The model has seen them only inside the mask.
                return guide.study(reader, self._shown(pictures.images, rows)).features, answers, 0, None
            return features[rows], answers, 0, None
        scarce = task.targeted and (labels == task.target).sum() < TARGET_PICTURES
        if scarce and task.mask is None and (more := list(itertools.islice(task.pool(), TARGET_PICTURES))):
            others, added = labels != task.target, guide.study(reader, torch.stack(more)).features
            features, labels = (
                np.vstack([features[others], added]),
                np.append(labels[others], [task.target] * len(more)),
            )
        return features, labels, task.label, task.target

    def _ask_about(self, images: Tensor, features: Array, original: Array) -> Steps[tuple[Array, Array]]:
        """Which pictures are adversarial: mostly of those like the original, for its own class is among them."""
        task, centre = self._task, features.mean(0)
        likeness = (features - centre) @ (original - centre) / (np.linalg.norm(features - centre, axis=1) + 1e-20)
        count = min(len(images), pictures_asked(task.budget), task.remaining // 2)
        spare = (len(images) - count) * np.linspace(0, 1, count) ** 3
        rows = np.argsort(-likeness, kind="stable")[np.arange(count) + spare.astype(int)]
        answers: list[bool] = []
        for first in range(0, count, task.slice_rows):
            answers += (yield self._shown(images, rows[first : first + task.slice_rows])).tolist()
        return rows, np.array(answers, int)

    def _shown(self, images: Tensor, rows: Array) -> Tensor:
        return self._task.valid(torch.stack([images[row] for row in rows.tolist()]).to(self._task.image))


def pictures_asked(budget: int) -> int:
    return min(MOST_ASKED, int(ASKING_SHARE * budget))


@batched_holding(lambda _, reader, *__: reader.values)
def _features(reader: Reader, images: Tensor) -> tuple[Tensor | None, ...]:
    with torch.no_grad():
        reading = reader.read(images)
    return reading.middle, reading.last.mean((2, 3)), reading.pooled, reading.scores


def _own_margin(reading: Reading, lines: Tensor, offsets: Tensor, targeted: bool) -> Tensor:
    assert reading.scores is not None
    return _margin(reading.scores, lines, offsets, targeted)


def _taught_margin(reading: Reading, lines: Tensor, offsets: Tensor, targeted: bool) -> Tensor:
    return _margin(reading.pooled, lines, offsets, targeted)


def _margin(values: Tensor, lines: Tensor, offsets: Tensor, targeted: bool) -> Tensor:
    leads = (lines * values[:, None]).sum(2) + offsets
    return -(-leads).logsumexp(1) if targeted else leads.logsumexp(1)


def _unlikeness(reading: Reading, middle: Tensor, last: Tensor, by_place: Tensor) -> Tensor:
    """Less the cosines of the channel means. The share `by_place` of the middle stage's compares its whole maps."""
    by_channel = F.cosine_similarity(reading.middle.mean((2, 3)), middle.mean((2, 3)))
    whole = F.cosine_similarity(reading.middle.flatten(1), middle.flatten(1))
    return -MIDDLE_WEIGHT * by_channel.lerp(whole, by_place[:, 0]) - F.cosine_similarity(
        reading.last.mean((2, 3)), last
    )


def _nearness(reading: Reading, middle: Tensor, last: Tensor, wanted_middle: Tensor, wanted_last: Tensor) -> Tensor:
    goal = F.normalize(wanted_last) - AWAY_FROM_ORIGINAL * F.normalize(last)
    moved = F.cosine_similarity(reading.middle.mean((2, 3)) - middle, wanted_middle - middle)
    return moved + F.cosine_similarity(reading.last.mean((2, 3)), goal)
