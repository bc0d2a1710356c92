"""Answers that are already paid for.

An attack is a deterministic generator, so after an interruption it asks the same rows in the same passes. Each row is
known by a key made from its content: one that the journal holds is answered from there, and any other by the model.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.engine.judge import Keys
from robusteval.engine.oracle import Oracle
from robusteval.notes import warn

Ask = Callable[..., Tensor]
"""From rows, and `of`, to their float labels."""

IN_BATCH, ALONE, WITNESS, CLEAN = 1, 2, 3, 4
"""Added to a key, to keep the kinds of entry apart."""
WITNESSES, WITNESS_TOLERANCE = 4, 0.01


class Journal(Protocol):
    is_vouched_for: bool
    """The model has shown that these are its answers."""

    def recall(self, keys: NDArray[np.int64]) -> NDArray[np.float32]:
        """The earlier label for each key, or NaN. Each is given out once, since a model's answers may vary."""

    def note(self, keys: NDArray[np.int64], labels: NDArray[np.float32]) -> None:
        """Keep new answers. Any thread may call this."""

    def forget(self) -> None:
        """Drop what earlier processes left."""


class Question:
    """Rows to classify. It looks into the journal when it is made, and asks the model the rest when it is called."""

    def __init__(
        self, rows: Tensor, ask: Ask, journal: Journal | None, *, alone: bool = False, of: Keys | None = None
    ) -> None:
        self._rows, self._ask, self._journal, self._of = rows, ask, journal, of
        self.replayed = False
        if journal is not None:
            # A confirmation is never answered by what a faster copy said of the same image in a batch.
            self._keys = row_keys(rows) + (ALONE if alone else IN_BATCH) + (0 if of is None else of)
            self._labels = journal.recall(self._keys)
            self._open = np.isnan(self._labels)
            self.replayed = not self._open.all()

    def __call__(self) -> Tensor:
        rows = self._rows
        if self._journal is None:
            return self._ask(rows, of=self._of)
        if self._open.any():
            of = None if self._of is None else self._of[self._open]
            fresh = self._ask(rows[torch.from_numpy(self._open).to(rows.device)] if self.replayed else rows, of=of)
            self._labels[self._open] = fresh.cpu().numpy()
            self._journal.note(self._keys[self._open], self._labels[self._open])
            if not self.replayed:
                return fresh
        return torch.from_numpy(self._labels).to(rows.device)


def clean_predictions(
    oracle: Oracle, originals: Tensor, names: list[str], batch_size: int, journal: Journal
) -> list[int]:
    """Where nothing else vouches for the journal, a few that it holds are asked again, which shows a new model."""

    def asked(rows: NDArray[np.intp]) -> tuple[list[int], NDArray[np.float32]]:
        images, oracle.witnesses = originals[torch.from_numpy(rows).to(originals.device)], []
        try:
            found = oracle.predict(images, [names[row] for row in rows], batch_size)
            return found, np.array(oracle.witnesses[: len(rows)], np.float32)
        finally:
            oracle.witnesses = None

    keys = row_keys(originals)
    labels, witnesses = journal.recall(keys + CLEAN), journal.recall(keys + WITNESS)
    is_open = np.isnan(labels + witnesses)
    if not journal.is_vouched_for and len(sample := np.flatnonzero(~is_open)[:WITNESSES]):
        alike = np.isclose(witnesses[sample], asked(sample)[1], WITNESS_TOLERANCE, 0)
        if alike.mean() < 0.5 and not oracle.is_randomised:
            message = "The model's outputs are not what they were before the interruption, so the journal is dropped."
            warn("journal-dropped", message)
            journal.forget()
            is_open[:] = True
    if len(rest := np.flatnonzero(is_open)):
        labels[rest], witnesses[rest] = asked(rest)
        journal.note(np.r_[keys[rest] + CLEAN, keys[rest] + WITNESS], np.r_[labels[rest], witnesses[rest]])
    return [int(label) for label in labels]


def row_keys(rows: Tensor) -> NDArray[np.int64]:
    """A hash of each row's bits, made on its device. Integer sums are exact, so the batch cannot change a key."""
    bits = rows.flatten(1).contiguous().view(torch.int32).long()
    return bits.mul_(_multipliers(bits.shape[1], bits.device)).sum(1).cpu().numpy()


@functools.lru_cache(maxsize=2)
def _multipliers(count: int, device: torch.device) -> Tensor:
    return torch.from_numpy(np.random.PCG64(0).random_raw(count).view(np.int64) | 1).to(device)
