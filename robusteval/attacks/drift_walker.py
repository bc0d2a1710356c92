"""One line of sparse drift's search: a direction, a radius, and the round that moves both."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.linalg import vector_norm

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift_belief import Belief
from robusteval.pixels import round_to_levels

START_WEIGHT = 0.12
KEPT_ENERGY = 0.7
SPARSE_FROM = 0.5
ROUND_FROM = 0.4
LAST_PROBE_LENGTH = 0.4
LINF_SHARPNESS = 2.0
LOST_ROUNDS = 5
LEAST_CAUTION = 0.2
BLOCKED_WEIGHT = 0.35
FORGETTING_BY_TIME = 0.3
FORGETTING_BY_RADIUS = 0.25


@dataclass(frozen=True)
class Schedule:
    """What all walkers of one image share."""

    round_size: int
    """The queries of a round: its centre, and the probes around it."""
    rounds_per_set: int
    for_finish: int
    probe_length: float
    keep: float
    keep_adapts: bool
    by_pixel: bool

    def rounds_left(self, task: Task) -> int:
        return max(0, task.remaining - self.for_finish) // self.round_size


class Walker:
    def __init__(self, task: Task, schedule: Schedule, believe: Callable[[Tensor], Belief], delta: Tensor) -> None:
        self._task, self._schedule, self._believe = task, schedule, believe
        self._image = task.image.flatten()
        # Clamping a direction to these zeroes the entries that would push a pixel out of [0, 1].
        self._floor, self._ceiling = self._image.sign() * -1e6, (1 - self._image).sign() * 1e6
        self._units = task.image[0].numel() if schedule.by_pixel else task.size
        self._least_kept = max(1, int(schedule.keep * self._units))
        self._sets = self._restarts = 0
        self._restart(delta)

    def _restart(self, delta: Tensor) -> None:
        # Each time that the search is lost, its start weighs more, so it turns away more slowly.
        weight = START_WEIGHT * 2 ** min(5, self._restarts)
        self._restarts += 1
        self._belief = self._believe(delta.flatten() * (weight / vector_norm(delta).clamp_min(1e-12)))
        self.radius = max(1e-7, self._task.distance(self._task.image + delta))
        """The perturbation's size before clipping."""
        self._gain, self._error, self._misses = 0.15, 0.0, 0
        self._cut, self._caution = 0.0, 1.0
        self._look()

    def advance(self, life: int) -> Steps[None]:
        """Spend one of the `life` sets of probes that a whole search has."""
        schedule, progress, began_at = self._schedule, self._sets / life, self.radius
        rounds = min(schedule.rounds_per_set, schedule.rounds_left(self._task))
        self.set_sparsity(progress)
        probes = self._belief.probes((schedule.round_size - 1) * rounds)
        if self._sets:  # An entry at the edge of [0, 1] that wants to go past it is of little use.
            probes *= torch.where(self._direction == 0, BLOCKED_WEIGHT, 1.0)
        self._sets += 1
        fade = LAST_PROBE_LENGTH + (1 - LAST_PROBE_LENGTH) * (1 + math.cos(math.pi * progress)) / 2
        length = schedule.probe_length * fade * float(vector_norm(self._centre(self.radius) - self._image))
        typical = max(float(vector_norm(probes)), 1e-20) / math.sqrt(len(probes))
        for number, stack in enumerate(probes.chunk(rounds)):
            reach = max(length * self._caution * self.radius / began_at, self._task.probe_floor)
            # The count of kept entries is exact only in a set's first round.
            may_name = number == 0 and progress >= SPARSE_FROM
            yield from self._round(stack, reach / typical, rounded=progress >= ROUND_FROM, may_name=may_name)
            if self._misses >= LOST_ROUNDS and self._task.best is not None:
                # Without hits there is nothing to steer by. Go back to firm ground, and ask for less sparsity.
                if schedule.keep_adapts:
                    self._least_kept = min(self._units, 2 * self._least_kept)
                self._restart(self._task.best - self._task.image)
                return
        shrunk = min(1.0, self.radius / began_at)
        self._belief.settle(math.exp(-FORGETTING_BY_TIME / life) * shrunk**FORGETTING_BY_RADIUS)
        self._look()

    def _round(self, probes: Tensor, scale: float, *, rounded: bool, may_name: bool) -> Steps[None]:
        """The probes do two jobs: their signs turn the direction, and their hit rate steers the radius."""
        task, centre = self._task, self._centre(self.radius)
        if rounded and task.eight_bit:
            centre = round_to_levels(centre)
        candidates = centre.new_empty(1 + len(probes), len(centre))
        candidates[0] = centre
        around = torch.add(centre, probes, alpha=scale, out=candidates[1:])
        # Only the part across the present estimate can tell something new.
        around.addr_(probes @ self._direction, self._direction, alpha=-scale).clamp_(0, 1)
        answers = (yield candidates.view(-1, *task.image.shape)).numpy()
        inside, hits = bool(answers[0]), answers[1:]
        if inside and may_name:
            example = centre.view_as(task.image)
            task.result = example if task.result is None else min(task.result, example, key=task.distance)
        self._belief.learn(around.sub_(centre), hits)
        self._look()
        self._steer(np.count_nonzero(hits) / len(hits), inside)

    def _look(self) -> None:
        free = self._belief.mean.clamp(self._floor, self._ceiling)
        self._direction = free.div_(vector_norm(free).clamp_min_(1e-12))

    def _steer(self, rate: float, inside: bool) -> None:
        """The gain grows while the error keeps its sign, and shrinks when it alternates."""
        error = 2 * rate - 1
        if inside and rate < 0.4 and self._caution > LEAST_CAUTION:
            # The probes are so long that they undo the perturbation. A larger radius would only lengthen them.
            self._caution, error = self._caution * math.exp(error / 2), 0.0
        else:
            self._caution = min(1.0, 1.02 * self._caution)
        self._gain = min(0.3, max(0.004, self._gain * math.exp(0.7 * error * self._error)))
        self._error = error
        self.radius = min(max(self.radius * math.exp(-self._gain * error), 1e-7), 4 * math.sqrt(self._task.size))
        self._misses = 0 if rate or inside else self._misses + 1

    def set_sparsity(self, progress: float) -> None:
        """The kept share falls from all to its goal over the first part of the search."""
        kept = round(self._units * (self._least_kept / self._units) ** min(1.0, progress / SPARSE_FROM))
        sizes = self._sizes().sort(descending=True).values
        if self._schedule.keep_adapts:  # A model that looks at every pixel alike is not forced to be sparse.
            kept = max(kept, int((sizes.square().cumsum(0) < KEPT_ENERGY).sum()) + 1)
        self._cut = float(sizes[kept]) if kept < self._units else 0.0

    def _sizes(self) -> Tensor:
        if self._schedule.by_pixel:
            return self._direction.square().view(-1, self._units).sum(0).sqrt_()
        return self._direction.abs()

    def _centre(self, radius: float) -> Tensor:
        """The image plus the direction's largest entries. In L∞ they are flattened towards their signs."""
        if self._schedule.by_pixel:
            sparse = (self._direction.view(-1, self._units) * (self._sizes() > self._cut)).view(-1)
        else:
            sparse = F.hardshrink(self._direction, self._cut)
        if self._task.norm == "l2":
            return self._image.addcdiv(sparse, vector_norm(sparse).clamp_min_(1e-12), value=radius).clamp_(0, 1)
        typical = sparse.abs().sum() / sparse.count_nonzero().clamp_min(1)
        flattened = sparse.mul_(LINF_SHARPNESS / typical.clamp_min(1e-12)).clamp_(-1, 1)
        return self._image.add(flattened, alpha=radius).clamp_(0, 1)

    def image_at(self, radius: float) -> Tensor:
        """The present direction at another radius, fit to be a result."""
        return self._task.valid(self._centre(radius).view_as(self._task.image))

    def distance(self) -> float:
        return self._task.distance(self._centre(self.radius).view_as(self._task.image))
