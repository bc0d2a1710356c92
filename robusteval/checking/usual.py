"""Trying the usual input conventions on labelled images."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.facts import conventions_of, facts_of
from robusteval.engine.oracle import Oracle
from robusteval.engine.probing import rows_per_pass
from robusteval.errors import InputError
from robusteval.harness.opening import is_clearly_better
from robusteval.models.loading import load_model

_BYTES = {"input_range": [0, 255]}
_ANY_CHANNELS: dict[str, dict[str, Any]] = {"[0, 1]": {}, "0..255": _BYTES, "[-1, 1]": {"input_range": [-1, 1]}}
_GREY: dict[str, dict[str, Any]] = {"MNIST's statistics": {"mean": [0.1307], "std": [0.3081]}}
_COLOUR: dict[str, dict[str, Any]] = {
    "ImageNet's statistics": {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]},
    "Caffe's BGR": _BYTES | {"channel_order": "bgr", "mean": [104, 117, 123], "std": [1, 1, 1]},
}
_RARER = {f"{name} in BGR": _ANY_CHANNELS[name] | {"channel_order": "bgr"} for name in _ANY_CHANNELS} | {
    "Caffe's mean in RGB": _BYTES | {"mean": [123, 117, 104], "std": [1, 1, 1]}
}
# A convention is tried on every image only if it mends enough of the first mistakes.
SCREENED, MENDED_SHARE = 12, 0.25
MANY_CLASSES = 10


@dataclass(frozen=True)
class Convention:
    name: str
    arguments: dict[str, Any]
    """For `load_model`."""
    right: list[bool] = field(repr=False)

    @property
    def accuracy(self) -> float:
        return 100 * sum(self.right) / len(self.right)

    @property
    def flags(self) -> str:
        values = {
            name: json.dumps(value) if isinstance(value, list) else value for name, value in self.arguments.items()
        }
        return " ".join(
            f"--model.{name} " + (f'"{value}"' if "[" in value else value) for name, value in values.items()
        )


class Search:
    def __init__(self, model: Model, sample: Batch, right: list[bool], query_batch_size: int | str | None) -> None:
        self._model, self._sample, self._right, self._query_batch_size = model, sample, right, query_batch_size
        self.rows = 0
        self._classes: int | None = None

    def clearly_better(self) -> Convention | None:
        if not is_clearly_better([True] * len(self._right), self._right):
            return None
        channels = self._sample.images.shape[1]
        usual = _ANY_CHANNELS | {1: _GREY, 3: _COLOUR}.get(channels, {})
        best, rare = (self._best(group) for group in (usual, _RARER if channels == 3 else {}))
        if rare and (best is None or is_clearly_better(rare.right, best.right)):
            return rare
        return best

    def _best(self, group: dict[str, dict[str, Any]]) -> Convention | None:
        better = [tried for tried in self._tried(group) if is_clearly_better(tried.right, self._right)]
        return max(filter(self._beats_one_answer, better), key=lambda tried: tried.accuracy, default=None)

    def _beats_one_answer(self, tried: Convention) -> bool:
        """A wrong range often makes a model give one answer to everything, and that may be the commonest label."""
        labels, right = np.array(self._sample.labels), np.array(tried.right)
        recalls = [right[labels == label].mean() for label in np.unique(labels)]
        if len(recalls) == 1:
            return (self._classes or 0) >= MANY_CLASSES
        return bool(np.mean(recalls) > 1 / len(recalls) + 0.1)

    def _tried(self, group: dict[str, dict[str, Any]]) -> Iterator[Convention]:
        mistakes = [at for at, is_right in enumerate(self._right) if not is_right][:SCREENED]
        rest = [at for at in range(len(self._right)) if at not in mistakes]
        for name, changes in group.items():
            if (arguments := self._overriding(changes)) is None:
                continue
            try:
                model = load_model(self._model, **arguments)
                right = self._judged(model, mistakes)
                if sum(right.values()) >= MENDED_SHARE * len(mistakes):
                    right |= self._judged(model, rest)
                    yield Convention(name, arguments, [right[at] for at in sorted(right)])
            except (InputError, ValueError, AssertionError, RuntimeError):  # It refuses this range, or overflows.
                continue

    def _overriding(self, changes: dict[str, Any]) -> dict[str, Any] | None:
        """With whatever undoes the present conventions. None for those themselves, and for what cannot be sent."""
        now = conventions_of(self._model)
        arguments: dict[str, Any] = {"input_range": [0, 1]} | changes
        if getattr(facts_of(self._model).service, "rounds_input", False) and (
            arguments["input_range"] != [0, 255] or "mean" in arguments
        ):
            return None
        wanted = [tuple(arguments.get(name, ())) for name in ("input_range", "mean", "std")]
        if wanted == [now.input_range, now.mean or (), now.std or ()] and now.channel_order == arguments.get(
            "channel_order", "rgb"
        ):
            return None
        if now.channel_order != "rgb":
            arguments.setdefault("channel_order", "rgb")
        return arguments | ({"mean": [0], "std": [1]} if now.mean and "mean" not in arguments else {})

    def _judged(self, model: Model, rows: list[int]) -> dict[int, bool]:
        part = self._sample.only(rows)
        oracle = Oracle(model, part.images)
        per_pass = rows_per_pass(self._sample.images, oracle.device, self._query_batch_size)
        self.rows += len(rows)
        with oracle.ready():
            answers = oracle.predict(part.images.to(oracle.device).float(), part.names, per_pass)
        self._classes = oracle.classes
        return {at: answer == label for at, answer, label in zip(rows, answers, part.labels or (), strict=True)}
