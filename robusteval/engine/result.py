"""What an attack returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from robusteval.core.pixels import lengths, unattacked_share
from robusteval.notes import Note

FOUND = "found"
MISCLASSIFIED = "misclassified"
IS_TARGET = "is-target"
NO_TARGET_IMAGE = "no-target-image"
NOT_FOUND = "not-found"
UNCONFIRMED = "unconfirmed"
NOT_ATTACKED = (MISCLASSIFIED, IS_TARGET)


@dataclass(frozen=True, eq=False)
class AttackResult:
    """One entry per image, in the order given. Tensors are on the images' device."""

    adversarial: Tensor
    """Like the images; the original where nothing was found."""
    found: Tensor
    """There is an adversarial example, and the untouched model confirmed it."""
    attacked: Tensor
    """False for an image that the model already gets wrong, or that belongs to the fixed target class."""
    status: list[str]
    reason: list[str]
    """Why there is no example; empty where there is one."""
    labels: Tensor
    predictions: Tensor
    """The model's class for the original."""
    targets: Tensor | None
    adversarial_labels: Tensor
    """The model's class for the example; -1 without one, and -2 for an abstention that counts as a success."""
    queries: Tensor
    """Charged queries."""
    free_queries: Tensor
    """The clean prediction and the confirmation: at most two rows."""
    first_success: Tensor
    """Queries up to the first adversarial answer; 0 if there was none."""
    norm: str
    l2: Tensor
    """Infinite without an example, like `linf` and `l0`."""
    linf: Tensor
    l0: Tensor
    """Changed pixel locations."""
    pp: Tensor
    """Percentage of channel entries left exactly unchanged; 100 without an example."""
    pp_pixel: Tensor
    dense_distance: Tensor
    """The distance before the last, sparsifying stage; NaN for attacks without one, like `dense_pp`."""
    dense_pp: Tensor
    curve: Tensor
    """(N, T): the closest adversarial image seen after `curve_queries[t]` queries, be it dense or unrounded."""
    curve_queries: Tensor
    abstentions: Tensor | None = None
    """Queries that the model answered with "I don't know"."""
    repeats: Tensor | None = None
    """How often a randomised model was asked about the example; 0 for other models."""
    fooled_share: Tensor | None = None
    """The percentage of those repeats that fooled it; NaN without any."""
    search: list[str] | None = None
    """Which of `auto`'s searches found the example; empty for other attacks, and without an example."""
    classes: int | None = None
    """How many the model has, where its answers show that."""
    notes: tuple[Note, ...] = ()
    closest: Tensor = field(default_factory=lambda: torch.zeros(0))
    """The closest confirmed example, as floats. A sparse attack's `adversarial` can be a little farther."""
    closest_distance: Tensor = field(default_factory=lambda: torch.zeros(0))
    """Its distance in the attack's norm, which says how robust the model is. Infinite without an example."""
    answers: list[tuple[str, str]] | None = None
    """For a model with `fooled`: its answers for the original and for the example, in a few words."""
    guide: list[str] | None = None
    """The guide that led to the example, with the style of its gradients in brackets; empty if none did."""

    @property
    def distance(self) -> Tensor:
        """The distance in the attack's own norm."""
        return getattr(self, self.norm)


@dataclass
class Outcome:
    """One image's part of a result, before it is measured."""

    status: str
    reason: str = ""
    example: Tensor | None = None
    example_label: int = -1
    queries: int = 0
    free_queries: int = 1
    first_success: int = 0
    abstentions: int = 0
    repeats: int = 0
    fooled_share: float = math.nan
    search: str = ""
    dense: Tensor | None = None
    closest: Tensor | None = None
    curve: list[float] = field(default_factory=list)
    guide: str = ""


def measure(originals: Tensor, examples: Tensor, found: Tensor) -> dict[str, Tensor]:
    """The five figures of each example, as they are recorded and as `verify` recounts them."""
    delta = examples - originals
    figures = {norm: lengths(delta, norm).masked_fill(~found, math.inf) for norm in ("l2", "linf", "l0")}
    return figures | {"pp": unattacked_share(delta), "pp_pixel": unattacked_share(delta, by_pixel=True)}


def measure_outcomes(outcomes: list[Outcome], originals: Tensor, norm: str, marks: list[int]) -> dict[str, Any]:
    """The fields of an `AttackResult` that follow from the outcomes."""

    def column(values: list[Any], dtype: torch.dtype) -> Tensor:
        return torch.tensor(values, dtype=dtype, device=originals.device)

    def stacked(images: list[Tensor | None]) -> Tensor:
        stack = originals.clone()
        for position, image in enumerate(images):
            if image is not None:
                stack[position] = image
        return stack

    examples = stacked([outcome.example for outcome in outcomes])
    found = column([outcome.status == FOUND for outcome in outcomes], torch.bool)
    dense = stacked([outcome.dense for outcome in outcomes]).sub_(originals)
    no_dense = column([outcome.dense is None for outcome in outcomes], torch.bool)
    closest = examples
    if any(outcome.closest is not None for outcome in outcomes):
        closest = stacked([outcome.example if outcome.closest is None else outcome.closest for outcome in outcomes])
    curves = [outcome.curve or [math.inf] * len(marks) for outcome in outcomes]
    return measure(originals, examples, found) | {
        "adversarial": examples,
        "closest": closest,
        "closest_distance": lengths(closest - originals, norm).masked_fill(~found, math.inf),
        "found": found,
        "attacked": column([outcome.status not in NOT_ATTACKED for outcome in outcomes], torch.bool),
        "status": [outcome.status for outcome in outcomes],
        "search": [outcome.search for outcome in outcomes],
        "guide": [outcome.guide for outcome in outcomes],
        "reason": [outcome.reason for outcome in outcomes],
        "adversarial_labels": column([outcome.example_label for outcome in outcomes], torch.long),
        "queries": column([outcome.queries for outcome in outcomes], torch.long),
        "free_queries": column([outcome.free_queries for outcome in outcomes], torch.long),
        "first_success": column([outcome.first_success for outcome in outcomes], torch.long),
        "abstentions": column([outcome.abstentions for outcome in outcomes], torch.long),
        "repeats": column([outcome.repeats for outcome in outcomes], torch.long),
        "fooled_share": column([outcome.fooled_share for outcome in outcomes], torch.float32),
        "dense_distance": lengths(dense, norm).masked_fill(no_dense, math.nan),
        "dense_pp": unattacked_share(dense).masked_fill(no_dense, math.nan),
        "curve": column(curves, torch.float32).view(len(outcomes), len(marks)),
        "curve_queries": column(marks, torch.long),
    }
