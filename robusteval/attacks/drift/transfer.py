"""Turning a perturbation on the guides alone, at no query: away from the original's features, or to a target's."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Task
from robusteval.attacks.drift.guide import Guide, with_gradients
from robusteval.attacks.drift.guided_probes import focused
from robusteval.core.pixels import unit

STEPS, MOMENTUM, FIRST_STEP, LAST_STEP = 7, 0.7, 0.6, 0.2
SHIFT, LEAST_CROP, TARGETED_LEAST_CROP = 0.03, 0.92, 0.78
"""Of the side. What works under random shifts and crops depends less on the guide's own grid."""
MIDDLE_WEIGHT = 3.0
"""The middle stage transfers better than the last."""
AWAY_FROM_ORIGINAL = 0.5
"""All photographs share many features, so a target is what its example has more of than the original."""


class Transfer:
    """With an `example` of the target class, its features stand for that class."""

    def __init__(self, task: Task, guides: list[Guide], example: Tensor | None = None) -> None:
        self._task, self._guides = task, guides
        self._targets = None if example is None else [_target(guide, example) for guide in guides]

    def turn(self, direction: Tensor, image_of: Callable[[Tensor], Tensor], boldness: float = 1.0) -> Tensor:
        task, velocity = self._task, torch.zeros_like(direction)
        # Each turn has its own aim, so that the model has something to choose from.
        by_place = task.random.random()
        for step, number in zip(range(STEPS), itertools.cycle(range(len(self._guides)))):
            image, guide = image_of(direction), self._guides[number]
            with with_gradients():
                point = image.clone().requires_grad_()
                stages = guide.stages(self._random_view(point))
                if self._targets is None:
                    gain = -_likeness(stages, guide.original, by_place)
                else:
                    gain = _nearness(stages, guide.original, self._targets[number])
                (gradient,) = torch.autograd.grad(gain, point)
            velocity = MOMENTUM * velocity + unit(focused(task.masked(gradient), direction))
            stride = boldness * (FIRST_STEP + (LAST_STEP - FIRST_STEP) * step / (STEPS - 1))
            direction = unit(direction + stride * unit(velocity))
        return direction

    def _random_view(self, image: Tensor) -> Tensor:
        random, sides = self._task.random, image.shape[1:]
        share = random.uniform(LEAST_CROP if self._targets is None else TARGETED_LEAST_CROP, 1)
        shifts = [int(random.integers(-round(SHIFT * side), round(SHIFT * side) + 1)) for side in sides]
        height, width = (math.ceil(share * side) for side in sides)
        top, left = int(random.integers(sides[0] - height + 1)), int(random.integers(sides[1] - width + 1))
        crop = image.roll(shifts, (1, 2))[None, :, top : top + height, left : left + width]
        return F.interpolate(crop, sides, mode="bilinear")[0]


def _means(stages: list[Tensor]) -> list[Tensor]:
    return [stage.mean((0, 2, 3)) for stage in stages]


def _likeness(stages: list[Tensor], original: list[Tensor], by_place: float) -> Tensor:
    """Cosines of the channel means. The share `by_place` of the middle stage's compares its whole maps."""
    middle, last = (F.cosine_similarity(*pair, 0) for pair in zip(_means(stages), _means(original), strict=True))
    whole = F.cosine_similarity(stages[0].flatten(), original[0].flatten(), 0)
    return MIDDLE_WEIGHT * middle.lerp(whole, by_place) + last


def _target(guide: Guide, example: Tensor) -> list[Tensor]:
    with with_gradients():
        middle, last = (mean.detach() for mean in _means(guide.stages(example.clone().requires_grad_())))
        own_middle, own_last = _means(guide.original)
        return [middle - own_middle, F.normalize(last, dim=0) - AWAY_FROM_ORIGINAL * F.normalize(own_last, dim=0)]


def _nearness(stages: list[Tensor], original: list[Tensor], target: list[Tensor]) -> Tensor:
    middle, last = _means(stages)
    return F.cosine_similarity(middle - _means(original)[0], target[0], 0) + F.cosine_similarity(last, target[1], 0)
