"""Sparse training examples of a fixed size, from gradients."""

from __future__ import annotations

import torch
from torch import Tensor

from robusteval.core.answers import Model
from robusteval.core.perturbations import largest_entries, movable, scaled_to
from robusteval.core.pixels import unit
from robusteval.engine.oracle import Oracle
from robusteval.whitebox.gradients import input_gradient, log_odds_against


def sparse_gradient_examples(
    model: Model,
    images: Tensor,
    labels: Tensor,
    epsilon: float,
    norm: str = "l2",
    *,
    keep: float = 0.15,
    steps: int = 7,
    starts: Tensor | None = None,
) -> Tensor:
    """Raise the loss for `steps` steps, changing at most the share `keep` of the entries, by ε in all."""
    oracle = Oracle(model, images)
    with torch.inference_mode(False):
        true = labels.to(images.device, torch.long, copy=True)
    # The dense memory lets an entry that was dropped come back.
    memory = delta = torch.zeros_like(images) if starts is None else starts - images
    with oracle.ready():
        for step in range(steps):
            _, gradient = input_gradient(oracle, images + delta, lambda scores: log_odds_against(scores, true))
            memory = unit(memory) + (1 - 0.6 * step / steps) * unit(movable(gradient, images))
            sparse = largest_entries(memory, keep)
            delta = scaled_to(sparse if norm == "l2" else sparse.sign(), images, epsilon, norm)
    return (images + delta).clamp(0, 1)
