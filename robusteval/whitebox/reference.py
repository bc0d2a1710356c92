"""The white-box reference: a minimum-norm gradient attack, as an estimate of the true distance."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.checks import check_count, norm_name
from robusteval.core.facts import ModelFacts
from robusteval.core.pixels import is_large
from robusteval.engine.batch import PlacedBatch, whole_test
from robusteval.engine.chunks import default_rows
from robusteval.engine.ledger import is_adversarial
from robusteval.engine.result import FOUND, NOT_FOUND, AttackResult, Outcome
from robusteval.errors import InputError
from robusteval.settings import WHITE_BOX, Settings
from robusteval.whitebox.descent import Descent
from robusteval.whitebox.l0.search import fewest_pixels

STEPS, CLASSES = 100, 4
RESTARTS, LARGE_IMAGE_RESTARTS, RESTART_CLASSES = 10, 2, 9
AGREEMENT = 0.002
"""A restart that ends this near to the best shows that the start does not matter, and is the image's last."""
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
    restarts: int | None = None,
    starts: Any = None,
    mask: Any = None,
    enough: int = 1,
) -> AttackResult:
    """Descend towards each of the `classes` likeliest wrong classes for `steps` steps, and keep the closest example.

    Then refine `starts`, and begin again from noise, up to `restarts` times: by default 10, or 2 past 64×64.
    In L0 it finds the fewest pixel locations, by gradients and then by scores alone, whose effort `restarts` sets.
    There an image is left once `enough` pixels fool it: that saves time if you only ask who survives so many.
    The other arguments are those of `run_attack`. Examples are floats, and no queries are counted.
    """
    options = {"steps": steps, "classes": classes} | ({} if restarts is None else {"restarts": restarts})
    chosen = {"attack": WHITE_BOX, "attack_options": options, "norm": norm, "seed": seed}
    given = {"indices": indices, "names": names, "starts": starts, "mask": mask}
    check_count(enough, "enough")
    if enough > 1 and norm_name(norm) != "l0":
        raise InputError("`enough` counts pixels. Give norm='l0', or leave it out.")
    return whole_test(partial(reference_batch, enough=enough), model, images, labels, targets, given, chosen)


def reference_batch(
    model: Model | ModelFacts, given: Batch, settings: Settings, *, only_starts: bool = False, enough: int = 1
) -> AttackResult:
    """Beside a hard-label attack, the reference runs with its default options."""
    restarts = LARGE_IMAGE_RESTARTS if is_large(given.images.shape) else RESTARTS
    options = {"steps": STEPS, "classes": CLASSES, "restarts": restarts} | (
        {} if settings.method else settings.attack_options
    )
    options |= {"classes": 0, "restarts": 0} if only_starts else {}
    batch = PlacedBatch(model, given, dataclasses.replace(settings, quantize="off"))
    oracle = batch.oracle
    rows = default_rows(batch.originals.shape[1:].numel(), oracle.device)
    search: Callable[..., Tensor] = partial(fewest_pixels, enough=enough) if settings.norm == "l0" else _closest
    with oracle.ready():
        outcomes = batch.classify(rows)
        open_positions = [at for at in range(len(batch.labels)) if at not in outcomes]
        for start in range(0, len(open_positions), rows):
            group = open_positions[start : start + rows]
            deltas = search(batch, group, **options)
            outcomes |= {at: _confirmed(batch, at, delta) for at, delta in zip(group, deltas, strict=True)}
        return batch.result(outcomes, [])


def _confirmed(batch: PlacedBatch, at: int, delta: Tensor) -> Outcome:
    for margin in (1.0, *MARGINS) if batch.settings.norm == "l0" else MARGINS:
        example = (batch.originals[at] + margin * delta).clamp(0, 1)
        (label,) = batch.oracle.predict(example[None], [batch.names[at]], 1)
        if is_adversarial(label, batch.labels[at], batch.target(at)):
            return Outcome(FOUND, example=example, example_label=label, free_queries=2)
    return Outcome(NOT_FOUND, f"The reference found no example for image {batch.names[at]}.")


def _closest(batch: PlacedBatch, group: list[int], steps: int, classes: int, restarts: int) -> Tensor:
    given, originals = batch.given, batch.originals[group]
    wanted = torch.tensor([(batch.targets or batch.labels)[at] for at in group], device=originals.device)
    masks = None if given.masks is None else given.masks[group]
    descent = Descent(batch.oracle, originals, wanted, batch.targeted, batch.settings.norm, masks)
    rows, ranked = torch.arange(len(group), device=originals.device), descent.rivals(max(classes, RESTART_CLASSES))
    for rivals in ranked.T[:classes]:
        descent.run(rows, rivals, steps)
    if given.starts is not None:
        deltas = given.starts[group].to(originals) - originals
        if len(moved := rows[deltas.flatten(1).abs().amax(1) > 1e-6]):
            descent.run(moved, descent.rivals(1, deltas)[moved, 0], steps, deltas[moved])
    noise = torch.Generator().manual_seed(batch.settings.seed % 2**63)
    for restart in range(restarts):
        before, rivals = descent.distance[rows], ranked[rows, restart // 2 % ranked.shape[1]]
        if restart % 2 == 0:
            rivals = descent.best_class[rows].where(before.isfinite(), rivals)
        reached = descent.run(rows, rivals, steps, descent.random_start(rows, noise), noise)
        if restart == 0 and not len(rows := rows[~((reached / before - 1).abs() < AGREEMENT)]):
            break
    return descent.best
