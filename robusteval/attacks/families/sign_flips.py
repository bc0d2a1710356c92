"""What RayS and ADBA share: a pattern of signs, flipped in ever smaller blocks.

The point at radius R is the original plus `reach` clamped to ±R. With ±1 that is the papers' ray; with the way to a
pool image it is a start that is sure to be adversarial.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from robusteval.attacks.base import Task

BLIND_FLIPS = 127


def blind_flips(task: Task) -> int:
    """How many blocks are tried before any other start is."""
    return 0 if task.targeted or task.start is not None else BLIND_FLIPS


def blocks(task: Task, least: int = 1) -> Iterator[Tensor]:
    """Flat indices, level by level, each level halving the last down to `least` entries."""
    entries = task.open_entries()
    for level in itertools.count():
        width = max(least, -(-len(entries) // 2 ** min(level, 40)))
        yield from (entries[at : at + width] for at in range(0, len(entries), width))


def flipped(reach: Tensor, block: Tensor) -> Tensor:
    flat = reach.flatten()
    return flat.scatter(0, block, torch.where(flat[block] > 0, -1.0, 1.0).to(flat)).view_as(reach)
