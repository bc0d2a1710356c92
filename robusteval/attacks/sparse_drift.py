"""Sparse drift: hover near the boundary with large probes, and stay sparse while searching."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.drift.atoms import Atoms
from robusteval.attacks.drift.belief import Belief
from robusteval.attacks.drift.shape import Shape
from robusteval.attacks.drift.starts import closest_start
from robusteval.attacks.drift.walker import Walker
from robusteval.attacks.steps.asking import name_smallest, round_example

START_WEIGHT = 0.36
ROUNDS_PER_SET = 6
FINISH_BISECTIONS = 8
WORST_SPARSE_COST = 1.35


@dataclass(frozen=True, kw_only=True)
class SparseDrift(Attack):
    """Large probes around a sparse perturbation give its direction and its radius at once."""

    name = "sparse-drift"
    citation = "robusteval's own; docs/sparse-drift.md"
    norms = ("l2", "linf")
    sparse = True
    rounds_itself = True

    keep: float | None = option(
        None,
        "The share of entries to change. Default in L2: 0.148 at 28×28, up to 0.28; more if targeted or needed.",
        above=0,
        most=1,
    )
    by_pixel: bool = option(False, "Keep or drop a pixel's channels together.")
    probes: int | None = option(None, "Probes per round. Default: from 4 to 63, growing with the budget.", least=2)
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
        length = self.probe_length or _scale(task) ** 0.25
        walker = Walker(task, shape, believe, start, start_weight=_start_weight(task), probe_length=length)
        probes = self.probes or _default_probes(task)
        round_size, for_finish = 1 + probes, min(18, task.budget // 12 + 2)
        per_set = max(1, min(ROUNDS_PER_SET, task.budget // (12 * round_size)))
        # Counted anew for each set, since a search that is lost leaves its set unfinished.
        total = (task.remaining - for_finish) // round_size
        while (left := (task.remaining - for_finish) // round_size) > 0:
            rounds = min(per_set, left)
            yield from walker.advance(rounds, probes, 1 - left / total, rounds / total)
        yield from self._finish(task, walker)

    def _finish(self, task: Task, walker: Walker) -> Steps[None]:
        """Find the smallest radius at which the sparse, rounded image is adversarial."""
        radii = (growth * walker.radius for growth in (1.05, 1.3, 1.8, 3, 8, 40))
        yield from name_smallest(task, walker.final_path(), 0.7 * walker.radius, radii, FINISH_BISECTIONS)
        sparse, closest = task.result, task.best
        too_far = sparse is not None and task.distance(sparse) > WORST_SPARSE_COST * task.best_distance
        if closest is not None and (sparse is None or (too_far and self.keep is None)):
            # The search went astray after it had seen something better. A found example is never lost.
            if task.eight_bit:
                yield from round_example(task, closest)
            else:
                task.result = closest


def _scale(task: Task) -> float:
    """From 1 for a 28×28 grey image, or a smaller one, to 2 for four times its entries or more."""
    return min(2.0, max(1.0, math.sqrt(task.size / 784)))


def _start_weight(task: Task) -> float:
    # The more entries there are, the less a start has in common with the boundary's normal.
    # But where they far outnumber the queries, drifting learns too little to replace it.
    return START_WEIGHT * max(1 / _scale(task), min(1.0, 0.25 * math.sqrt(task.size / task.budget)))


def _default_keep(task: Task) -> float:
    # In L∞ a kept entry cannot grow to make up for a dropped one. A chosen class is farther, so entries hit 0 or 1.
    more = 1.8 if task.norm == "linf" or task.targeted else 1.0
    return more * min(0.28, 0.148 * _scale(task))


def _default_probes(task: Task) -> int:
    # Where queries abound, larger rounds cost no strength and save time.
    wanted = round(max(min(20, 0.45 * math.sqrt(task.budget)), task.budget / (64 * _scale(task) ** 2)))
    return max(4, min(63, wanted, task.slice_rows - 1))
