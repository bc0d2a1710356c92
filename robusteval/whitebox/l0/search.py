"""The fewest pixels that fool a model. Gradients alone flatter a model in L0, so a search by scores follows."""

from __future__ import annotations

import torch
from torch import Tensor

from robusteval.engine.accelerate import accelerated
from robusteval.engine.batch import PlacedBatch
from robusteval.errors import InputError
from robusteval.notes import inform
from robusteval.whitebox.gradients import NoGradientError
from robusteval.whitebox.l0.best import Best
from robusteval.whitebox.l0.by_gradients import descend, foretells_scores, take_the_steepest
from robusteval.whitebox.l0.by_scores import probe_values, relocate

LEAST_RIVALS = 9
"""Ranking the pixels for a class costs one gradient, so all of ten classes get it."""


def fewest_pixels(batch: PlacedBatch, group: list[int], steps: int, classes: int, restarts: int, enough: int) -> Tensor:
    """The perturbations of these images; zero where none was found. With `classes` 0, only the starts are refined."""
    best = _best(batch, group, enough)
    rows, rivals = best.unfinished(), best.rivals(max(classes, LEAST_RIVALS))
    if batch.given.starts is not None:
        best.ask(rows, batch.given.starts[group].to(best.originals).where(best.open, best.originals))
    try:
        misled = rows[~foretells_scores(best, rows, rivals[:, 0])]
        _follow_gradients(best, rivals if classes else rivals[:, :0], steps)
    except NoGradientError:
        inform("no-gradient", "The model gives no gradient, so the L0 reference rests on its scores alone.")
        misled = rows
    generator = torch.Generator()
    if classes:
        probe_values(best, misled, rivals, generator.manual_seed(batch.settings.seed % 2**63))
    # Two rounds for each pixel propose about every colour in every place.
    rounds = min(steps * (1 + restarts) // 2, 2 * best.originals[0, 0].numel())
    relocate(best, rounds, generator.manual_seed(batch.settings.seed % 2**63))
    return best.examples - best.originals


def _best(batch: PlacedBatch, group: list[int], enough: int) -> Best:
    oracle, originals, masks = batch.oracle, batch.originals[group], batch.given.masks
    if oracle.facts.service:
        raise InputError("The reference would send a service thousands of uncounted queries. Use `sparse-evo`.")
    mode = "off" if oracle.is_randomised else batch.settings.accelerate
    searched = accelerated(oracle.model, mode, originals[:2].to(oracle.dtype))
    wanted = torch.tensor([(batch.targets or batch.labels)[at] for at in group], device=originals.device)
    masks = None if masks is None else masks[group]
    return Best(oracle, searched, originals, wanted, masks, targeted=batch.targeted, enough=enough)


def _follow_gradients(best: Best, rivals: Tensor, steps: int) -> None:
    for rival in rivals.T:
        if len(rows := best.unfinished()):
            take_the_steepest(best, rows, best.slopes(rows, best.originals[rows], rival[rows]))
    descend(best, steps)
