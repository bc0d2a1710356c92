"""The white-box reference: a minimum-norm gradient attack, as an estimate of the true distance."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from robusteval.engine.batch import PlacedBatch
from robusteval.engine.chunks import default_rows
from robusteval.engine.oracle import Oracle
from robusteval.engine.result import FOUND, NOT_FOUND, AttackResult, Outcome
from robusteval.engine.run import checked_call
from robusteval.forms.answers import ABSTAINED, Model
from robusteval.forms.batch import Batch
from robusteval.perturbations import movable, scaled_to
from robusteval.pixels import lengths, unit
from robusteval.settings import WHITE_BOX, Settings
from robusteval.whitebox.gradients import input_gradient

STEPS, CLASSES = 100, 4
MARGINS = (1.0001, 1.001, 1.01, 1.1)
"""A perturbation grows by these until it is confirmed. The shorter it is, the more a float's error matters."""


def run_reference(
    model: Model,
    images: Any,
    labels: Any,
    norm: str = "l2",
    targets: Any = None,
    seed: int = 0,
    *,
    steps: int = STEPS,
    classes: int = CLASSES,
    indices: Any = None,
    names: list[str] | None = None,
) -> AttackResult:
    """Descend towards each of the `classes` likeliest wrong classes for `steps` steps, and keep the closest example.

    The other arguments are those of `run_attack`. Examples are floats, and no queries are counted.
    """
    options = {"steps": steps, "classes": classes}
    return reference_batch(model, *checked_call(locals() | {"attack": WHITE_BOX, "attack_options": options}))


def reference_batch(model: Model, given: Batch, settings: Settings) -> AttackResult:
    """Beside a hard-label attack, the reference runs with its default options."""
    options = {"steps": STEPS, "classes": CLASSES} | ({} if settings.method else settings.attack_options)
    batch = PlacedBatch(model, given, dataclasses.replace(settings, quantize="off"))
    oracle = batch.oracle
    rows = default_rows(batch.originals.shape[1:].numel(), oracle.device)
    with oracle.ready():
        outcomes = batch.classify(rows)
        open_positions = [at for at in range(len(batch.labels)) if at not in outcomes]
        for start in range(0, len(open_positions), rows):
            group = open_positions[start : start + rows]
            originals, true = batch.originals[group], [batch.labels[at] for at in group]
            wanted = None if batch.targets is None else [batch.targets[at] for at in group]
            deltas = _closest(oracle, originals, true, wanted, settings.norm, **options)
            outcomes |= {at: _confirmed(batch, at, delta) for at, delta in zip(group, deltas, strict=True)}
        return batch.result(outcomes, [])


def _confirmed(batch: PlacedBatch, at: int, delta: Tensor) -> Outcome:
    for margin in MARGINS:
        example = (batch.originals[at] + margin * delta).clamp(0, 1)
        (label,) = batch.oracle.predict(example[None], [batch.names[at]], 1)
        if label == batch.target(at) if batch.targeted else label not in (batch.labels[at], ABSTAINED):
            return Outcome(FOUND, example=example, example_label=label, free_queries=2)
    return Outcome(NOT_FOUND, f"The gradients led to no example for image {batch.names[at]}.")


def _closest(
    oracle: Oracle, originals: Tensor, labels: list[int], targets: list[int] | None, norm: str, steps: int, classes: int
) -> Tensor:
    with torch.inference_mode(False):  # Autograd keeps these indices.
        true = torch.tensor(labels, device=originals.device)[:, None]
        scores, _ = input_gradient(oracle, originals, lambda scores: scores)
        if targets is None:
            ranked = scores.scatter(1, true, -math.inf).topk(min(classes, scores.shape[1] - 1)).indices
        else:
            ranked = torch.tensor(targets, device=originals.device)[:, None]
        rivals = ranked.split(1, dim=1)
    best, best_distance = torch.zeros_like(originals), originals.new_full((len(originals),), math.inf)
    for rival in rivals:

        def lead(scores: Tensor, rival: Tensor = rival) -> Tensor:
            other = scores.gather(1, true) if targets is None else scores.scatter(1, rival, -math.inf).amax(1, True)
            return (scores.gather(1, rival) - other)[:, 0].float()

        delta, radius = torch.zeros_like(originals), None
        for step in range(steps):
            scores, gradient = input_gradient(oracle, originals + delta, lead)
            fooled = scores.argmax(1) != true[:, 0] if targets is None else scores.argmax(1) == rival[:, 0]
            distance = lengths(delta, norm)
            closer = fooled & (distance < best_distance)
            best[closer], best_distance[closer] = delta[closer], distance[closer]
            fade = (1 + math.cos(math.pi * step / steps)) / 2
            gradient = movable(gradient, originals)
            if radius is None:  # Where a linear model would cross; a flat gradient must not send it far away.
                slope = lengths(gradient, "l2") if norm == "l2" else gradient.abs().sum((1, 2, 3))
                farthest = 0.1 * math.sqrt(originals[0].numel()) if norm == "l2" else 0.2
                radius = (lead(scores).abs() / slope.clamp_min(1e-12)).clamp(1e-4, farthest)
            else:
                radius = radius * (1.002 + 0.12 * fade) ** (1 - 2 * fooled.float())
            direction = unit(gradient) if norm == "l2" else gradient.sign()
            stride = radius * (1.0 if step == 0 else 0.02 + 0.6 * fade)
            delta = delta + stride.view(-1, 1, 1, 1) * direction
            edge = radius.view(-1, 1, 1, 1)
            delta = scaled_to(delta if norm == "l2" else delta.clamp(-edge, edge), originals, radius, norm)
    return best
