"""Starts that are made on the guides alone, so that the model is asked only whether they work."""

from __future__ import annotations

import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.guide import Guide, with_gradients
from robusteval.attacks.drift.guided_probes import focused
from robusteval.attacks.drift.shape import Shape
from robusteval.attacks.drift.starts import closest_start, contest
from robusteval.attacks.steps.asking import ask
from robusteval.attacks.steps.starts import find_start, warm_start
from robusteval.pixels import LEVELS, unit

FIRST_ENTRY, DOUBLINGS = 0.012, 4
"""The first try changes an entry by about this much. Most models are fooled by then, and few need 16 times it."""
STEPS, MOMENTUM, FIRST_STEP, LAST_STEP = 7, 0.7, 0.6, 0.2
SHIFT = 0.03
"""Of the side. What works under random shifts depends less on the guide's own grid."""
AIM, ACCEPT = 0.8, 0.9
"""A transfer is made at the first share of the best radius, and kept if it works at the second."""
BUDGET_SHARE, LEAST_QUERIES, MOST_QUERIES = 0.06, 30, 120
QUERIES_PER_TRANSFER = 4
"""A transfer takes about as long as six queries of a ResNet-50, so their number is bounded too."""
STAGE_WEIGHTS, TARGETED_STAGE_WEIGHTS = (3.0, 1.0), (1.0, 2.0)
"""The middle stage transfers better, but only the last says what a class looks like."""


class GuidedStart:
    def __init__(self, task: Task, guides: list[Guide], shape: Shape) -> None:
        self._task, self._guides, self._shape = task, guides, shape
        self._goals = [guide.original for guide in guides]
        self._direction, self._radius = unit(task.noise(1)[0]), math.inf
        self._closest: Tensor | None = None

    def search(self) -> Steps[Tensor | None]:
        """An adversarial perturbation near the boundary. Guided starts, pool images and ripples compete for it."""
        task = self._task
        allowed = max(min(LEAST_QUERIES, int(0.7 * task.remaining)), int(BUDGET_SHARE * task.remaining))
        allowed = min(allowed, MOST_QUERIES) * (1 + task.targeted)
        limit = task.spent + allowed
        yield from self._near_the_target() if task.targeted else self._any_start()
        if self._closest is None:
            return None
        direction = self._direction
        for _ in range(allowed // QUERIES_PER_TRANSFER):
            if task.spent >= limit:
                break
            direction = self._transfer(direction, AIM * self._radius)
            if (yield from self._tried(direction, ACCEPT * self._radius)):
                yield from self._shrink()
            elif not task.targeted:  # The way to a target is long, so there a failed transfer is carried on.
                direction = self._direction
        if task.targeted or task.remaining < LEAST_QUERIES:
            return self._closest
        blind = yield from contest(
            task, True, task.spent + max(8, allowed // 4), task.distance(task.image + self._closest)
        )
        return self._closest if blind is None else blind

    def _any_start(self) -> Steps[None]:
        task, direction = self._task, self._direction
        if (earlier := (yield from warm_start(task))) is not None:
            return self._adopt(earlier - task.image)
        first = FIRST_ENTRY * (math.sqrt(task.size) if task.norm == "l2" else 2)
        for radius in (first * 2**doubling for doubling in range(DOUBLINGS)):
            direction = self._transfer(direction, radius)
            if (yield from self._tried(direction, radius)):
                return (yield from self._shrink(0.5))
        if (blind := (yield from closest_start(task, with_ripples=True, with_breeding=False))) is not None:
            self._adopt(blind)

    def _near_the_target(self) -> Steps[None]:
        """The features of an image that the model puts in the target class stand for that class."""
        if (example := (yield from find_start(self._task))) is None:
            return
        with with_gradients():
            point = example.clone().requires_grad_()
            self._goals = [[stage.detach() for stage in guide.stages(point)] for guide in self._guides]
        self._adopt(example - self._task.image)
        yield from self._shrink()

    def _adopt(self, delta: Tensor) -> None:
        self._closest, self._direction, self._radius = delta, unit(delta), self._task.distance(self._task.image + delta)

    def _shrink(self, factor: float = 0.8) -> Steps[None]:
        """Ever bolder steps inward, then bisection to within about a sixth."""
        while self._radius > 0.1 / LEVELS and (yield from self._tried(self._direction, factor * self._radius)):
            factor = max(0.4, factor**1.6)
        while factor < 0.85:
            factor = math.sqrt(factor)
            yield from self._tried(self._direction, factor * self._radius)

    def _image(self, direction: Tensor, radius: float) -> Tensor:
        self._shape.plan(direction.flatten(), radius, 0.0 if self._task.targeted else 1.0)
        return self._shape.image_at(radius).view_as(direction)

    def _tried(self, direction: Tensor, radius: float) -> Steps[bool]:
        task = self._task
        image = task.valid(self._image(direction, radius))
        if adversarial := (yield from ask(image)):
            self._direction, self._radius, self._closest = direction, radius, image - task.image
            task.result = task.result if task.targeted else image
        return adversarial

    def _transfer(self, direction: Tensor, radius: float) -> Tensor:
        """Turn the direction so that the guides' features leave the original's, or approach the target's."""
        task, velocity = self._task, torch.zeros_like(direction)
        # Each transfer has its own aim, so that the model has something to choose from.
        by_place = 0.0 if task.targeted else task.random.random()
        reach = [round(SHIFT * side) for side in task.image.shape[1:]]
        turns = itertools.cycle(zip(self._guides, self._goals, strict=True))
        for step, (guide, goals) in zip(range(STEPS), turns, strict=False):
            image, shifts = self._image(direction, radius), [int(task.random.integers(-far, far + 1)) for far in reach]
            with with_gradients():
                point = image.clone().requires_grad_()
                likeness = self._likeness(guide.stages(point.roll(shifts, (1, 2))), goals, by_place)
                (gradient,) = torch.autograd.grad(likeness if task.targeted else -likeness, point)
            velocity = MOMENTUM * velocity + unit(focused(task.masked(gradient), direction))
            direction = unit(direction + (FIRST_STEP + (LAST_STEP - FIRST_STEP) * step / (STEPS - 1)) * unit(velocity))
        return direction

    def _likeness(self, stages: list[Tensor], goals: list[Tensor], by_place: float) -> Tensor:
        """Cosines of the channel means. The share `by_place` of the middle stage's compares its whole maps."""
        middle, last = (
            F.cosine_similarity(stage.mean((0, 2, 3)), goal.mean((0, 2, 3)), 0)
            for stage, goal in zip(stages, goals, strict=True)
        )
        middle = middle.lerp(F.cosine_similarity(stages[0].flatten(), goals[0].flatten(), 0), by_place)
        weights = TARGETED_STAGE_WEIGHTS if self._task.targeted else STAGE_WEIGHTS
        return weights[0] * middle + weights[1] * last
