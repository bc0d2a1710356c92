"""Drift's search: a direction, a radius, and the round that moves both."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.belief import Answers
from robusteval.attacks.drift.pace import Pace
from robusteval.attacks.drift.radius import Radius
from robusteval.attacks.drift.shape import Outline, Shape
from robusteval.attacks.steps.asking import closer, next_stack
from robusteval.attacks.steps.rows import by_image, norms
from robusteval.attacks.work import at_once, batched
from robusteval.core.pixels import round_to_levels, unit


class Estimate(Protocol):
    """A source of probes, with what their answers have taught it about the boundary's normal."""

    mean: Tensor

    def probes(self, rounds: int, size: int, centre: Callable[[], Tensor]) -> Iterator[Any]:
        """For each round, a row of zeros for the centre and then `size` flat probes of about one length.

        It may ask for work in between.
        """

    def learn(self, asked: Tensor, hits: Answers, rate: float, length: Tensor) -> Steps[None] | None:
        """Like `settle`, it is a generator if it asks for work."""

    def settle(self, kept: float, start_kept: float) -> Steps[None] | None:
        """End a set. These shares of what was learned, and of the start, still hold."""

    def doubt(self) -> Tensor | None:
        """An entry's typical error, if the mean were scaled to length 1."""


Believe = Callable[[Tensor], Estimate]
"""Makes an estimate from a flat start, whose length is its weight."""


class Walker:
    """All images here are flat, but those that are yielded or named."""

    def __init__(
        self,
        task: Task,
        shape: Shape,
        pace: Pace,
        believe: Believe,
        start: Tensor,
        weight: float,
        radius: float | None = None,
    ) -> None:
        """`radius` is the length of `start`, where that is known."""
        self._task, self._shape, self._pace = task, shape, pace
        self._believe, self._weight, self._restarts = believe, weight, 0
        self._estimate: Estimate
        self._restart(start, task.distance(task.image + start) if radius is None else radius)

    @property
    def radius(self) -> float:
        return self._radius.value

    @property
    def direction(self) -> Tensor:
        return self._shape.direction

    def advance(self, rounds: int, size: int, progress: float, share: float) -> Steps[None]:
        """One set: `rounds` of `size` probes. It begins at `progress`, from 0 to 1, and is `share` of the search."""
        task, shape, pace, began_at = self._task, self._shape, self._pace, self.radius
        yield from shape.planning(self._estimate.mean, began_at, pace.sparsity(progress))
        weights, gauge = (yield from self._probe_weights(progress)), None
        source, rounded = self._estimate.probes(rounds, size, self._centre), self._rounds(progress)
        per_radius, floor = pace.probe_share(progress) / began_at, task.probe_floor
        for number in range(rounds):
            probes, radius = (yield from next_stack(source)), self._radius.value
            reach = per_radius * radius * self._radius.caution
            candidates, asked, length, gauge = yield from _around_centre(
                task,
                self._estimate.mean,
                radius,
                probes,
                weights,
                reach,
                floor,
                rounded,
                gauge,
                shape.outline,
                task.image.shape,
            )
            answers = (yield candidates).numpy()
            # The count of kept entries is exact only in a set's first round.
            if answers[0] and number == 0 and progress >= pace.sparse_from and (rounded or not task.eight_bit):
                task.result = closer(task, candidates[0].clone(), task.result)
            # The probes do two jobs: their signs turn the direction, and their hit rate steers the radius.
            rate = int(np.count_nonzero(answers[1:])) / size
            yield from self._estimate.learn(asked, answers[1:], rate, length) or ()
            self._radius.steer(rate, inside=bool(answers[0]))
            if self._radius.lost and task.best is not None:
                shape.loosen()
                self._restart(task.best - task.image, task.best_distance)
                break
        else:
            shrunk = min(1.0, self.radius / began_at)
            kept = math.exp(-pace.forgetting_by_time * share) * shrunk**pace.forgetting_by_radius
            yield from self._estimate.settle(kept, shrunk**pace.start_fading) or ()
        yield from shape.aiming(self._estimate.mean)

    def switch(self, pace: Pace, believe: Believe, weight: float) -> None:
        """Go on from the present direction and radius with another source of probes."""
        self._pace, self._believe, self._weight = pace, believe, weight
        self._estimate = believe(weight * F.normalize(self._estimate.mean, dim=0))
        self._radius = Radius(self._task, pace, self.radius)

    def final_path(self) -> Callable[[float], Steps[Tensor]]:
        """From a radius to the sparse image in the present direction, fit to be a result."""
        planning = self._shape.planning(self._estimate.mean, self.radius, 1.0)

        def path(radius: float) -> Steps[Tensor]:
            yield from planning  # Only the first time does that do anything.
            return (yield from self._shape.placing(radius, as_result=True)).view_as(self._task.image)

        return path

    def _restart(self, delta: Tensor, radius: float) -> None:
        # Each time that the search is lost, its start weighs more, so it turns away more slowly.
        self._estimate = self._believe(self._weight * 2 ** min(4, self._restarts) * unit(delta).flatten())
        self._restarts += 1
        self._radius = Radius(self._task, self._pace, radius)

    def _centre(self) -> Tensor:
        at_once(self._shape.aiming(self._estimate.mean))
        return self._shape.image_at(self.radius)

    def _rounds(self, progress: float) -> bool:
        """Not in L∞, where all entries would jump a level at once."""
        return self._task.eight_bit and self._task.norm == "l2" and progress >= self._pace.round_from

    def _probe_weights(self, progress: float) -> Steps[Tensor | None]:
        """Probes go where an answer can still change the example."""
        if progress == 0:  # The start says little about which way an entry wants to go.
            return self._shape.mask
        if self._task.norm == "linf":
            doubtful = progress >= self._pace.signs_from
        else:
            doubtful = progress >= self._pace.decide_from and self._shape.hinges_on_rounding(self.radius)
        return (yield from self._shape.weighing(self.radius, self._estimate.doubt() if doubtful else None))


class _Gauge(NamedTuple):
    """What changes little within a set, and so is measured only in its first round."""

    distance: Tensor
    """The centre's, from the original."""
    typical: Tensor
    """The probes' length before they are scaled."""
    unclipped: Tensor
    """The share of their length that clipping leaves."""


@batched
def _around_centre(
    normal: Tensor,
    radius: Tensor,
    probes: Tensor,
    weights: Tensor | None,
    reach: Tensor,
    least_reach: Tensor,
    rounded: bool,
    gauge: _Gauge | None,
    shape: Outline,
    image_shape: torch.Size,
) -> tuple[Tensor, Tensor, Tensor, _Gauge]:
    """A round's candidates; the same, flat and without the centre; and how far from it those are after clipping.

    `reach` is relative to the centre's distance.
    """
    direction = shape.direction(normal)
    centre = shape.image_at(direction, radius)
    probes = probes.clone() if weights is None else probes * weights[:, None]
    distance, typical = gauge[:2] if gauge else (norms(centre - shape.origin), _typical_length(probes))
    centre, direction = (round_to_levels(centre) if rounded else centre)[:, None], direction[:, None]
    reach = (reach * distance).maximum(least_reach)
    # Only the part of a probe across the present estimate can tell something new.
    probes.addcmul_(by_image(torch.bmm, direction, probes.mT).mT, direction, value=-1)
    candidates = torch.addcmul(centre, probes, (reach / typical)[..., None], out=probes).clamp_(0, 1)
    gauge = gauge or _Gauge(distance, typical, _typical_length(candidates - centre) / reach)
    return candidates.view(*candidates.shape[:2], *image_shape), candidates[:, 1:], gauge.unclipped * reach, gauge


def _typical_length(probes: Tensor) -> Tensor:
    """The root mean square over a round's probes. The first row is the centre's, and is zero."""
    return norms(probes.flatten(1)).div_(math.sqrt(probes.shape[1] - 1))
