"""Auto: several searches share one budget, and each hands its best example to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.families.relay import Relay
from robusteval.attacks.guided_drift import DEFAULT_GUIDE, OWN_PARENT, GuidedDrift, is_guessed
from robusteval.attacks.pointwise import Pointwise
from robusteval.attacks.sparse_drift import SparseDrift
from robusteval.attacks.sparse_evo import SparseEvo
from robusteval.attacks.steps.asking import ask
from robusteval.attacks.steps.corners import race_at, walk_corners
from robusteval.attacks.ttba import Ttba
from robusteval.core.pixels import is_large

RESERVE = 0.04
"""Of the budget: what drift leaves to the search after it."""
LEAST_QUERIES = 60
"""With fewer, a search cannot get past its start."""
QUERIES_PER_ENTRY, MOST_DRIFTS = 5, 3
"""By then drift has found its class's nearest point, and a fresh start may find a nearer class."""
STARTED, TRIALS = 0.06, ((0.22, 0.85), (0.5, 0.95))
"""In L∞, blind drift goes on only if, by each share of the budget, its distance is that share of the one before.

The second trial is held only while ε is not reached."""
RACE, IN_REACH = 0.75, 1.3
"""An image within this many ε gets that share of what is left for the question alone."""


@dataclass(frozen=True, kw_only=True)
class Auto(Attack):
    """The one to use if you do not want to choose. Given ε, it settles that question first."""

    name = "auto"
    citation = "robusteval's own; docs/auto.md"
    norms = ("l2", "linf", "l0")
    sparse = True
    rounds_itself = True
    network_options = ("guide",)

    guide: Any = option(
        OWN_PARENT, f"As for guided-drift, or null. Default: the model's public parent, and {DEFAULT_GUIDE} past 64×64."
    )
    stop_early: bool = option(False, "Stop at the first example within ε. The run then has no median distance.")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "fixed_epsilon", self.stop_early)

    @property
    def full_revision(self) -> int:
        return self.revision + sum(kind.revision - 1 for kind in (SparseDrift, GuidedDrift, Ttba, SparseEvo, Pointwise))

    def networks(self, shape: tuple[int, ...] | None) -> dict[str, Any]:
        if not is_guessed(self.guide):
            return super().networks(shape)
        return {"guide": DEFAULT_GUIDE} if self.guide != OWN_PARENT or (shape and is_large(shape)) else {}

    def search(self, task: Task) -> Steps[None]:
        relay, guide = Relay(task, self.stop_early), self.networks(tuple(task.image.shape)).get("guide")
        drift = SparseDrift() if guide is None else GuidedDrift(guide=guide)
        if task.norm == "l0":
            yield from _in_l0(task, relay)
        elif task.norm == "l2":
            yield from _in_l2(task, relay, drift)
        else:
            yield from _in_linf(task, relay, drift)


def takes_guides(attack: Attack) -> bool:
    """Its option `guide` may hold `Guide` objects. A user's attack with such an option gets plain networks."""
    return isinstance(attack, (GuidedDrift, Auto))


def _in_l2(task: Task, relay: Relay, drift: Attack) -> Steps[None]:
    drifts = max(1, min(MOST_DRIFTS, task.budget // (QUERIES_PER_ENTRY * task.size)))
    queries = (task.remaining - _reserve(task)) // drifts
    for number in range(drifts):
        yield from relay.run(drift.label, drift.search, queries, afresh=number > 0)
        yield from relay.try_normal(drift.label)
    if task.remaining >= LEAST_QUERIES / 2:
        yield from relay.run(Ttba.name, Ttba().search, task.remaining, dense=True)


def _in_linf(task: Task, relay: Relay, drift: Attack) -> Steps[None]:
    # A guided start, or an earlier example, leaves less to gain.
    trial = _Trials(task, relay) if isinstance(drift, SparseDrift) and task.start is None else None
    yield from relay.run(drift.label, drift.search, task.remaining - _reserve(task), dropped=trial)
    yield from relay.try_normal(drift.label)
    if (
        (radius := relay.open_radius())
        and task.best_distance <= IN_REACH * radius
        and task.remaining >= 8 * LEAST_QUERIES
    ):
        yield from relay.run(
            "corner-race",
            lambda task: race_at(task, radius),
            int(RACE * task.remaining),
            dense=True,
            to_epsilon=True,
        )
    if task.remaining >= LEAST_QUERIES / 2:
        yield from relay.run("corner-walk", lambda task: walk_corners(task, 0.3), task.remaining, dense=True)


class _Trials:
    """One query says whether drift pays: do the signs of its normal work well inside an earlier radius?"""

    def __init__(self, task: Task, relay: Relay) -> None:
        self._task, self._relay, self._before, self._held = task, relay, math.inf, 0

    def __call__(self) -> Steps[bool]:
        task = self._task
        if task.spent <= STARTED * task.budget or math.isinf(self._before):
            self._before = task.best_distance
        if self._held == len(TRIALS) or task.normal is None:
            return False
        share, gain = TRIALS[self._held]
        if task.spent < share * max(task.budget, 16 * LEAST_QUERIES, 1.5 * task.size):  # It learns by the entry.
            return False
        self._held, radius = self._held + 1, gain * self._before
        needless = self._held > 1 and task.best_distance <= (self._relay.open_radius() or math.inf)
        pays = needless or task.best_distance <= radius or (yield from ask(task.image + radius * task.normal.sign()))
        self._before = task.best_distance
        return not pays


def _in_l0(task: Task, relay: Relay) -> Steps[None]:
    yield from relay.run(SparseEvo.name, SparseEvo().search, task.remaining - _reserve(task))
    yield from relay.run(Pointwise.name, Pointwise().search, task.remaining)


def _reserve(task: Task) -> int:
    reserve = int(RESERVE * task.budget)
    return reserve if reserve >= LEAST_QUERIES else min(1, task.budget // LEAST_QUERIES)
