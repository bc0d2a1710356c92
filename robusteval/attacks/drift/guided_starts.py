"""Starts that are made on the guides alone, so that the model is asked only whether they work."""

from __future__ import annotations

import math

from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.guide import Guide
from robusteval.attacks.drift.pace import fading
from robusteval.attacks.drift.shape import Shape
from robusteval.attacks.drift.starts import closest_start, contest
from robusteval.attacks.drift.transfer import Transfer
from robusteval.attacks.steps.asking import ask, to_boundary
from robusteval.attacks.steps.starts import find_start, warm_start
from robusteval.core.pixels import LEVELS, unit

FIRST_ENTRY, DOUBLINGS = 0.012, 4
"""The first try changes an entry by about this much. Most models are fooled by then, and few need 16 times it."""
TARGETED_FIRST_ENTRY, TARGETED_GROWTH, LAST_BOLDNESS = 0.06, 1.04, 0.3
"""The way to a target takes hundreds of steps, so there one perturbation is carried on, and grows while it fails."""
AIM, ACCEPT = 0.8, 0.9
"""A transfer is made at the first share of the best radius, and kept if it works at the second."""
BUDGET_SHARE, LEAST_QUERIES, MOST_QUERIES = 0.06, 30, 120
QUERIES_PER_TRANSFER, BUDGET_PER_TRANSFER = 4, 12
"""A transfer takes about as long as nine queries of a ResNet-50, so their number is bounded too."""
BLIND_TRIES, QUERIES_PER_BLIND_TRY = 24, 10
"""On a model of another kind, the right ripple can be several times closer than any transfer, but few are right."""


class GuidedStart:
    def __init__(self, task: Task, guides: list[Guide], shape: Shape) -> None:
        self._task, self._guides, self._shape = task, guides, shape
        self._direction, self._radius = unit(task.noise(1)[0]), math.inf
        self._closest: Tensor | None = None
        self._contested = False
        self.is_sparse = False
        """The start has no more entries than the result may have."""

    def search(self) -> Steps[Tensor | None]:
        """An adversarial perturbation near the boundary. Guided starts, pool images and ripples compete for it."""
        task = self._task
        allowed = max(min(LEAST_QUERIES, int(0.7 * task.remaining)), int(BUDGET_SHARE * task.remaining))
        allowed = min(allowed, MOST_QUERIES)
        yield from self._to_the_target(2 * allowed) if task.targeted else self._away(allowed)
        return self._closest

    def _away(self, allowed: int) -> Steps[None]:
        task, transfer = self._task, Transfer(self._task, self._guides)
        limit = task.spent + allowed
        yield from self._any_start(transfer)
        for _ in range(min(allowed // QUERIES_PER_TRANSFER, task.budget // BUDGET_PER_TRANSFER)):
            if task.spent >= limit or self._closest is None:
                break
            direction = self._turned(transfer, self._direction, AIM * self._radius)
            if (yield from self._tried(direction, ACCEPT * self._radius)):
                yield from self._shrink()
        if self._closest is not None and task.remaining >= LEAST_QUERIES and not self._contested:
            tries = min(BLIND_TRIES, task.remaining // QUERIES_PER_BLIND_TRY)
            to_beat = task.distance(task.image + self._closest)
            if (blind := (yield from contest(task, True, task.spent + tries, to_beat, 2 * tries))) is not None:
                self._adopt(blind)

    def _any_start(self, transfer: Transfer) -> Steps[None]:
        task, direction = self._task, self._direction
        if (earlier := (yield from warm_start(task))) is not None:
            return self._adopt(earlier - task.image)
        for radius in (self._radius_of(FIRST_ENTRY) * 2**doubling for doubling in range(DOUBLINGS)):
            direction = self._turned(transfer, direction, radius)
            if (yield from self._tried(direction, radius)):
                return (yield from self._shrink(0.5))
        self._contested = True
        if (blind := (yield from closest_start(task, with_ripples=True, with_breeding=False))) is not None:
            self._adopt(blind)

    def _to_the_target(self, allowed: int) -> Steps[None]:
        task, direction = self._task, self._direction
        if (example := (yield from find_start(task))) is None:
            return
        limit, transfers = task.spent + allowed, allowed // QUERIES_PER_TRANSFER
        self._adopt((yield from to_boundary(task, example, 0.03 * task.distance(example))) - task.image)
        transfer, radius = Transfer(task, self._guides, example), self._radius_of(TARGETED_FIRST_ENTRY)
        for done in range(transfers):
            if task.spent >= limit:
                break
            radius = min(radius, ACCEPT * self._radius)
            direction = self._turned(transfer, direction, radius, fading(done / transfers, LAST_BOLDNESS))
            if (yield from self._tried(direction, radius)):
                yield from self._shrink()
            radius *= TARGETED_GROWTH

    def _radius_of(self, entry: float) -> float:
        return entry * (math.sqrt(self._task.size) if self._task.norm == "l2" else 2)

    def _adopt(self, delta: Tensor) -> None:
        self._closest, self._direction, self._radius = delta, unit(delta), self._task.distance(self._task.image + delta)
        self.is_sparse = False

    def _shrink(self, factor: float = 0.8) -> Steps[None]:
        """Ever bolder steps inward, then bisection to within about a sixth."""
        while self._radius > 0.1 / LEVELS and (yield from self._tried(self._direction, factor * self._radius)):
            factor = max(0.4, factor**1.6)
        while factor < 0.85:
            factor = math.sqrt(factor)
            yield from self._tried(self._direction, factor * self._radius)

    def _turned(self, transfer: Transfer, direction: Tensor, radius: float, boldness: float = 1.0) -> Tensor:
        return transfer.turn(direction, lambda turned: self._image(turned, radius), boldness)

    def _image(self, direction: Tensor, radius: float) -> Tensor:
        self._shape.plan(direction.flatten(), radius, 1.0)
        return self._shape.image_at(radius).view_as(direction)

    def _tried(self, direction: Tensor, radius: float) -> Steps[bool]:
        task = self._task
        image = task.valid(self._image(direction, radius))
        if adversarial := (yield from ask(image)):
            self._direction, self._radius, self._closest = direction, radius, image - task.image
            task.result, self.is_sparse = image, True
        return adversarial
