"""CGBA and CGBA-H: search the boundary along a semicircle whose diameter is the perturbation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from robusteval.attacks.base import Steps, Task, option
from robusteval.attacks.families.plane_search import PlaneSearch
from robusteval.attacks.steps.asking import ask, bisect, to_boundary
from robusteval.core.pixels import unit

HALVINGS = 12
DEVIATION = 0.226
"""The authors' settings are for images that were normalised by this much."""
LEAST_FREQUENCIES = 32
"""The authors probe a quarter of them at every size. At 28 and 32 pixels that ends 1.5 and 2.8 times as far."""


@dataclass(frozen=True, kw_only=True)
class Cgba(PlaneSearch):
    """Curvature-aware search on a semicircle, where every adversarial point is closer than the last."""

    name = "cgba"
    citation = "Reza, Rahmati, Wu and Dai, 2023, arXiv 2308.03163"

    start_noise = 0.02 * DEVIATION
    former_defaults = (("sigma", 3e-4), ("tolerance", 1e-4))

    reduction: int | None = option(
        None, "Probe only the lowest 1/f of the frequencies (f). Default: 4, or less under 128 pixels a side.", least=1
    )
    sigma: float = option(4.5e-5, "A probe's size per frequency (σ): 2e-4 in normalised units.", above=0)
    tolerance: float = option(2.3e-5, "Where a boundary search stops, in L2: 1e-4 in normalised units.", above=0)
    variant: Literal["cgba", "cgba-h"] | None = option(None, "Default: cgba untargeted, cgba-h targeted.")

    def default_reduction(self, task: Task) -> int:
        return max(1, min(4, min(task.image.shape[1:]) // LEAST_FREQUENCIES))

    def improve(self, task: Task, current: Tensor, normal: Tensor) -> Steps[Tensor]:
        radius, outward = task.distance(current), unit(current - task.image)
        cosine = min(1.0, max(-1.0, float((normal * outward).sum())))
        across = unit(normal - cosine * outward)

        def semicircle(angle: float) -> Tensor:
            direction = math.cos(angle) * outward + math.sin(angle) * across
            return (task.image + radius * math.cos(angle) * direction).clamp_(0, 1)

        if (self.variant or ("cgba-h" if task.targeted else "cgba")) == "cgba":
            # At a right angle the semicircle reaches the original, so that end is known to be clean.
            angle = yield from bisect(semicircle, math.pi / 2, 0.0, task.tolerance(self.tolerance) / max(radius, 1e-9))
            return semicircle(angle)
        for halving in range(1, HALVINGS + 1):
            candidate = semicircle(math.acos(cosine) / 2**halving)
            if (yield from ask(candidate)):
                return (yield from to_boundary(task, candidate, self.tolerance))
        return current
