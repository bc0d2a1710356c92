"""TtBA: turn two thirds of the way to where the boundary is as far away as now."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.families.plane_search import PlaneSearch
from robusteval.attacks.steps.asking import ask, bisect, ray
from robusteval.core.pixels import unit


@dataclass(frozen=True, kw_only=True)
class Ttba(PlaneSearch):
    """The two-third bridge: ten queries find how far to turn towards the normal."""

    name = "ttba"
    citation = "Wang et al., 2025, TtBA: Two-third Bridge Approach for Decision-Based Adversarial Attack"

    def improve(self, task: Task, current: Tensor, normal: Tensor) -> Steps[Tensor]:
        radius, outward = task.distance(current), unit(current - task.image)

        def turned(weight: float) -> Tensor:
            return task.image + radius * unit(torch.lerp(outward, normal, weight))

        bridge = yield from bisect(turned, 1.0, 0.0, 1e-3)
        candidate = turned(bridge_weight(bridge))
        if not (yield from ask(candidate)):
            candidate = turned(bridge)
        # As in the authors' code, only the model sees it clipped: an entry that is pushed past 0 or 1 stays there.
        path = ray(task.image, unit(candidate - task.image))
        return path((yield from bisect(path, 0.0, radius, task.tolerance(self.tolerance))))


def bridge_weight(bridge: float) -> float:
    """Two thirds of a long bridge and nine tenths of a short one, joined by a straight line."""
    if bridge >= 0.2:
        return 2 / 3 * bridge
    return 0.9 * bridge if bridge <= 0.1 else 0.09 + 13 / 30 * (bridge - 0.1)
