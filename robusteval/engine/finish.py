"""From an attack's search to a confirmed example: round it to 8 bits, ask again, and step back if that fails."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any

import torch
from torch import Tensor

from robusteval.attacks.base import Attack, Task
from robusteval.attacks.steps.asking import ask, distance_of, round_example, within
from robusteval.core.pixels import LEVELS, round_to_levels
from robusteval.engine.ledger import Check as Check
from robusteval.engine.ledger import Ledger
from robusteval.engine.repeats import confirm_by_repeats, kept_for_repeats, warn_of_luck

# Logits move by about 1e-5 with the batch size. This much more distance keeps a float example clear of that.
FLOAT_MARGIN = 1 + 4e-6
STEPS_BACK = (1.002, 1.02, 1.08, 1.25, 1.6, 2.5)
RECHECKS = 3
LEAST_GAIN, WORTH_ROUNDING = 1e-4, 0.97


Requests = Generator[Any, Any, None]


def attack_and_confirm(
    attack: Attack, task: Task, ledger: Ledger, *, randomised: bool = False, margin: float | None = None
) -> Requests:
    """Everything that is asked about one image. It leaves the confirmed example, if any, in `ledger.example`."""
    for_rechecks = 0 if attack.fixed_epsilon else min(16, task.budget // 25)
    for_rechecks = kept_for_repeats(task.budget) if randomised else for_rechecks
    needs_rounding = task.eight_bit and not task.rounded_queries and not attack.rounds_itself
    for_rounding = min(14, task.budget // 5) if needs_rounding else 0
    yield from within(task, task.budget - for_rechecks - for_rounding, attack.search(task))
    if task.best is None:
        return
    is_named = task.result is not None
    example = task.best if task.result is None else task.confined(task.result).clamp(0, 1)
    if task.rounded_queries:
        example = round_to_levels(example)
    elif task.eight_bit:
        example = yield from _rounded(task, ledger, example, task.budget - for_rechecks)
    elif (
        task.remaining and not attack.fixed_epsilon and (yield from ask(safer := _scaled(task, example, FLOAT_MARGIN)))
    ):
        example = safer
    if task.limit < math.inf and task.distance(example) > task.limit:
        return
    if margin and not attack.fixed_epsilon:
        example = _with_margin(task, example, margin)
    if randomised:
        yield from confirm_by_repeats(task, ledger, example, may_move=not attack.fixed_epsilon)
    elif (yield Check(example, free=True)):
        ledger.example = example
        if not attack.fixed_epsilon:
            returned = yield from distance_of(task, example)
            yield from _confirm_closest(task, ledger, returned, may_round=is_named and needs_rounding)
    elif not attack.fixed_epsilon:
        yield from _step_back(task, ledger, example)


def _confirm_closest(task: Task, ledger: Ledger, returned: float, *, may_round: bool) -> Requests:
    """A sparse attack passes closer images on its way. The queries that rechecks did not need confirm the closest."""
    if task.best is None or task.best_distance >= returned * (1 - LEAST_GAIN) or task.remaining <= 0:
        return
    closest: Tensor | None = task.valid(task.best) if task.rounded_queries else _scaled(task, task.best, FLOAT_MARGIN)
    if task.eight_bit and not task.rounded_queries:
        if may_round and task.best_distance < WORTH_ROUNDING * min(returned, ledger.best_rounded_distance):
            yield from within(task, task.budget - 1, round_example(task, task.best))
        closest = ledger.best_rounded
    if closest is not None and (yield from distance_of(task, closest)) < returned * (1 - LEAST_GAIN):
        label = ledger.example_label
        if (yield Check(closest)):
            ledger.closest = closest
        ledger.example_label = label


def _rounded(task: Task, ledger: Ledger, example: Tensor, limit: int) -> Generator[Any, Any, Tensor]:
    if torch.equal(round_to_levels(example), example):
        return example
    named, task.result = task.result is not None, None
    yield from within(task, limit, round_example(task, example))
    for choice in (task.result if named else None, ledger.best_rounded):
        if choice is not None:
            return choice
    return round_to_levels(example)  # No query was left to round with, so the confirmation decides.


def _step_back(task: Task, ledger: Ledger, example: Tensor) -> Requests:
    """The model changed its mind, so look a little farther out, and trust only repeated answers."""
    retries = [_scaled(task, example, scale) for scale in STEPS_BACK]
    for retry in (*retries, task.best, ledger.first):
        if retry is None or torch.equal(retry := task.valid(retry), example):
            continue
        example = retry
        for agreed in range(RECHECKS):
            if task.remaining <= 0:
                return
            if not (yield Check(example)):
                if agreed:
                    warn_of_luck()
                break
        else:
            ledger.example = example
            return


def _with_margin(task: Task, example: Tensor, margin: float) -> Tensor:
    """The change, longer by the share `margin` in L2. Scaling would be rounded away, so 8-bit entries get a level."""
    if not task.eight_bit:
        return _scaled(task, example, 1 + margin)
    levels = ((example - task.image) * LEVELS).round().flatten()
    steps = ((round_to_levels(example + levels.sign().view_as(example) / LEVELS) - example) * LEVELS).round().flatten()
    # In L∞ the small entries grow first, as they cost nothing.
    order = levels.abs().argsort(descending=task.norm != "linf", stable=True)
    gains = ((levels + steps).square() - levels.square())[order]
    wanted = levels.square().sum() * ((1 + margin) ** 2 - 1)
    taken = torch.zeros_like(steps).scatter(0, order, (gains.cumsum(0) - gains < wanted).to(steps))
    return round_to_levels(example + (steps * taken).view_as(example) / LEVELS)


def _scaled(task: Task, example: Tensor, scale: float) -> Tensor:
    return task.valid(torch.add(example, example - task.image, alpha=scale - 1))
