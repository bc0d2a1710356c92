"""Probes drawn from the guides' Jacobians, and the direction that their answers turn."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Task
from robusteval.attacks.drift.belief import Answers, centred
from robusteval.attacks.drift.guide import Guide, with_gradients
from robusteval.attacks.drift.pace import fading
from robusteval.attacks.steps.asking import orthonormal

PULL_CELLS = 2
"""A channel is pulled differently on a grid this fine. With one cell, the probes span only a dozen directions."""
COARSE_QUERIES, COARSE_PULLS, FINE_PULLS = 300, (0.3, 1.0), (1.0, 1.0)
"""The first probes are blurred, and mostly the last stage's: those carry over best to a model of another kind.
But they span few directions, and a long search needs the detail."""
MASK_CELLS = 4
"""A backward pass costs about half a query, so each serves again under a smooth random mask this fine."""
FIRST_TURN, LAST_TURN = 0.28, 0.45
"""How far a round turns the unit direction, and the share of that at the end, when an answer says less."""
FOCUS, FOCUS_WIDTH, ENTRY_FOCUS = 0.35, 7, 0.4
"""Gradients are weighted by this power of the direction's energy: that nearby, and partly the entry's own."""


def focused(gradients: Tensor, direction: Tensor) -> Tensor:
    """Change goes where change already is. The direction then loses little when it is cut to its largest entries."""
    local = (energy := direction.square()).mean(0, keepdim=True)
    for height, width in ((FOCUS_WIDTH, 1), (1, FOCUS_WIDTH)):
        local = F.avg_pool2d(F.pad(local, (width // 2, width // 2, height // 2, height // 2)), (height, width), 1)
    local = torch.lerp(local.expand_as(energy), energy, ENTRY_FOCUS)
    return gradients.nan_to_num() * (local / local.mean().clamp_min(1e-20)).clamp_(0.1, 10) ** FOCUS


class GuidedEstimate:
    """Several guides take turns."""

    def __init__(self, task: Task, guides: list[Guide], start: Tensor) -> None:
        self._task, self._guides, self._weight = task, itertools.cycle(guides), max(1.0, float(start.norm()))
        self.mean = F.normalize(start, dim=0)

    def probes(self, rounds: int, size: int, centre: Callable[[], Tensor]) -> Iterator[Tensor]:
        image = self._task.image
        for _ in range(rounds):
            gradients = self._task.masked(self._gradients(centre().view_as(image), size - size // 2))
            gradients = focused(gradients, self.mean.view_as(image))
            masks = self._smooth_noise(size // 2, 1, MASK_CELLS, image)
            probes = orthonormal(torch.cat([gradients, gradients[: size // 2] * masks]))
            yield F.pad(probes.flatten(1), (0, 0, 1, 0))

    def _gradients(self, centre: Tensor, count: int) -> Tensor:
        """Of random mixes of the guide's channels, each weighted by how active it is."""
        guide, coarse, gradients = next(self._guides), self._task.spent < COARSE_QUERIES, []
        with with_gradients():
            point = centre.clone().requires_grad_()
            stages = guide.stages(point)
            means = [stage.detach().mean((2, 3), keepdim=True) for stage in stages]
            for _ in range(count):
                pulls = [
                    self._smooth_noise(1, len(stage[0]), PULL_CELLS, stage)
                    * (pull * mean / (mean.square().sum().clamp_min(1e-20) * stage[0, 0].numel()))
                    for stage, mean, pull in zip(stages, means, COARSE_PULLS if coarse else FINE_PULLS, strict=True)
                ]
                gradients.append(torch.autograd.grad(stages, point, pulls, retain_graph=True)[0])
        return guide.blurred(torch.stack(gradients)) if coarse else torch.stack(gradients)

    def _smooth_noise(self, count: int, channels: int, cells: int, like: Tensor) -> Tensor:
        return F.interpolate(self._task.randn(count, channels, cells, cells), like.shape[-2:], mode="bilinear")

    def learn(self, asked: Tensor, hits: Answers, rate: float, length: Tensor) -> None:
        turn = FIRST_TURN * fading(self._task.spent / self._task.budget, LAST_TURN) / self._weight
        self.mean.addmv_(asked.T, centred(hits, rate, asked).div_(length), alpha=2 * turn / math.sqrt(len(hits)))
        self.mean /= self.mean.norm().clamp_min_(1e-20)

    def settle(self, kept: float, start_kept: float) -> None:
        """Each turn already forgets."""

    def doubt(self) -> None:
        return None
