"""Drift's last step: ask how few of an example's entries will do, at a given price in distance."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.asking import ask, longest_within
from robusteval.core.pixels import LEVELS

LEAST_SHARE = 0.25


def trim(task: Task, example: Tensor, direction: Tensor, price: float, bisections: int) -> Steps[None]:
    """Name the sparsest image that is adversarial within `price` times the example's distance."""
    task.dense = example
    allowed, delta = price * task.distance(example), (example - task.image).flatten()
    # The direction breaks the ties of a rounded example, without moving any entry to another level.
    delta = delta + delta.sign() * (direction.abs() / direction.abs().max().clamp_min(1e-20)) * (0.4 / LEVELS)
    sizes = np.sort(delta.abs().cpu().numpy())[::-1]
    enough = float(np.count_nonzero(sizes))
    too_few = LEAST_SHARE * enough
    for _ in range(bisections):
        # Nearer to what is known to work, since a small price buys little.
        count = math.floor(enough**0.7 * too_few**0.3)
        if not 1 <= count < enough:
            return
        kept = torch.where(delta.abs() > float(sizes[count]), delta, 0).view_as(example)
        if (yield from ask(candidate := longest_within(task, kept, allowed))):
            task.result, enough = candidate, count
        else:
            too_few = count
