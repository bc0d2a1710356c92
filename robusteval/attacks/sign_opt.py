"""Sign-OPT: estimate g's gradient from one query per probe."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task, option
from robusteval.attacks.families.direction_search import DirectionSearch, Ray
from robusteval.attacks.steps.asking import slices, weighted_sum
from robusteval.core.pixels import lengths


@dataclass(frozen=True, kw_only=True)
class SignOpt(DirectionSearch):
    """Gradient descent on the distance to the boundary, from the signs of random probes."""

    name = "sign-opt"
    citation = "Cheng, Singh, Chen, Chen, Liu and Hsieh, 2020, arXiv 1909.10773"

    probes: int = option(200, "Probes per gradient estimate (K).", least=1)

    def gradient(self, task: Task, current: Ray, smoothing: float) -> Steps[tuple[Tensor, Ray]]:
        gradient = torch.zeros_like(task.image)
        for rows in slices(task, self.probes):
            probes = task.noise(rows)
            probes /= lengths(probes, task.norm).clamp_min(1e-20).view(-1, 1, 1, 1)
            tilted = torch.add(current.direction, probes, alpha=smoothing)
            # Rescaled in L∞, a probe would report little but what it did to the one largest entry.
            if not self.projects(task):
                tilted /= lengths(tilted, task.norm).clamp_min(1e-20).view(-1, 1, 1, 1)
            hits = yield torch.add(task.image, tilted, alpha=current.distance)
            # An adversarial probe means that g falls along it.
            gradient += weighted_sum(1 - 2 * hits.float(), probes)
        return gradient / self.probes, current
