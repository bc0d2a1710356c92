"""Drift's last step: ask how few of an example's entries will do, at a given price in distance."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.asking import ask, longest, reach_within
from robusteval.attacks.steps.rows import descending
from robusteval.attacks.work import batched
from robusteval.core.pixels import LEVELS, lengths

LEAST_SHARE = 0.25


def trim(task: Task, example: Tensor, direction: Tensor, price: float, bisections: int) -> Steps[None]:
    """Name the sparsest image that is adversarial within `price` times the example's distance."""
    task.dense = example
    delta, sizes, (distance, enough) = yield from _ranked(task, example, task.image, direction, task.norm)
    reach, too_few = reach_within(task, price * distance), LEAST_SHARE * enough
    for _ in range(bisections):
        # Nearer to what is known to work, since a small price buys little.
        count = float(math.floor(enough**0.7 * too_few**0.3))
        if not 1 <= count < enough:
            return
        candidate = yield from _largest(
            task, delta, sizes, count, reach, task.image, task.mask, task.norm, task.eight_bit
        )
        if (yield from ask(candidate)):
            task.result, enough = candidate, count
        else:
            too_few = count


@batched
def _ranked(example: Tensor, image: Tensor, direction: Tensor, norm: str) -> tuple[Tensor, Tensor, list[list[float]]]:
    """The change, its entries' sizes from the largest down, and on the host its length and their number."""
    change, strength = example - image, direction.abs()
    # The direction breaks the ties of a rounded example, without moving any entry to another level.
    strength /= strength.amax(1, keepdim=True).clamp_min_(1e-20)
    delta = change.addcmul(change.sign(), strength.view_as(change), value=0.4 / LEVELS)
    sizes = descending(delta.abs().flatten(1))
    return delta, sizes, torch.stack([lengths(change, norm), sizes.count_nonzero(1).float()], 1).tolist()


@batched
def _largest(
    delta: Tensor,
    sizes: Tensor,
    count: Tensor,
    reach: Tensor,
    image: Tensor,
    mask: Tensor | None,
    norm: str,
    eight_bit: bool,
) -> Tensor:
    kept = torch.where(delta.abs() > sizes.gather(1, count.long())[..., None, None], delta, 0)
    return longest.function(kept, reach, image, mask, norm, eight_bit)
