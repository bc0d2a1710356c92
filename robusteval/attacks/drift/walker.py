"""Drift's search: a direction, a radius, and the round that moves both."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.linalg import vector_norm

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.belief import Answers
from robusteval.attacks.drift.pace import Pace
from robusteval.attacks.drift.radius import Radius
from robusteval.attacks.drift.shape import Shape
from robusteval.attacks.steps.asking import closer, next_stack
from robusteval.core.pixels import round_to_levels, unit


class Estimate(Protocol):
    """A source of probes, with what their answers have taught it about the boundary's normal."""

    mean: Tensor

    def probes(self, rounds: int, size: int, centre: Callable[[], Tensor]) -> Iterator[Any]:
        """For each round, a row of zeros for the centre and then `size` flat probes of about one length.

        It may ask for work in between.
        """

    def learn(self, asked: Tensor, hits: Answers, rate: float, length: Tensor) -> None: ...

    def settle(self, kept: float, start_kept: float) -> None:
        """End a set. These shares of what was learned, and of the start, still hold."""

    def doubt(self) -> Tensor | None:
        """An entry's typical error, if the mean were scaled to length 1."""


Believe = Callable[[Tensor], Estimate]
"""Makes an estimate from a flat start, whose length is its weight."""


class Walker:
    """All images here are flat, but those that are yielded or named."""

    def __init__(self, task: Task, shape: Shape, pace: Pace, believe: Believe, start: Tensor, weight: float) -> None:
        self._task, self._shape, self._pace = task, shape, pace
        self._believe, self._weight, self._restarts = believe, weight, 0
        self._estimate: Estimate
        self._restart(start)

    @property
    def radius(self) -> float:
        return self._radius.value

    @property
    def direction(self) -> Tensor:
        return self._shape.direction

    def advance(self, rounds: int, size: int, progress: float, share: float) -> Steps[None]:
        """One set: `rounds` of `size` probes. It begins at `progress`, from 0 to 1, and is `share` of the search."""
        self._shape.plan(self._estimate.mean, self.radius, self._pace.sparsity(progress))
        task, began_at, weights = self._task, self.radius, self._probe_weights(progress)
        source = self._estimate.probes(rounds, size, self._centre)
        for number in range(rounds):
            probes = yield from next_stack(source)
            candidates, length = self._around_centre(probes.mul_(weights), progress, first=number == 0)
            answers = (yield candidates.view(-1, *self._task.image.shape)).numpy()
            # The count of kept entries is exact only in a set's first round.
            fit = self._rounds(progress) or not self._task.eight_bit
            if answers[0] and number == 0 and progress >= self._pace.sparse_from and fit:
                task.result = closer(task, candidates[0].view_as(task.image).clone(), task.result)
            self._turn_and_steer(candidates, answers, length)
            if self._radius.lost and self._task.best is not None:
                self._shape.loosen()
                self._restart(self._task.best - self._task.image)
                return
        self._forget(share, min(1.0, self.radius / began_at))

    def switch(self, pace: Pace, believe: Believe, weight: float) -> None:
        """Go on from the present direction and radius with another source of probes."""
        self._pace, self._believe, self._weight = pace, believe, weight
        self._estimate = believe(weight * F.normalize(self._estimate.mean, dim=0))
        self._radius = Radius(self._task, pace, self.radius)

    def final_path(self) -> Callable[[float], Tensor]:
        """From a radius to the sparse image in the present direction, fit to be a result."""
        self._shape.plan(self._estimate.mean, self.radius, 1.0)
        return lambda radius: self._task.valid(self._shape.image_at(radius).view_as(self._task.image))

    def _restart(self, delta: Tensor) -> None:
        # Each time that the search is lost, its start weighs more, so it turns away more slowly.
        self._estimate = self._believe(self._weight * 2 ** min(4, self._restarts) * unit(delta).flatten())
        self._restarts += 1
        self._radius = Radius(self._task, self._pace, self._task.distance(self._task.image + delta))

    def _centre(self) -> Tensor:
        return self._shape.image_at(self.radius)

    def _rounds(self, progress: float) -> bool:
        """Not in L∞, where all entries would jump a level at once."""
        return self._task.eight_bit and self._task.norm == "l2" and progress >= self._pace.round_from

    def _probe_weights(self, progress: float) -> Tensor | float:
        """Probes go where an answer can still change the example."""
        if progress == 0:  # The start says little about which way an entry wants to go.
            return 1.0 if self._task.mask is None else self._task.mask.flatten()
        weights = self._shape.unblocked_weights()
        deciding = progress >= self._pace.decide_from and self._shape.hinges_on_rounding(self.radius)
        if deciding and (doubt := self._estimate.doubt()) is not None:
            weights *= self._shape.undecided_weights(self.radius, doubt)
        if (
            self._task.norm == "linf"
            and progress >= self._pace.signs_from
            and (doubt := self._estimate.doubt()) is not None
        ):
            weights *= self._shape.unsure_signs(doubt)
        return weights

    def _around_centre(self, probes: Tensor, progress: float, *, first: bool) -> tuple[Tensor, Tensor]:
        """The round's candidates, and how far they typically are from the centre after clipping."""
        centre, direction = self._centre(), self._shape.direction
        if first:  # These change little within a set, and measuring them waits for the device.
            distance, typical = torch.stack([torch.dist(centre, self._shape.origin), _typical_length(probes)]).tolist()
            self._wanted, self._typical, self._set_radius = (
                self._pace.probe_share(progress) * distance,
                typical,
                self.radius,
            )
        if self._rounds(progress):
            centre = round_to_levels(centre)
        reach = max(self._wanted * self._radius.caution * self.radius / self._set_radius, self._task.probe_floor)
        # Only the part of a probe across the present estimate can tell something new.
        probes.addr_(probes.mv(direction), direction, alpha=-1)
        candidates = torch.add(centre, probes, alpha=reach / self._typical, out=probes).clamp_(0, 1)
        if first:
            self._unclipped = _typical_length(candidates - centre) / reach
        return candidates, self._unclipped * reach

    def _turn_and_steer(self, candidates: Tensor, answers: Answers, length: Tensor) -> None:
        """The probes do two jobs: their signs turn the direction, and their hit rate steers the radius."""
        rate = int(np.count_nonzero(answers[1:])) / (len(answers) - 1)
        self._estimate.learn(candidates[1:], answers[1:], rate, length)
        self._shape.aim(self._estimate.mean)
        self._radius.steer(rate, inside=bool(answers[0]))

    def _forget(self, share: float, shrunk: float) -> None:
        pace = self._pace
        kept = math.exp(-pace.forgetting_by_time * share) * shrunk**pace.forgetting_by_radius
        self._estimate.settle(kept, shrunk**pace.start_fading)


def _typical_length(probes: Tensor) -> Tensor:
    """The root mean square over a round's probes. The first row is the centre's, and is zero."""
    return vector_norm(probes).clamp_min_(1e-20).div_(math.sqrt(len(probes) - 1))
