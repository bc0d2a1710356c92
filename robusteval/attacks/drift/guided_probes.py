"""Probes drawn from the guides' Jacobians, and the direction that their answers turn."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Task
from robusteval.attacks.drift.belief import Answers, centred
from robusteval.attacks.drift.pace import fading
from robusteval.attacks.guidance.aims import Aims
from robusteval.attacks.guidance.leads import Lead
from robusteval.attacks.guidance.reader import Reader, with_gradients
from robusteval.attacks.guidance.styles import Style
from robusteval.attacks.guidance.transfer import recordable, styled
from robusteval.attacks.work import batched_holding

PULL_CELLS = 2
"""A channel is pulled differently on a grid this fine. With one cell, the probes span only a dozen directions."""
MASK_CELLS = 4
"""A backward pass costs about half a query, so each serves again under a smooth random mask this fine."""
FIRST_TURN, LAST_TURN = 0.28, 0.45
"""How far a round turns the unit direction, and the share of that at the end, when an answer says less."""


class GuidedEstimate:
    def __init__(self, task: Task, lead: Lead, aims: Aims, start: Tensor) -> None:
        self._task, self._style, self._aims = task, lead.style, aims
        self._guides, self._weight = itertools.cycle(lead.guides), max(1.0, float(start.norm()))
        self.mean = F.normalize(start, dim=0)

    def probes(self, rounds: int, size: int, centre: Callable[[], Tensor]) -> Iterator[Any]:
        task, image, style = self._task, self._task.image, self._style
        for _ in range(rounds):
            guide, count = next(self._guides), size - size // 2
            reader, aim = guide.reader(style), self._aims.known_margin(guide, style)
            pulls = task.random.standard_normal((count, reader.channels, PULL_CELLS, PULL_CELLS), np.float32)
            screens = task.random.standard_normal((size // 2, 1, MASK_CELLS, MASK_CELLS), np.float32)
            state = centre().view_as(image), self.mean.view_as(image), task.mask, pulls, screens
            margin = (aim.gain, *aim.parts) if aim else ()
            yield (yield from _drawn(task, reader, style, *state, *margin))

    def learn(self, asked: Tensor, hits: Answers, rate: float, length: Tensor) -> None:
        turn = FIRST_TURN * fading(self._task.spent / self._task.budget, LAST_TURN) / self._weight
        step = (centred(hits, rate, asked).div_(length) @ asked).mul_(2 * turn / math.sqrt(len(hits)))
        self.mean = F.normalize(step.add_(self.mean), dim=0)

    def settle(self, kept: float, start_kept: float) -> None:
        """Each turn already forgets."""

    def doubt(self) -> None:
        return None


@batched_holding(lambda _, reader, *__: reader.values)
def _drawn(
    reader: Reader,
    style: Style,
    centres: Tensor,
    directions: Tensor,
    masks: Tensor | None,
    pulls: Tensor,
    screens: Tensor,
    *margin: Any,
) -> Tensor:
    """For each image a row of zeros, and then orthonormal probes."""
    gradients = _pulled(reader, centres, pulls, margin)
    gradients = styled(gradients, reader, style, None if masks is None else masks[:, None], directions[:, None])
    screened = gradients[:, : screens.shape[1]] * _enlarged(screens, centres)
    return F.pad(_orthonormal(torch.cat([gradients, screened], 1).flatten(2)), (0, 0, 1, 0))


def _pulled(reader: Reader, centres: Tensor, pulls: Tensor, margin: tuple[Any, ...]) -> Tensor:
    """Gradients of random mixes of channels, of the last map and the middle one in turn.

    A channel counts by how active it is or, in the middle, by how much a head's margin depends on it.
    """
    with with_gradients():
        points = centres.clone().requires_grad_()
        reading = reader.read(points, soft=True)
        stages = reading.last, reading.middle
        weights = [stage.detach().mean((2, 3), keepdim=True) for stage in stages]
        if margin:
            gains = margin[0](reading, *recordable(margin[1:])).sum()
            (found,) = torch.autograd.grad(gains, reading.middle, retain_graph=True, allow_unused=True)
            weights[1] = weights[1] if found is None else found
        gradients = []
        for number, pull in enumerate(pulls.unbind(1)):
            stage, weight = stages[number % 2], weights[number % 2]
            mix = _enlarged(pull[:, : stage.shape[1]], stage) * weight
            gradients.append(torch.autograd.grad(stage, points, mix, retain_graph=True)[0])
    return torch.stack(gradients, 1)


def _enlarged(noise: Tensor, like: Tensor) -> Tensor:
    smooth = F.interpolate(noise.flatten(0, -4), like.shape[-2:], mode="bilinear")
    return smooth.view(*noise.shape[:-2], *like.shape[-2:])


def _orthonormal(probes: Tensor) -> Tensor:
    """Gram and Schmidt, on (B, K, entries)."""
    probes = F.normalize(probes, dim=2, eps=1e-30)
    for row in range(1, probes.shape[1]):
        earlier, own = probes[:, :row], probes[:, row : row + 1]
        own.copy_(F.normalize(own - (own @ earlier.mT) @ earlier, dim=2))
    return probes
