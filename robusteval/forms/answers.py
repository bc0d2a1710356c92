"""A model's answers in one form, out of what classifiers really return."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from robusteval.errors import InputError
from robusteval.forms.images import as_tensor

Model = Callable[[Tensor], Any]

_KEYS = ("logits", "out", "output", "scores", "probs", "probabilities", "predictions", "preds", "labels", "label")


def scores_or_labels(output: Any, rows: int) -> Tensor:
    """(N, K) scores or (N,) labels, out of a tensor, array, list, tuple, dict or Hugging Face output."""
    if hasattr(output, "logits"):
        output = output.logits
    elif isinstance(output, Mapping):
        keys = [key for key in _KEYS if key in output] or list(output)
        if keys[0] not in _KEYS and len(keys) > 1:
            raise InputError(f"The model returned a dict with keys {keys}. Put the class scores under 'logits'.")
        output = output[keys[0]]
    elif isinstance(output, (tuple, list)) and output and _is_batch(output[0], rows, isinstance(output, tuple)):
        output = output[0]
    values = as_tensor(output, "the model's output")
    if rows == 1 and values.ndim < 2 and values.shape != (1,):  # The model squeezed its batch axis away.
        values = values[None]
    while values.ndim > 2 and values.shape[-1] == 1:
        values = values[..., 0]
    if values.ndim not in (1, 2) or len(values) != rows:
        raise InputError(
            f"The model returned shape {tuple(values.shape)} for {rows} images; "
            f"it must return ({rows}, classes) scores or ({rows},) labels."
        )
    if values.ndim == 2 and values.shape[1] == 1:
        if values.is_floating_point():
            raise one_score_error()
        values = values[:, 0]
    return values


def _is_batch(first: Any, rows: int, is_tuple: bool) -> bool:
    shape: Any = getattr(first, "shape", ())
    return len(shape) > (0 if is_tuple else 1) and shape[0] == rows


def one_score_error() -> InputError:
    return InputError(
        "The model returns one score per image, which could be a logit or a probability. Return two columns "
        "(torch.cat([-z, z], 1) for a logit, torch.cat([1 - p, p], 1) for a probability), or integer labels."
    )


def predicted_labels(values: Tensor) -> Tensor:
    """The labels as float32, NaN where the output held NaN: argmax alone would call a broken model fooled."""
    if values.ndim == 1:
        return values.float()
    if not values.is_floating_point():
        return values.long().argmax(1).float()
    top, labels = values.max(1)
    return labels.float().masked_fill_(torch.isnan(top), torch.nan)
