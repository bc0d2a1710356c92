"""SparseEvo: evolve a mask that takes as few pixels as possible from an adversarial start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import ask
from robusteval.attacks.steps.starts import find_start, first_adversarial, salt_and_pepper

Mask = NDArray[np.bool_]
STALL_LIMIT = 300


@dataclass(frozen=True, kw_only=True)
class SparseEvo(Attack):
    """Minimises the number of changed pixels, whatever the size of each change."""

    name = "sparse-evo"
    citation = "Vo, Abbasnejad and Ranasinghe, 2022, arXiv 2202.00091"
    norms = ("l0",)
    anytime = True
    sparse = True
    rounds_itself = True

    population: int = option(10, "Masks in the population (P).", least=3)
    crossover: float = option(0.5, "Chance that a bit comes from the first parent (cr).", least=0, most=1)
    mutation: float | None = option(
        None,
        "Share of pixels cleared per child (μ). Default: 0.04, a tenth on large images, a quarter if targeted.",
        above=0,
        most=1,
    )

    def search(self, task: Task) -> Steps[None]:
        while True:  # Bits are only ever cleared, so a stalled population is done for: begin another.
            start = yield from find_start(task, salt_and_pepper(task, 1.0))
            if start is None:
                return
            if not task.targeted:
                density = task.distance(start) / task.image[0].numel()
                sparser = yield from first_adversarial(task, salt_and_pepper(task, density))
                start = start if sparser is None else sparser
            yield from self._evolve(task, start)

    def _evolve(self, task: Task, start: Tensor) -> Steps[None]:
        energy = (start - task.image).square().sum(0).flatten().cpu().numpy()
        mutation = self.mutation or (0.04 if energy.size <= 64 * 64 else 0.004) / (4 if task.targeted else 1)
        asked: set[int] = set()

        def is_new_example(mask: Mask) -> Steps[bool]:
            key = hash(mask.tobytes())
            if key in asked or not mask.any():
                return False
            asked.add(key)
            taken = torch.from_numpy(mask).to(start.device).view(start.shape[1:])
            return (yield from ask(torch.where(taken, start, task.image)))

        masks = [energy > 0] * self.population
        for member in range(self.population):
            cleared = max(1, round(0.004 * energy.size))
            while cleared and not (yield from is_new_example(mask := _clear(task, energy > 0, cleared))):
                cleared //= 2
            if cleared:
                masks[member] = mask
        fitness = [float(energy[mask].sum()) for mask in masks]
        stalled = 0
        while stalled < STALL_LIMIT:
            best, worst = int(np.argmin(fitness)), int(np.argmax(fitness))
            first, second = (masks[other + (other >= best)] for other in task.random.permutation(len(masks) - 1)[:2])
            child = np.where(task.random.random(energy.size) < self.crossover, first, second) & masks[best]
            child = _clear(task, child, max(1, int(mutation * child.sum())))
            stalled += 1
            if (score := float(energy[child].sum())) < fitness[worst] and (yield from is_new_example(child)):
                masks[worst], fitness[worst], stalled = child, score, 0


def _clear(task: Task, mask: Mask, count: int) -> Mask:
    mask[task.random.permutation(np.flatnonzero(mask))[:count]] = False
    return mask
