"""Turns a decision into labels: 1 for a row that is fooled, 0 for one that is not."""

from __future__ import annotations

import copy
import itertools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.core.decisions.base import Decision, Names
from robusteval.core.images import as_tensor
from robusteval.core.nested import leaves, outline, some_rows
from robusteval.core.pixels import image_digest
from robusteval.errors import InputError

Keys = NDArray[np.int64]
"""For each row, the key of its original."""


def key_of(image: Tensor) -> int:
    return int(image_digest(image)[:15], 16)


class Judge:
    """It keeps the model's output for each original that it has been shown."""

    def __init__(self, decision: Decision, names: Names) -> None:
        self.decision, self._names = decision, names
        self.originals: dict[int, Any] = {}
        self.described: dict[tuple[int, int], str] = {}
        """The answers for single rows, by the keys of their original and of themselves."""

    def remember(self, key: int, output: Any) -> None:
        self.originals[key] = copy.deepcopy(output)  # A model may write every answer into one buffer.

    def witness(self, key: int) -> float:
        """A number to know the model again by."""
        scores = (leaf for leaf in leaves(self.originals[key]) if _holds_floats(leaf) and 0 not in leaf.shape)
        return float(next(scores, np.zeros(1)).max())

    def describe(self, output: Any, of: int, row: int) -> None:
        self.described[of, row] = self.decision.describe(output, self.originals[of], self._names)

    def labels(self, output: Any, of: Keys, device: torch.device) -> Tensor:
        """NaN for rows beside which the output holds NaN: every comparison with it is false."""
        labels, start = [], 0
        for key, members in itertools.groupby(of.tolist()):
            count, original = len(list(members)), self.originals[key]
            part = output if count == len(of) else some_rows(output, slice(start, start + count), len(of), original)
            verdicts = self._verdicts(part, original, count).to(device).float()
            for leaf in filter(_holds_floats, leaves(part)):
                verdicts = verdicts.masked_fill(as_tensor(leaf, "the output").isnan().any().to(device), torch.nan)
            labels.append(verdicts)
            start += count
        return torch.cat(labels)

    def _verdicts(self, outputs: Any, original: Any, count: int) -> Tensor:
        try:
            verdicts = as_tensor(self.decision(outputs, original), "the result of `fooled`")
        except (InputError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"`fooled` failed with {type(error).__name__}: {error}\nIt is called with the model's outputs for "
                f"{count} rows, {outline(outputs)}, and with its output for their original, {outline(original)}."
            ) from error
        if verdicts.ndim == 0 and count == 1:  # Either one answer for all rows, or a squeezed one for this row.
            return self._verdicts(some_rows(outputs, [0, 0], 1, original), original, 2)[:1]
        if verdicts.dtype != torch.bool or verdicts.shape not in ((count,), (count, 1)):
            raise InputError(
                f"`fooled` returned {verdicts.dtype} of shape {tuple(verdicts.shape)} for {count} rows. It must return "
                f"one boolean for each row, of shape ({count},): compare with a threshold, and reduce with any(1)."
            )
        return verdicts.flatten()


def _holds_floats(leaf: Any) -> bool:
    if isinstance(leaf, Tensor):
        return leaf.is_floating_point()
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f"
