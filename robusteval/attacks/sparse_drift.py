"""Sparse drift: hover near the boundary with large probes, and stay sparse while searching."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.drift_atoms import Atoms
from robusteval.attacks.drift_belief import Belief
from robusteval.attacks.drift_walker import Schedule, Walker
from robusteval.attacks.noise import coarse_noise
from robusteval.attacks.starts import find_start, warm_start
from robusteval.attacks.steps import ask, bisect, name_smallest, path_along, round_example

RACE_SHARE = 0.4
ROUNDS_PER_SET = 5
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
        "The share of entries to change. Default in L2: 0.14 at 28×28, up to 0.28; more where it is needed.",
        above=0,
        most=1,
    )
    by_pixel: bool = option(False, "Keep or drop a pixel's channels together.")
    probes: int | None = option(None, "Probes per round. Default: 0.45 times the budget's root, from 4 to 31.", least=2)
    racers: int | None = option(
        None, "Starts that race for a while. Default: 4 if there are three queries for each entry, else 1.", least=1
    )
    probe_length: float = option(1.0, "A probe's first length, relative to the perturbation.", above=0)
    learn_prior: bool = option(True, "Learn which places, frequencies and colours matter, and probe those most.")
    orthogonal: bool = option(True, "Make the probes of a set orthogonal, not independent.")

    def search(self, task: Task) -> Steps[None]:
        racers = self.racers or (4 if task.budget >= max(2000, 3 * task.size) else 1)
        warm = yield from warm_start(task)
        if warm is None:
            starts = yield from _closest_starts(task, racers)
        else:
            starts = [(yield from _shortened(task, warm - task.image, task.distance(warm)))]
        if not starts:
            return
        schedule = self._schedule(task)
        believe = functools.partial(Belief, task, Atoms(task), learn_prior=self.learn_prior, orthogonal=self.orthogonal)
        walkers = [Walker(task, schedule, believe, delta) for delta in starts]
        winner = yield from _race(walkers, math.ceil(schedule.rounds_left(task) / schedule.rounds_per_set))
        yield from self._finish(task, winner)

    def _schedule(self, task: Task) -> Schedule:
        size = 1 + (self.probes or max(4, min(31, round(0.45 * math.sqrt(task.budget)), task.slice_rows - 1)))
        return Schedule(
            round_size=size,
            rounds_per_set=max(1, min(ROUNDS_PER_SET, task.budget // (12 * size), 4 * task.slice_rows // size)),
            for_finish=min(18, task.budget // 12 + 2),
            probe_length=self.probe_length,
            # In L∞ a kept entry cannot grow to make up for a dropped one, so more are kept.
            keep=self.keep
            or (1.8 if task.norm == "linf" else 1) * min(0.28, 0.14 * max(1.0, task.size / 784) ** (1 / 3)),
            keep_adapts=self.keep is None,
            by_pixel=self.by_pixel,
        )

    def _finish(self, task: Task, walker: Walker) -> Steps[None]:
        """Find the smallest radius at which the sparse, rounded image is adversarial."""
        walker.set_sparsity(1.0)
        radii = (growth * walker.radius for growth in (1.05, 1.3, 1.8, 3, 8, 40))
        yield from name_smallest(task, walker.image_at, 0.7 * walker.radius, radii, FINISH_BISECTIONS)
        sparse, closest = task.result, task.best
        too_far = sparse is not None and task.distance(sparse) > WORST_SPARSE_COST * task.best_distance
        if closest is not None and (sparse is None or (too_far and self.keep is None)):
            # The search went astray after it had seen something better. A found example is never lost.
            if task.eight_bit:
                yield from round_example(task, closest)
            else:
                task.result = closest


def _closest_starts(task: Task, count: int) -> Steps[list[Tensor]]:
    """Try pool images and noise by turns, each at a radius that would earn it a place."""
    starts: list[tuple[float, Tensor]] = []
    limit = task.spent + max(min(24, task.budget // 4), task.budget // 25)
    for delta in _directions(task):
        if task.spent >= limit:
            break
        radius = min(task.distance(task.image + delta), 0.95 * starts[-1][0] if len(starts) == count else math.inf)
        if radius > 0 and (yield from ask(task.valid(path_along(task, delta)(radius)))):
            shortened = yield from _shortened(task, delta, radius)
            starts.append((task.distance(task.image + shortened), shortened))
            starts = sorted(starts, key=lambda start: start[0])[:count]
    if not starts and (start := (yield from find_start(task))) is not None:
        return [(yield from _shortened(task, start - task.image, task.distance(start)))]
    return [delta for _, delta in starts]


def _directions(task: Task) -> Iterator[Tensor]:
    pool = (image - task.image for image in task.pool())
    if task.targeted:
        yield from pool
        return
    for cells in itertools.cycle((4, 8, 16, 32)):
        yield from itertools.islice(pool, 1)
        yield (task.image + 0.5 * coarse_noise(task, 1, cells)[0]).clamp_(0, 1) - task.image


def _shortened(task: Task, delta: Tensor, radius: float) -> Steps[Tensor]:
    path = path_along(task, delta)
    closer = yield from bisect(lambda length: task.valid(path(length)), 0.0, radius, radius / 15)
    return path(closer) - task.image


def _race(walkers: list[Walker], sets: int) -> Steps[Walker]:
    """A search follows the class that it starts in, so several begin, and the worse half drops out after each heat."""
    heats = math.ceil(math.log2(len(walkers)))
    lengths = [int(RACE_SHARE * sets / heats / math.ceil(len(walkers) / 2**heat)) for heat in range(heats)]
    raced = sum(length * math.ceil(len(walkers) / 2**heat) for heat, length in enumerate(lengths))
    lengths.append(sets - raced)
    life = max(1, sum(lengths))
    for length in lengths:
        for walker in walkers:
            for _ in range(length):
                yield from walker.advance(life)
        walkers = sorted(walkers, key=Walker.distance)[: math.ceil(len(walkers) / 2)]
    return walkers[0]
