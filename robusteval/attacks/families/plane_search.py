"""What CGBA and TtBA share: estimate the normal, then search the plane that it spans with the perturbation."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import at_length, estimate_normal, to_boundary
from robusteval.attacks.steps.noise import low_frequency_noise
from robusteval.attacks.steps.starts import find_start, growing_noise

SEARCH_QUERIES = 30


@dataclass(frozen=True, kw_only=True)
class PlaneSearch(Attack):
    revision = 2
    start_noise: ClassVar[float] = 0.02

    probes: int = option(30, "Probes in the first iteration (N0); iteration t uses √t times as many.", least=1)
    reduction: int | None = option(
        None, "Probe only the lowest 1/f of the frequencies (f). Default: 4 from 224 pixels a side, else 1.", least=1
    )
    sigma: float = option(3e-4, "A probe's size per frequency or entry (σ).", above=0)
    tolerance: float = option(1e-4, "Where a boundary search stops, in L2.", above=0)

    def default_reduction(self, task: Task) -> int:
        return 4 if min(task.image.shape[1:]) >= 224 else 1

    def improve(self, task: Task, current: Tensor, normal: Tensor) -> Steps[Tensor]:
        """A boundary point, no farther away than `current`."""
        raise NotImplementedError

    def search(self, task: Task) -> Steps[None]:
        start = yield from find_start(task, growing_noise(task, self.start_noise))
        if start is None:
            return
        current = yield from to_boundary(task, start, self.tolerance)
        reduction = self.reduction or self.default_reduction(task)
        length = max(self.sigma * math.sqrt(task.size) / reduction, task.probe_floor)

        def draw(count: int) -> Tensor:
            return at_length(low_frequency_noise(task, count, reduction), length)

        for iteration in itertools.count(1):
            count = min(int(self.probes * math.sqrt(iteration)), max(1, task.remaining - SEARCH_QUERIES))
            normal = yield from estimate_normal(task, current, count, draw, centred=True)
            current = yield from self.improve(task, current, normal)
