"""ADBA: compare two sign patterns by the first radius that tells them apart, without measuring either."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.families.sign_flips import blind_flips, blocks, flipped
from robusteval.attacks.steps.asking import ask
from robusteval.attacks.steps.starts import find_start

_GAINS = np.linspace(0, 1, 513)
_LIKELIHOOD = 0.168 * _GAINS - 0.0313 / 2.066 / (_GAINS + 0.134) ** 2.066
"""The integral of the paper's density for the share of the radius that a flip gains."""


@dataclass(frozen=True, kw_only=True)
class Adba(Attack):
    """Like RayS, but it spends a few queries on each pair of flips where RayS bisects."""

    name = "adba"
    citation = "Wang et al., 2025, ADBA: Approximation Decision Boundary Approach for Black-Box Adversarial Attacks"
    norms = ("linf",)
    goals = ("untargeted",)
    anytime = True

    comparisons: int = option(8, "The most radii at which two patterns are compared.", least=1)

    def search(self, task: Task) -> Steps[None]:
        reach, radius = task.masked(torch.ones_like(task.image)), 1.0
        found = task.start is None and (yield from ask(task.image + reach))
        for flips, block in enumerate(blocks(task, least=2)):
            if not found and 2 * flips >= blind_flips(task):
                if (start := (yield from find_start(task))) is None:
                    return
                reach, radius, found = start - task.image, task.distance(start), True
            pair = torch.stack([flipped(reach, half) for half in block.tensor_split(2)])
            hits = yield task.image + pair.clamp(-radius, radius)
            if hits.all():
                hits, radius = yield from self._told_apart(task, pair, radius)
            if hits.any():
                reach, found = pair[0 if hits[0] else 1], True

    def _told_apart(self, task: Task, pair: Tensor, radius: float) -> Steps[tuple[Tensor, float]]:
        passing, failing, both = 0.0, 1.0, torch.ones(2, dtype=torch.bool, device="cpu")
        for _ in range(self.comparisons):
            gain = float(np.interp(np.interp([passing, failing], _GAINS, _LIKELIHOOD).mean(), _LIKELIHOOD, _GAINS))
            hits = yield task.image + pair.clamp(-(1 - gain) * radius, (1 - gain) * radius)
            if hits[0] != hits[1]:
                return hits, (1 - gain) * radius
            passing, failing = (gain, failing) if hits[0] else (passing, gain)
        return both, (1 - passing) * radius
