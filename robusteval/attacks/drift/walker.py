"""Sparse drift's search: a direction, a radius, and the round that moves both."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.belief import Belief
from robusteval.attacks.drift.shape import Shape
from robusteval.pixels import LEVELS, round_to_levels, unit

# The shares of the search after which the centre is rounded, is as sparse as it will be, and settles its rounding.
ROUND_FROM, SPARSE_FROM, DECIDE_FROM = 0.4, 0.65, 0.7
START_FADING = 0.7
LAST_PROBE_LENGTH = 0.27
LOST_ROUNDS = 5
LEAST_CAUTION = 0.2
MOST_OVERSHOOT = 1.08
"""Up to this far past the least adversarial radius, missing probes are ordinary curvature."""
FORGETTING_BY_TIME = 0.6
FORGETTING_BY_RADIUS = 0.2


class Walker:
    def __init__(
        self,
        task: Task,
        shape: Shape,
        believe: Callable[[Tensor], Belief],
        start: Tensor,
        *,
        start_weight: float,
        probe_length: float,
    ) -> None:
        self._task, self._shape, self._believe, self._probe_length = task, shape, believe, probe_length
        self._radii = (0.4 / LEVELS if task.eight_bit else 1e-7, 4 * math.sqrt(task.size))
        self._start_weight, self._restarts = start_weight, 0
        self._restart(start)

    def _restart(self, delta: Tensor) -> None:
        # Each time that the search is lost, its start weighs more, so it turns away more slowly.
        self._belief = self._believe(self._start_weight * 2 ** min(4, self._restarts) * unit(delta).flatten())
        self._restarts += 1
        self.radius = max(self._radii[0], self._task.distance(self._task.image + delta))
        """The perturbation's size before clipping."""
        self._least_radius = self.radius
        self._gain, self._error, self._caution, self._misses = 0.15, 0.0, 1.0, 0

    def advance(self, rounds: int, size: int, progress: float, share: float) -> Steps[None]:
        """One set: `rounds` of `size` probes. It begins at `progress`, from 0 to 1, and is `share` of the search."""
        task, shape, began_at = self._task, self._shape, self.radius
        shape.plan(self._belief.mean, self.radius, progress / SPARSE_FROM)
        weights = self._probe_weights(progress)
        fade = LAST_PROBE_LENGTH + (1 - LAST_PROBE_LENGTH) * (1 + math.cos(math.pi * progress)) / 2
        for number, probes in enumerate(self._belief.probes(rounds, size)):
            centre, first = shape.image_at(self.radius), number == 0
            probes *= weights
            if first:  # These change little within a set, and measuring them waits for the device.
                length = self._probe_length * fade * float(torch.dist(centre, shape.origin))
                typical = _typical_length(probes)
            if progress >= ROUND_FROM and task.eight_bit:
                centre = round_to_levels(centre)
            reach = max(length * self._caution * self.radius / began_at, task.probe_floor)
            # Only the part of a probe across the present estimate can tell something new.
            probes.addr_(probes.mv(shape.direction), shape.direction, alpha=-1)
            candidates = torch.add(centre, probes, alpha=reach / typical, out=probes).clamp_(0, 1)
            if first:
                unclipped = _typical_length(candidates - centre) / reach
            # The count of kept entries is exact only in a set's first round.
            yield from self._round(candidates, unclipped * reach, may_name=first and progress >= SPARSE_FROM)
            if self._misses >= LOST_ROUNDS and task.best is not None:
                # Without hits there is nothing to steer by. Go back to firm ground, and ask for less sparsity.
                shape.loosen()
                self._restart(task.best - task.image)
                return
        shrunk = min(1.0, self.radius / began_at)
        self._belief.settle(math.exp(-FORGETTING_BY_TIME * share) * shrunk**FORGETTING_BY_RADIUS)
        # The farther out the start turns out to have been, the less it had in common with the normal.
        self._belief.fade_start(shrunk**START_FADING)

    def _probe_weights(self, progress: float) -> Tensor | float:
        """Probes go where an answer can still change the example."""
        if progress == 0:  # The start says little about which way an entry wants to go.
            return 1.0
        weights = self._shape.unblocked_weights()
        if progress >= DECIDE_FROM and self._shape.hinges_on_rounding(self.radius):
            weights *= self._shape.undecided_weights(self.radius, self._belief.doubt())
        return weights

    def _round(self, candidates: Tensor, reach: float, *, may_name: bool) -> Steps[None]:
        """The probes do two jobs: their signs turn the direction, and their hit rate steers the radius."""
        task = self._task
        images = candidates.view(-1, *task.image.shape)
        answers = (yield images).numpy()
        inside, hits = bool(answers[0]), answers[1:]
        if inside and may_name:
            centre = images[0].clone()
            task.result = centre if task.result is None else min(task.result, centre, key=task.distance)
        rate = np.count_nonzero(hits) / len(hits)
        self._belief.learn(candidates[1:], hits, rate, reach)
        self._shape.aim(self._belief.mean)
        self._steer(rate, inside)

    def _steer(self, rate: float, inside: bool) -> None:
        """The gain grows while the error keeps its sign, and shrinks when it alternates."""
        error = 2 * rate - 1
        if inside:
            self._least_radius = min(self._least_radius, self.radius)
        overshot = inside and self.radius > MOST_OVERSHOOT * self._least_radius
        if overshot and rate < 0.4 and self._caution > LEAST_CAUTION:
            # The probes are so long that they undo the perturbation. A larger radius would only lengthen them.
            self._caution, error = self._caution * math.exp(error / 2), 0.0
        else:
            self._caution = min(1.0, 1.02 * self._caution)
        self._gain = min(0.3, max(0.004, self._gain * math.exp(0.7 * error * self._error)))
        self._error = error
        self.radius = min(max(self.radius * math.exp(-self._gain * error), self._radii[0]), self._radii[1])
        self._misses = 0 if rate or inside else self._misses + 1

    def final_path(self) -> Callable[[float], Tensor]:
        """From a radius to the sparse image in the present direction, fit to be a result."""
        self._shape.plan(self._belief.mean, self.radius, 1.0)
        return lambda radius: self._task.valid(self._shape.image_at(radius).view_as(self._task.image))


def _typical_length(probes: Tensor) -> float:
    """The root mean square over a round's probes. The first row is the centre's, and is zero."""
    return max(float(vector_norm(probes)), 1e-20) / math.sqrt(len(probes) - 1)
