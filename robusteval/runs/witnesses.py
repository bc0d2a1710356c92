"""Witnesses: a few images, kept with the model's answers, by which a run knows its model again.

An example may lie some way past the boundary and its original lies far from it, so neither shows a small move of it.
The witnesses made here lie within about 2 % of the distance on either side, or come with the model's scores.
"""

from __future__ import annotations

import contextlib
import io
import os
import statistics
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from robusteval.core.answers import Model, predicted_labels
from robusteval.core.facts import ModelFacts
from robusteval.core.pixels import LEVELS, from_levels, is_eight_bit, round_to_levels, to_levels
from robusteval.engine.oracle import Oracle
from robusteval.engine.probing import Behaviour
from robusteval.errors import InputError
from robusteval.runs.files import write_atomically
from robusteval.runs.folder import Run
from robusteval.verdict.records import Record

T = TypeVar("T")

FOLDER, _FILES = "witnesses", "[0-9]*-*.npz"
LEEWAY = 0.0125
MOST_PAIRS, SCORED, PLAIN = 6, 3, 6
_TENSORS = ("image", "away", "scores", "original")


class _Search(NamedTuple):
    """In shares of the way between two images."""

    first_step: float
    """Back from the end, near which the boundary is expected."""
    width: float
    leeway: float
    """How far rounding errors may reach."""


# The way to an image of another class can be 30 times as long as that to the nearest boundary.
_OF_EXAMPLE, _OF_BLEND = _Search(0.02, 0.02, LEEWAY), _Search(1, 2**-11, 2**-11)
Side = tuple[Tensor, int]


@dataclass
class Witness:
    name: str
    image: Tensor
    label: int
    away: Tensor | None = None
    """For one at the boundary: a step from it, after which rounding errors no longer decide the answer."""
    scores: Tensor | None = None
    original: Tensor | None = None
    """What `fooled=` compares it with."""
    index: int = -1
    """That of the record whose example it lies beside."""


class Asker:
    """Asks about one image at a time, since a model's answer may depend on the batch, and counts the rows."""

    def __init__(self, model: Model | ModelFacts, device: torch.device, *, rounded: bool = False) -> None:
        self.oracle, self.rounded = Oracle(model, torch.zeros(0, device=device)), rounded
        self._asked = 0

    @property
    def rows(self) -> int:
        return self._asked + len(self.oracle.judge.originals if self.oracle.judge else ())

    @contextlib.contextmanager
    def ready(self) -> Iterator[None]:
        # A seeded test must go the same way whether or not it has a run folder.
        with torch.random.fork_rng(devices=[]), self.oracle.ready():
            yield

    def label(self, image: Tensor, original: Tensor | None) -> int:
        of = None if original is None else self._placed(original)
        return self._answer(lambda: self.oracle.predict(self._placed(image), ["of the run folder"], 1, of)[0])

    def scored(self, name: str, image: Tensor) -> Witness:
        values = self._answer(lambda: self.oracle.scores(self._placed(image))).cpu().clone()
        label = int(predicted_labels(values, self.oracle.conventions).nan_to_num(-1))
        return Witness(name, image.cpu(), label, scores=values[0].float() if values.ndim == 2 else None)

    def moved(self, image: Tensor, step: Tensor) -> Tensor:
        """In whole levels where the model sees nothing finer. Each entry rounds at its own point, so few tie."""
        if not self.rounded:
            return (image + step).clamp(0, 1)
        points = torch.from_numpy(np.random.default_rng(0).random(image.shape, np.float32))
        return round_to_levels(image + (step * LEVELS + 0.001 + 0.998 * points).floor() / LEVELS)

    def _answer(self, ask: Callable[[], T]) -> T:
        self._asked += 1
        try:
            return ask()
        except RuntimeError as error:  # Images are stored in float32, and a function does not show that it needs more.
            if self._asked > 1 or "double" not in str(error).lower():
                raise
        self.oracle.dtype = torch.float64
        return ask()

    def _placed(self, image: Tensor) -> Tensor:
        return image[None].to(self.oracle.device, torch.float32)


def of_opening(asker: Asker, seen: Behaviour, rows: int, *, blends: bool) -> list[Witness]:
    """Made before the first query, so that they vouch for the journal too. They take at most `rows` more rows."""
    assert seen.sample is not None
    images, names = seen.sample.images.float().cpu(), seen.sample.names
    chosen = spread(seen.predictions, PLAIN) if not (seen.depends_on_batch or asker.oracle.judge) else []
    found = [Witness(f"image {names[at]}", images[at], seen.predictions[at]) for at in chosen]
    if seen.varies is False:
        scored = [asker.scored(f"image {names[at]}", images[at]) for at in range(min(SCORED, rows, len(images)))]
        return found + scored
    if seen.varies:
        return found
    name, original = f"a blend of image {names[0]}", images[0] if asker.oracle.judge else None
    if seen.crossing:  # Its blends are 1/128 of the way apart. Two rows are kept for the examples.
        inner, outer = ((image.cpu(), label) for image, label in seen.crossing)
        search = _Search(1, 128 * _OF_BLEND.width, 128 * _OF_BLEND.leeway)
        return found + _pair(asker, name, inner, outer, rows - 2, search, original)
    # All images are of one class. The boundary may still lie on the way to a very different one.
    start = images[0], seen.predictions[0]
    for end in (1 - images[0], torch.zeros_like(images[0]), torch.ones_like(images[0])) if blends else ():
        if asker.rows + 10 <= rows and (label := asker.label(end, original)) != start[1]:
            return found + _pair(asker, name, start, (end, label), rows - 2, _OF_BLEND, original)
    return found


def of_examples(asker: Asker, run: Run, new: Sequence[Record], known: set[int], rows: int) -> list[Witness]:
    """Just short of the closer examples, where a given move of the boundary is the larger share of the way."""
    middle = statistics.median([record.l2 for record in run.records if record.found] or [0])
    records = sorted((record for record in new if record.found and not record.repeats), key=lambda record: -record.l2)
    closer = [record for record in records if record.l2 <= middle] or records[-1:]
    found: list[Witness] = []
    for record in [closer[at] for at in spread([record.label for record in closer], MOST_PAIRS - len(known))]:
        if asker.rows + 1 + bool(asker.oracle.judge) <= rows and record.index not in known:
            start = run.original(record.index), record.label
            end = run.example(record.index), int(record.adversarial_label or 0)
            name = f"a point on the way to the example of image {record.name}"
            pair = _pair(asker, name, start, end, rows, _OF_EXAMPLE, start[0] if asker.oracle.judge else None)
            for witness in pair:
                witness.index = record.index
            found += pair
    return found


def _pair(
    asker: Asker, name: str, start: Side, end: Side, rows: int, search: _Search, original: Tensor | None
) -> list[Witness]:
    """Either side of the boundary that lies between two images."""
    change, step = end[0] - start[0], search.first_step
    (low, inner), (high, outer) = (0.0, start), (1.0, end)
    while high - low > 1.001 * search.width and asker.rows < rows:
        share, step = max(high - step, (low + high) / 2), 2 * step
        image = asker.moved(start[0], share * change)
        if (label := asker.label(image, original)) == start[1]:
            low, inner = share, (image, label)
        else:
            high, outer = share, (image, label)
    away = search.leeway * change
    return [Witness(name, *inner, -away, None, original), Witness(name, *outer, away, None, original)]


def spread(kinds: Sequence[object], most: int) -> list[int]:
    """Positions, with the kinds taking turns."""
    turns: dict[object, int] = {}
    ranks = []
    for kind in kinds:
        ranks.append(turns.setdefault(kind, 0))
        turns[kind] += 1
    return sorted(range(len(kinds)), key=ranks.__getitem__)[: max(0, most)]


def save_witnesses(run_folder: Path, witnesses: Sequence[Witness]) -> None:
    if not witnesses:
        return
    arrays = {name: np.array([getattr(witness, name) for witness in witnesses]) for name in ("name", "label", "index")}
    for at, witness in enumerate(witnesses):
        for name in _TENSORS:
            if (values := getattr(witness, name)) is not None:
                is_image = name in ("image", "original") and bool(is_eight_bit(values[None]))
                arrays[f"{name}-{at}"] = (to_levels(values) if is_image else values).numpy()
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
    write_atomically(run_folder / FOLDER / f"{time.time_ns()}-{os.urandom(4).hex()}.npz", buffer.getvalue())


def read_witnesses(run_folder: Path) -> list[Witness]:
    return [witness for path in sorted((run_folder / FOLDER).glob(_FILES)) for witness in _read(path)]


def _read(path: Path) -> list[Witness]:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            witnesses = []
            for at, (name, label, index) in enumerate(
                zip(arrays["name"], arrays["label"], arrays["index"], strict=True)
            ):
                parts = {key: torch.from_numpy(arrays[f"{key}-{at}"]) for key in _TENSORS if f"{key}-{at}" in arrays}
                parts = {key: from_levels(part) if part.dtype == torch.uint8 else part for key, part in parts.items()}
                witnesses.append(Witness(str(name), label=int(label), index=int(index), **parts))
            return witnesses
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged. Restore or delete it.") from error


def discard_witnesses(run_folder: Path) -> None:
    for path in (run_folder / FOLDER).glob(_FILES):
        path.unlink(missing_ok=True)
