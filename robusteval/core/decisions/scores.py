"""The ready-made decisions on one tensor of scores."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from robusteval.core.decisions.base import Names, ReadyMade, listed, name_of
from robusteval.errors import InputError
from robusteval.notes import warn

_SCORES = ("logits", "out", "output", "scores", "probabilities", "probs", "masks", "mask")
_EMBEDDINGS = ("image_embeds", "embedding", "embeddings", "features", "pooler_output")
SURELY_PROBABILITIES = 12
"""So many logits do not all lie in [0, 1] by luck."""


@dataclass(frozen=True)
class Labels(ReadyMade):
    name = "labels"
    above: float | None = None
    """The score above which a label is given. By default 0, as for logits."""

    def __post_init__(self) -> None:
        self._check_option("above")

    @property
    def meaning(self) -> str:
        return f"the set of labels with a score above {self.above or 0:g} changes"

    def answer(self, output: Any, names: Names, channels_last: bool = False) -> Tensor:
        scores = self._chosen(output, _SCORES)
        if scores.ndim < 2 or sum(size > 1 for size in scores.shape[1:]) > 1:
            raise self._unfit(scores, "one score for each image and label")
        if names and scores.shape[1:].numel() != len(names):
            raise self._unfit(scores, f"one score for each of the {len(names)} class names")
        return scores.flatten(1)

    def check(self, originals: Sequence[Tensor]) -> None:
        if self.above is None:
            _check_logits(originals, "labels:{}")

    def __call__(self, outputs: Tensor, original: Tensor) -> Tensor:
        return _given(outputs, self.above).ne(_given(original, self.above)).any(1)

    def describe(self, output: Tensor, original: Tensor, names: Names) -> str:
        now, before = (set(_given(scores[0], self.above).nonzero().flatten().tolist()) for scores in (output, original))
        text = listed([name_of(label, names) for label in sorted(now - before) + sorted(now & before)], "no label")
        lost = listed([name_of(label, names) for label in sorted(before - now)], "")
        return f"{text} (lost: {lost})" if lost else text


@dataclass(frozen=True)
class Embedding(ReadyMade):
    name = "embedding"
    cosine: float = 0.5

    def __post_init__(self) -> None:
        self._check_option("cosine", -1, 1)

    @property
    def meaning(self) -> str:
        return f"the cosine between its embedding and the original's falls below {self.cosine:g}"

    def answer(self, output: Any, names: Names, channels_last: bool = False) -> Tensor:
        vectors = self._chosen(output, _EMBEDDINGS)
        if vectors.ndim < 2 or vectors.shape[1:].numel() < 2:
            raise self._unfit(vectors, "one vector for each image")
        return vectors.flatten(1)

    def __call__(self, outputs: Tensor, original: Tensor) -> Tensor:
        return _cosines(outputs, original) < self.cosine

    def describe(self, output: Tensor, original: Tensor, names: Names) -> str:
        return f"cosine {_rounded_down(_cosines(output, original))}"


@dataclass(frozen=True)
class Segmentation(ReadyMade):
    name = "segmentation"
    overlap: float = 0.5
    above: float | None = None
    """For one score per pixel: above this it belongs to the object."""

    def __post_init__(self) -> None:
        self._check_option("overlap", 0, 1)
        self._check_option("above")

    @property
    def meaning(self) -> str:
        return f"its segmentation's mean intersection over union with the original's falls below {self.overlap:g}"

    def answer(self, output: Any, names: Names, channels_last: bool = False) -> Tensor:
        maps = self._chosen(output, _SCORES)
        if maps.ndim not in (3, 4) or maps.shape[-2:].numel() == 1:
            raise self._unfit(maps, "(N, classes, H, W) scores, or an (N, H, W) map")
        if maps.ndim == 4 and (channels_last or maps.shape[3] == 1 or maps.shape[3] < maps.shape[1] == maps.shape[2]):
            maps = maps.movedim(3, 1)
        return maps[:, 0] if maps.ndim == 4 and maps.shape[1] == 1 else maps

    def check(self, originals: Sequence[Tensor]) -> None:
        if self.above is None and originals[0].ndim == 3:
            _check_logits(originals, f"segmentation:{self.overlap:g},above={{}}")

    def __call__(self, outputs: Tensor, original: Tensor) -> Tensor:
        return self._overlaps(outputs, original) < self.overlap

    def describe(self, output: Tensor, original: Tensor, names: Names) -> str:
        pixels = self._classes(output)[0]
        if self._is_one_object(output):
            shares = f"object {100 * float(pixels.float().mean()):.0f} %"
        else:
            ranked = Counter(pixels.tolist()).most_common()
            shares = listed([f"{name_of(kind, names)} {100 * size / len(pixels):.0f} %" for kind, size in ranked], "")
        return f"{shares}; overlap {_rounded_down(self._overlaps(output, original))}"

    def _is_one_object(self, maps: Tensor) -> bool:
        return maps.ndim == 3 and (maps.is_floating_point() or maps.dtype == torch.bool or self.above is not None)

    def _classes(self, maps: Tensor) -> Tensor:
        if self._is_one_object(maps):
            return _given(maps, self.above).flatten(1).long()
        return (maps.max(1).indices if maps.ndim == 4 else maps.long()).flatten(1)

    def _overlaps(self, outputs: Tensor, original: Tensor) -> Tensor:
        """The mean over the original's classes, so that one stray pixel of a new class costs only that pixel."""
        now, before = self._classes(outputs), self._classes(original)
        overlaps = []
        for kind in [1] if self._is_one_object(original) else before.cpu().unique().tolist():
            ours, theirs = now == kind, before == kind
            overlaps.append((ours & theirs).sum(1) / (ours | theirs).sum(1).clamp_min(1))
        return torch.stack(overlaps).mean(0)


def _given(scores: Tensor, above: float | None) -> Tensor:
    return scores.float() > (above or 0)


def _check_logits(originals: Sequence[Tensor], remedy: str) -> None:
    """Probabilities are all above 0, so nothing could ever change, and the model would look unbreakable."""
    scores = torch.cat([original.flatten().cpu().float() for original in originals])
    if scores.min() < 0 or scores.max() > 1 or not scores.frac().any():
        return
    text = (
        "The model's scores all lie between 0 and 1, as probabilities do, but they are compared with 0. "
        f"Give the threshold: fooled='{remedy.format(0.5)}' for probabilities, or '{remedy.format(0)}' for logits."
    )
    if len(scores) >= SURELY_PROBABILITIES:
        raise InputError(text)
    warn("maybe-probabilities", text)


def _cosines(outputs: Tensor, original: Tensor) -> Tensor:
    return torch.cosine_similarity(outputs.float(), original.float(), 1, 1e-30)


def _rounded_down(value: Tensor) -> str:
    """An example lies a hair below its threshold, and should read so."""
    return "1" if float(value) > 1 - 1e-5 else f"{float((1000 * value).floor()) / 1000:g}"
