"""HopSkipJump: estimate the normal, step along it, and project back to the boundary."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import ask, at_length, estimate_normal, to_boundary
from robusteval.attacks.steps.starts import find_start, uniform_noise

SEARCH_QUERIES = 30
HALVINGS = 20


@dataclass(frozen=True, kw_only=True)
class HopSkipJump(Attack):
    """Steps along an estimated boundary normal, with more probes and shorter steps as it goes."""

    name = "hop-skip-jump"
    citation = "Chen, Jordan and Wainwright, 2020, arXiv 1904.02144"
    norms = ("l2", "linf")

    probes: int = option(100, "Probes in the first iteration (B0); iteration t uses √t times as many.", least=1)
    max_probes: int = option(10_000, "The most probes in one iteration.", least=1)
    gamma: float = option(1.0, "Scales the probes' length and the bisection's tolerance (γ).", above=0)

    def search(self, task: Task) -> Steps[None]:
        outer = yield from find_start(task, uniform_noise(task))
        if outer is None:
            return
        precision = self.gamma / task.size ** (1.5 if task.norm == "l2" else 2)
        current = yield from to_boundary(task, outer, precision * task.distance(outer))
        for iteration in itertools.count(1):
            radius = 0.1 if iteration == 1 else self.gamma * task.distance(outer) / task.size
            count = min(int(self.probes * math.sqrt(iteration)), self.max_probes)
            count = min(count, max(1, task.remaining - SEARCH_QUERIES))
            draw = functools.partial(_probes, task, max(radius, task.probe_floor))
            normal = yield from estimate_normal(task, current, count, draw, centred=True)
            direction = normal if task.norm == "l2" else normal.sign()
            step = task.distance(current) / math.sqrt(iteration)
            for halving in range(HALVINGS):
                candidate = (current + step / 2**halving * direction).clamp_(0, 1)
                if (yield from ask(candidate)):
                    outer = candidate
                    current = yield from to_boundary(task, outer, precision * task.distance(outer))
                    break


def _probes(task: Task, length: float, count: int) -> Tensor:
    noise = task.noise(count) if task.norm == "l2" else task.masked(task.rand(count, *task.image.shape) * 2 - 1)
    return at_length(noise, length)
