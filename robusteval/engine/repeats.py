"""Examples for a randomised model. One answer may be luck, so an example must fool it in most of many queries."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from robusteval.attacks.base import Task
from robusteval.engine.ledger import Check, Ledger
from robusteval.notes import RandomisedWarning as RandomisedWarning
from robusteval.notes import warn

T = TypeVar("T")
Asking = Generator[Check, Any, T]

# Wald's sequential test of "fools it 85 % of the time" against "half of the time", which passes 1 time in 200.
FOR, AGAINST = math.log(0.85 / 0.5), math.log(0.15 / 0.5)
ACCEPTED, REJECTED = math.log(200), -2.0
SCALES = (1.0, 1.1, 1.3, 1.7, 2.5, 4.0, 8.0, 30.0)
FINEST = 1.02
MEASURED_OVER = 64
REPEATED = (
    "The model gives different answers for the same image. An example counts only if it fools the model in most of "
    "many charged queries. Random answers also mislead the search, so closer examples are likely to exist."
)


@dataclass
class Tally:
    image: Tensor
    scale: float
    asked: int = 0
    fooled: int = 0
    label: int = -1


def kept_for_repeats(budget: int) -> int:
    return min(240, max(budget // 5, min(60, budget // 2)))


def confirm_by_repeats(task: Task, ledger: Ledger, example: Tensor, *, may_move: bool) -> Asking[None]:
    """Lengthen `example` until it passes. Each repeat is a call of its own: a model may draw once for a whole batch."""
    passed: list[Tally] = []
    for base in (example, ledger.first) if may_move else (example,):
        if base is not None and not passed:
            passed = yield from _passing(task, ledger, base, SCALES if may_move else SCALES[:1])
    for tally in reversed(passed):
        while tally.asked < MEASURED_OVER and task.remaining > 0:
            yield from _ask(ledger, tally)
        if 2 * tally.fooled > tally.asked:
            ledger.example, ledger.example_label = tally.image, tally.label
            ledger.repeats, ledger.fooled_share = tally.asked, 100 * tally.fooled / tally.asked
            return


def _passing(task: Task, ledger: Ledger, base: Tensor, scales: tuple[float, ...]) -> Asking[list[Tally]]:
    """The lengthened examples that pass the test, the closest last."""

    def at(scale: float) -> Tally:
        return Tally(task.valid(base + (scale - 1) * (base - task.image)), scale)

    failed = scales[0]
    for scale in scales:
        if (yield from _passes(ledger, tally := at(scale), lambda: task.remaining > 0)):
            break
        failed = scale
    else:
        return []
    passed, spare = [tally], min(MEASURED_OVER, task.remaining) // 2
    while passed[-1].scale > FINEST * failed and task.remaining > spare:
        middle = at(math.sqrt(failed * passed[-1].scale))
        if (yield from _passes(ledger, middle, lambda: task.remaining > spare)):
            passed.append(middle)
        else:
            failed = middle.scale
    return passed


def _passes(ledger: Ledger, tally: Tally, may_ask: Callable[[], bool]) -> Asking[bool]:
    evidence = 0.0
    while REJECTED < evidence < ACCEPTED and may_ask():
        evidence += FOR if (yield from _ask(ledger, tally)) else AGAINST
    return evidence >= ACCEPTED


def _ask(ledger: Ledger, tally: Tally) -> Asking[bool]:
    fools = bool((yield Check(tally.image, free=ledger.free < 2)))
    if tally.asked and tally.fooled == (0 if fools else tally.asked):
        warn("randomised", REPEATED)
    tally.asked, tally.fooled = tally.asked + 1, tally.fooled + fools
    tally.label = ledger.example_label if fools else tally.label
    return fools


def warn_of_luck() -> None:
    warn(
        "randomised",
        "The model gave different answers for the same image, so an example may have fooled it by luck. "
        "Give load_model(model, randomised=True), or --model.randomised true, to confirm each by repeated queries.",
    )
