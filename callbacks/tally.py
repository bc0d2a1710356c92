"""What an epoch's examples were worth."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.core.pixels import lengths, unattacked_share
from robusteval.engine.oracle import Oracle
from robusteval.harness.ranks import gather

from .example_makers import Made, Order, noise_like

# Each logged figure is a sum over the epoch, divided by a count.
_AVERAGES = {
    "adv_fooled": ("fooled", "judged_examples"),
    "adv_l2": ("l2", "perturbed"),
    "adv_l0": ("l0", "perturbed"),
    "adv_pp": ("pp", "perturbed"),
    "adv_queries": ("queries", "chosen"),
    "adv_loss": ("loss", "judged_examples"),
    "adv_clean_loss": ("clean_loss", "judged"),
}
MOST_COMPARED = 512
"""Examples of an epoch that are set against noise, in each process."""
LEAST_COMPARED = 8
JUDGED_EVERY = 4
"""After those, only one batch in so many is shown to the model again, and it counts for the others."""


class Tally:
    def __init__(self) -> None:
        self._sums: Counter[str] = Counter()

    def add(self, order: Order, made: Made) -> None:
        perturbed, is_early = made.delta.flatten(1).ne(0).any(1), self._sums["compared"] < MOST_COMPARED
        sizes = {"l2": lengths(made.delta, "l2").sum(), "pp": unattacked_share(made.delta)[perturbed].sum()}
        sizes |= {"l0": lengths(made.delta, "l0").sum()} if order.norm == "l0" else {}
        self._count(
            sizes | {"batches": 1, "chosen": len(perturbed), "queries": made.queries, "perturbed": perturbed.sum()}
        )
        if is_early or self._sums["batches"] % JUDGED_EVERY == 0:
            self._count(_judged(order, made, perturbed, with_noise=is_early), 1 if is_early else JUDGED_EVERY)

    def _count(self, sums: dict[str, Any], weight: int = 1) -> None:
        self._sums.update({name: weight * float(value) for name, value in sums.items()})

    def close_epoch(self) -> tuple[dict[str, float], bool]:
        """The figures of all processes, and whether the examples did no better than noise."""
        sums: Counter[str] = Counter()
        for part in gather(dict(self._sums)):
            sums.update(part)
        self._sums.clear()
        averages = _AVERAGES | {"adv_beats_noise": ("wins", "compared")}
        figures = {
            key: sums[total] / sums[count] for key, (total, count) in averages.items() if total in sums and sums[count]
        }
        if "adv_beats_noise" in figures:
            figures["adv_beats_noise"] *= 100
        # Noise would win half of the pairs, give or take half the root of their number.
        compared = sums["compared"]
        like_noise = sums["lead"] < 0 or sums["wins"] <= compared / 2 + math.sqrt(compared)
        return figures, compared >= LEAST_COMPARED and like_noise


def _judged(order: Order, made: Made, perturbed: Tensor, *, with_noise: bool) -> dict[str, Any]:
    images, delta = made.images, made.delta
    changes = [torch.zeros_like(delta), delta]
    if with_noise:
        changes.append(noise_like(made, order))
    oracle = Oracle(order.model, images)
    with oracle.ready():
        clean, attacked, *noisy = (oracle.scores(images + change) for change in changes)
    labels = torch.tensor(order.labels, device=clean.device)
    sums: dict[str, Any] = {
        "judged": len(delta),
        "judged_examples": perturbed.sum(),
        "fooled": 100 * _wrong(attacked, labels)[perturbed].sum(),
    }
    if clean.ndim == 2:
        sums["clean_loss"] = F.cross_entropy(clean.float(), labels, reduction="sum")
        sums["loss"] = F.cross_entropy(attacked.float(), labels, reduction="none")[perturbed].sum()
    if noisy:
        right = ~_wrong(clean, labels)  # The others are not attacked.
        sums["compared"] = right.sum()
        harm, noise_harm = _harm(attacked, labels)[right], _harm(noisy[0], labels)[right]
        sums["wins"] = (harm > noise_harm).sum()
        sums["lead"] = (F.softplus(harm) - F.softplus(noise_harm)).sum()
    return sums


def _wrong(scores: Tensor, labels: Tensor) -> Tensor:
    return (scores.argmax(1) if scores.ndim == 2 else scores) != labels


def _harm(scores: Tensor, labels: Tensor) -> Tensor:
    """Its softplus is the loss, but it does not round to 0 where the model is sure."""
    if scores.ndim == 1:
        return _wrong(scores, labels).float()
    scores = scores.float() - scores.float().gather(1, labels[:, None])
    return scores.scatter(1, labels[:, None], -math.inf).logsumexp(1)
