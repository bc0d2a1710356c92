"""A public network as an attacker holds it for a whole run, with what it has made of the pool."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.attacks.guidance.reader import Network, Reader
from robusteval.attacks.guidance.styles import Style

LEAST_SIDE, USUAL_SIDE = 96, 224
"""Unless it may be the model's parent, a guide sees smaller images enlarged, and larger ones reduced."""
MOST_GROWTH = 2.5
"""A parent may have been fine-tuned at up to this many times its own side."""
STUDY_VALUES = 2**26
MOST_TO_ADAPT = 50


@dataclass(frozen=True, eq=False)
class Pictures:
    """The part of the pool that guides learn from."""

    images: Tensor
    labels: NDArray[np.int64] | None


@dataclass(frozen=True, eq=False)
class Lesson:
    """What a reader makes of some pictures, on the host."""

    features: NDArray[np.float32]
    scores: NDArray[np.float32] | None


class Guide:
    """Everything here is worked out when an image first needs it, and then kept."""

    def __init__(
        self,
        network: Network,
        image: Tensor,
        pictures: Pictures | None = None,
        name: str = "",
        adapt: Callable[[Tensor], Network] | None = None,
    ) -> None:
        """`image` stands for all in its shape and device. `adapt` makes a copy with some pictures' batch norm."""
        self.network, self.pictures, self._image, self._adapt = network, pictures, image, adapt
        self.name = name or getattr(network, "__name__", type(network).__name__)
        self._own_shape = getattr(network, "input_shape", None)
        self._distant = Reader(network, image, _likely_shapes(self._own_shape, image))
        self._lessons: dict[Reader, Lesson] = {}

    def __call__(self, images: Tensor) -> object:
        return self.network(images)

    def offers(self, style: Style) -> bool:
        return self._adapt is not None or not style.adapted

    def reader(self, style: Style) -> Reader:
        return self._adapted if style.adapted else self._close if style.is_close else self._distant

    def lesson(self, reader: Reader) -> Lesson:
        assert self.pictures is not None
        if reader not in self._lessons:
            self._lessons[reader] = self.study(reader, self.pictures.images)
        return self._lessons[reader]

    def study(self, reader: Reader, images: Tensor) -> Lesson:
        features, scores = [], []
        for some in images.split(max(1, min(16, STUDY_VALUES // reader.values))):
            with torch.no_grad():
                reading = reader.read(some.to(self._image))
            features.append(reading.pooled)
            scores += [] if reading.scores is None else [reading.scores]
        return Lesson(on_host(torch.cat(features)), on_host(torch.cat(scores)) if scores else None)

    @functools.cached_property
    def _close(self) -> Reader:
        shape = (self._distant.shape[0], *self._image.shape[1:])
        largest = MOST_GROWTH * max(self._own_shape[1:] if self._own_shape else [USUAL_SIDE])
        if shape == self._distant.shape or max(shape[1:]) > largest:
            return self._distant
        own = Reader(self.network, self._image, [shape, self._distant.shape])
        return own if own.shape == shape else self._distant

    @functools.cached_property
    def _adapted(self) -> Reader:
        assert self._adapt is not None and self.pictures is not None
        some = self.pictures.images[:MOST_TO_ADAPT].to(self._image)
        return Reader(self._adapt(self._close.fitted(some)), self._image, [self._close.shape])


def on_host(values: Tensor) -> NDArray[np.float32]:
    return values.detach().float().nan_to_num().cpu().numpy()


def _likely_shapes(own: tuple[int, ...] | None, image: Tensor) -> list[tuple[int, ...]]:
    """The image's own size is the cheapest, and the most like what the model sees. A transformer may refuse it."""
    largest = max(own[1:]) if own else USUAL_SIDE
    scale = min(max(1.0, min(LEAST_SIDE, largest) / min(image.shape[1:])), largest / max(image.shape[1:]))
    size = tuple(max(1, round(side * scale)) for side in image.shape[1:])
    if own:
        return [(own[0], *size), tuple(own)]
    sizes = (size, tuple(image.shape[1:]), (USUAL_SIDE, USUAL_SIDE))
    return list(dict.fromkeys((channels, *sides) for sides in sizes for channels in (3, len(image), 1)))
