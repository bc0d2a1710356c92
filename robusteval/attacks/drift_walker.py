"""One line of sparse drift's search: a direction, a radius, and the round that moves both."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift_probes import ProbeSource
from robusteval.pixels import round_to_levels

ROUNDS_PER_DRAW = 4
KEPT_ENERGY = 0.7
ROUND_FROM = 0.4
LINF_SHARPNESS = 2.0
LOST_ROUNDS = 5


@dataclass(frozen=True)
class Schedule:
    """What all walkers of one image share. Each pair is the value at the first round and at the last."""

    probes: int
    probe_length: tuple[float, float]
    step: tuple[float, float]
    keep: float
    keep_adapts: bool
    by_pixel: bool


class Walker:
    def __init__(self, task: Task, schedule: Schedule, source: ProbeSource, delta: Tensor) -> None:
        self._task, self._schedule, self._source = task, schedule, source
        self._image = task.image.flatten()
        self._low, self._high = -self._image, 1 - self._image
        # Clamping a direction to these zeroes the entries that would push a pixel out of [0, 1].
        self._floor, self._ceiling = self._low.sign() * 1e6, self._high.sign() * 1e6
        self._units = task.image[0].numel() if schedule.by_pixel else task.size
        self._start = delta
        self.rounds = 0
        self._stock: list[Tensor] = []
        self._least_kept = max(1, int(schedule.keep * self._units))
        self._kept = self._units
        self._restart()

    def _restart(self) -> None:
        # The memory is dense, so that a dropped entry can come back.
        self._memory = self._free = self._start.flatten() / vector_norm(self._start).clamp_min(1e-12)
        self.radius = self._task.distance(self._task.image + self._start)
        self._stretch: Tensor | float = 1.0
        self._gain, self._error, self._misses = 0.15, 0.0, 0

    def round(self, progress: float) -> Steps[None]:
        """One set of probes does two jobs: their signs turn the direction, and their hit rate steers the radius."""
        schedule, fade = self._schedule, (1 + math.cos(math.pi * progress)) / 2
        if not self._stock:
            self._restock(progress)
        delta = self._placed(self._sparse(), self.radius)
        length = vector_norm(delta).clamp_min(1e-12)
        if self._task.norm == "l2":  # One step of a fixed point per round keeps the clipped length at the radius.
            self._stretch = (self._stretch * self.radius / length).clamp_(1, 10)
        centre = self._image + delta
        if self._task.eight_bit and progress >= ROUND_FROM:
            centre = round_to_levels(centre)
        reach = (length * _between(schedule.probe_length, fade)).clamp_min_(self._task.probe_floor)
        # Only the part across the present estimate can tell something new.
        probes = self._stock.pop()
        probes.addr_(probes @ self._free, self._free, alpha=-1)
        scale = reach / vector_norm(probes, dim=1, keepdim=True).clamp_min_(1e-20)
        candidates = torch.addcmul(centre, probes, scale).clamp_(0, 1)
        hits = (yield candidates.view(-1, *self._task.image.shape)).numpy()
        rate = float(hits.sum()) / len(hits)
        # The weights sum to zero, so the centre drops out, and what counts is each probe as it was after clipping.
        weights = torch.from_numpy(hits - rate).to(candidates)
        turn = (weights @ (candidates - centre)).div_(reach)
        self._turn(turn, _between(schedule.step, fade))
        self._steer(rate)
        self.rounds += 1

    def _turn(self, turn: Tensor, step: float) -> None:
        memory = torch.lerp(self._memory, self._free, 0.1).add_(turn, alpha=step)
        free = memory.clamp(self._floor, self._ceiling)
        norm = vector_norm(free).clamp_min_(1e-12)
        self._memory, self._free = memory.div_(norm), free.div_(norm)

    def _steer(self, rate: float) -> None:
        """The gain grows while the error keeps its sign, and shrinks when it alternates."""
        error = 2 * rate - 1
        self._gain = min(0.3, max(0.004, self._gain * math.exp(0.7 * error * self._error)))
        self._error = error
        self.radius = min(max(self.radius * math.exp(-self._gain * error), 1e-7), math.sqrt(self._task.size))
        self._misses = 0 if rate else self._misses + 1
        if self._misses == LOST_ROUNDS and self._task.best is not None:
            # Without hits there is nothing to steer by. Go back to firm ground, and ask for less sparsity.
            self._start = self._task.best - self._task.image
            self._least_kept = (
                min(self._units, 2 * self._least_kept) if self._schedule.keep_adapts else self._least_kept
            )
            self._stock = []
            self._restart()

    def _restock(self, progress: float) -> None:
        self.set_sparsity(progress)
        rounds = max(1, min(ROUNDS_PER_DRAW, self._task.slice_rows // self._schedule.probes))
        trust = min(1.0, 0.3 + self.rounds / 8) if self.rounds else 0.0
        probes = self._source.draw(rounds * self._schedule.probes, self._free.view_as(self._task.image), trust)
        self._stock = list(probes.chunk(rounds))

    def set_sparsity(self, progress: float) -> None:
        """The kept share falls from all to its goal over the first half of the search."""
        self._kept = round(self._units * (self._least_kept / self._units) ** min(1.0, 2 * progress))
        if self._schedule.keep_adapts:  # A model that looks at every pixel alike is not forced to be sparse.
            energy = self._energy().sort(descending=True).values.cumsum(0)
            self._kept = min(self._units, max(self._kept, int((energy < KEPT_ENERGY).sum()) + 1))

    def _energy(self) -> Tensor:
        return self._free.square().view(-1, self._units).sum(0) if self._schedule.by_pixel else self._free.square()

    def _sparse(self) -> Tensor:
        """The direction's largest entries: at length 1 in L2, and flattened towards their signs in L∞."""
        sparse = self._free
        if self._kept < self._units:
            energy = self._energy()
            largest_dropped = energy.kthvalue(self._units - self._kept).values
            sparse = (sparse.view(-1, self._units) * (energy > largest_dropped)).view(-1)
        if self._task.norm == "l2":
            return sparse / vector_norm(sparse).clamp_min_(1e-12)
        typical = sparse.abs().sum() / sparse.count_nonzero().clamp_min(1)
        return (sparse * (LINF_SHARPNESS / typical.clamp_min(1e-12))).clamp_(-1, 1)

    def _placed(self, sparse: Tensor, radius: float) -> Tensor:
        return (sparse * (self._stretch * radius)).clamp_(self._low, self._high)

    def image_at(self, radius: float) -> Tensor:
        """The present direction at another radius, fit to be a result."""
        return self._task.valid((self._image + self._placed(self._sparse(), radius)).view_as(self._task.image))


def _between(ends: tuple[float, float], fade: float) -> float:
    return ends[1] + (ends[0] - ends[1]) * fade
