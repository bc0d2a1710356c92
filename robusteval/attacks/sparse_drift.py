"""Sparse drift: hover near the boundary with large probes, and stay sparse while searching."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.drift.atoms import Atoms
from robusteval.attacks.drift.belief import Belief
from robusteval.attacks.drift.pace import Pace
from robusteval.attacks.drift.search import default_probes, drift, finish, scale, start_weight
from robusteval.attacks.drift.shape import Shape
from robusteval.attacks.drift.starts import closest_start
from robusteval.attacks.drift.walker import Walker
from robusteval.attacks.steps.asking import length_of

KEPT, MOST_KEPT = 0.125, 0.22
"""At 28×28, and in larger images. That costs about 1 % of distance, and the finish then drops what more it can."""


@dataclass(frozen=True, kw_only=True)
class SparseDrift(Attack):
    """Large probes around a sparse perturbation give its direction and its radius at once."""

    name = "sparse-drift"
    citation = "robusteval's own; docs/sparse-drift.md"
    revision = 3
    norms = ("l2", "linf")
    sparse = True
    rounds_itself = True

    keep: float | None = option(
        None,
        "The share of entries to change. Default: as few as each image allows for about 2 % of distance.",
        above=0,
        most=1,
    )
    by_pixel: bool = option(False, "Keep or drop a pixel's channels together.")
    probes: int | None = option(None, "Probes per round. Default: from 4 to 60, growing with the budget.", least=2)
    probe_length: float | None = option(
        None, "A probe's first length, relative to the perturbation. Default: 1 at 28×28, up to 1.2.", above=0
    )
    ripples: bool = option(True, "Try wave patterns as starts, besides pool images.")
    breed: bool = option(True, "Breed the start from patches of pool images (small images, untargeted L2).")
    learn_prior: bool = option(True, "Learn which places, frequencies and colours matter, and probe those most.")
    orthogonal: bool = option(True, "Make the probes of a set orthogonal, not independent.")

    def search(self, task: Task) -> Steps[None]:
        start = yield from closest_start(task, with_ripples=self.ripples, with_breeding=self.breed)
        if start is None:
            return
        shape = Shape(task, self.keep or _default_keep(task), keep_adapts=self.keep is None, by_pixel=self.by_pixel)
        believe = functools.partial(Belief, task, Atoms(task), learn_prior=self.learn_prior, orthogonal=self.orthogonal)
        pace = Pace(self.probe_length or scale(task) ** 0.25)
        radius = yield from length_of(task, start, task.norm)
        walker = Walker(task, shape, pace, believe, start, start_weight(task), radius)
        yield from drift(task, walker, lambda: self.probes or default_probes(task))
        yield from finish(task, walker, keep_adapts=self.keep is None)


def _default_keep(task: Task) -> float:
    # In L∞ a kept entry cannot grow to make up for a dropped one. A chosen class is farther, so entries hit 0 or 1.
    if task.norm == "linf":
        return 1.0
    more = 1.8 if task.targeted else 1.0
    return more * min(MOST_KEPT, KEPT * scale(task))
