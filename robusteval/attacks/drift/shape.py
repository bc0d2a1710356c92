"""From sparse drift's estimate of the normal to a perturbation that is sparse and fits in [0, 1]."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.rows import descending, norms, totals, valid
from robusteval.attacks.work import State, at_once, batched
from robusteval.core.pixels import LEVELS

KEPT_ENERGY = 0.7
LINF_SHARPNESS, LAST_SHARPNESS = 2.0, 8.0
LEAST_ROOM = 0.25
"""Relative to a typical kept entry."""
BLOCKED_WEIGHT = 0.35
DECIDED_WEIGHT = 0.2
FEW_LEVELS = 3
WHOLE = 2**30
"""Energy is added up in whole parts of this, since a GPU's running sum of floats differs from call to call."""


class Outline(NamedTuple):
    """What a plan has fixed, for a batch of flat images."""

    origin: Tensor
    mask: Tensor | None
    floor: Tensor
    ceiling: Tensor
    """Zero where an entry has no room to move that way, and otherwise huge."""
    cut: Tensor
    """Entries, or pixels, of the direction that are no larger are dropped."""
    sharpness: Tensor | None
    """In L∞ only."""
    group: int
    """How many entries are kept or dropped together."""

    def direction(self, normal: Tensor) -> Tensor:
        return _direction(normal, self.floor, self.ceiling)

    def sparse(self, direction: Tensor) -> Tensor:
        kept = _sizes(direction, self.group).gt_(self.cut)
        return direction * (kept if self.group == 1 else kept.repeat(1, self.group))

    def image_at(self, direction: Tensor, radius: Tensor) -> Tensor:
        """The original plus the direction's largest entries. In L∞ they are flattened towards their signs."""
        sparse = self.sparse(direction)
        if self.sharpness is None:
            return self.origin.addcmul(sparse, radius / norms(sparse)).clamp_(0, 1)
        typical = totals(sparse.abs()) / sparse.count_nonzero(1).clamp_min_(1)[:, None]
        flattened = sparse.mul_(self.sharpness / typical.clamp_min_(1e-12)).clamp_(-1, 1)
        return self.origin.addcmul(flattened, radius).clamp_(0, 1)


class Shape:
    """One image's outline. All tensors are flat. Plan before each set of probes, and aim after it."""

    def __init__(self, task: Task, keep: float, *, keep_adapts: bool, by_pixel: bool) -> None:
        self._task, self._keep_adapts = task, keep_adapts
        self.origin, self.mask = task.image.flatten(), None if task.mask is None else task.mask.flatten()
        self._group = len(task.image) if by_pixel else 1
        self._units = task.size // self._group
        self._least_kept = max(1, int(keep * self._units))
        self.outline: State
        """A batched function gets it as an `Outline`."""
        self.direction: Tensor
        """A unit vector, dense but for the entries that are blocked at the edge of [0, 1]."""

    def planning(self, normal: Tensor, radius: float, sparsity: float) -> Steps[None]:
        """Choose the entries. As `sparsity` goes from 0 to 1, the kept share falls from all to its goal."""
        # An entry that has hardly any room to move would take a place among the kept ones, and do nothing there.
        room = min(0.1, LEAST_ROOM * self._typical_entry(radius))
        kept = float(round(self._units * (self._least_kept / self._units) ** min(1.0, sparsity)))
        sharpness = None if self._task.norm == "l2" else LINF_SHARPNESS * (LAST_SHARPNESS / LINF_SHARPNESS) ** sparsity
        self.direction, self.outline = yield from _planned(
            self._task, normal, self.origin, self.mask, room, kept, self._keep_adapts, sharpness, self._group
        )

    def aiming(self, normal: Tensor) -> Steps[None]:
        self.direction = yield from _aimed(self._task, normal, self.outline)

    def placing(self, radius: float, *, as_result: bool = False) -> Steps[Tensor]:
        """The flat image at `radius`. `as_result` rounds it, where the result has to be 8-bit."""
        rounded = as_result and self._task.eight_bit
        return _placed(self._task, self.direction, float(radius), rounded, self.outline)

    def plan(self, normal: Tensor, radius: float, sparsity: float) -> None:
        at_once(self.planning(normal, radius, sparsity))

    def image_at(self, radius: float) -> Tensor:
        return at_once(self.placing(radius))

    def loosen(self) -> None:
        if self._keep_adapts:
            self._least_kept = min(self._units, 2 * self._least_kept)

    def hinges_on_rounding(self, radius: float) -> bool:
        return self._task.eight_bit and self._task.norm == "l2" and self._typical_entry(radius) < FEW_LEVELS / LEVELS

    def weighing(self, radius: float, doubt: Tensor | None) -> Steps[Tensor]:
        """Weights for the probes' entries. Given `doubt`, an entry's error in the direction, settled ones get less."""
        return _weights(self._task, self.direction, float(radius), doubt, self.outline)

    def _typical_entry(self, radius: float) -> float:
        return radius / math.sqrt(self._least_kept * self._group) if self._task.norm == "l2" else float(radius)


def _direction(normal: Tensor, floor: Tensor, ceiling: Tensor) -> Tensor:
    free = normal.clamp(floor, ceiling)
    return free.div_(norms(free))


def _sizes(direction: Tensor, group: int) -> Tensor:
    return direction.abs() if group == 1 else direction.square().unflatten(1, (group, -1)).sum(1).sqrt_()


@batched
def _planned(
    normal: Tensor,
    origin: Tensor,
    mask: Tensor | None,
    room: Tensor,
    kept: Tensor,
    keep_adapts: bool,
    sharpness: Tensor | None,
    group: int,
) -> tuple[Tensor, Outline]:
    floor, ceiling = (origin > room) * -1e6, (origin < 1 - room) * 1e6
    if mask is not None:
        floor, ceiling = floor * mask, ceiling * mask
    direction = _direction(normal, floor, ceiling)
    sizes, count = descending(_sizes(direction, group)), kept.long()
    if keep_adapts:  # A model that looks at every pixel alike is not forced to be sparse.
        energy = sizes.square().mul_(WHOLE).int().cumsum(1, dtype=torch.int32)
        count = count.maximum((energy < int(KEPT_ENERGY * WHOLE)).sum(1, keepdim=True).add_(1))
    cut = F.pad(sizes, (0, 2)).gather(1, count)
    return direction, Outline(origin, mask, floor, ceiling, cut, sharpness, group)


@batched
def _aimed(normal: Tensor, shape: Outline) -> Tensor:
    return shape.direction(normal)


@batched
def _placed(direction: Tensor, radius: Tensor, rounded: bool, shape: Outline) -> Tensor:
    return valid(shape.image_at(direction, radius), shape.origin, shape.mask, rounded)


@batched
def _weights(direction: Tensor, radius: Tensor, doubt: Tensor | None, shape: Outline) -> Tensor:
    weights = torch.where(direction == 0, BLOCKED_WEIGHT if shape.mask is None else BLOCKED_WEIGHT * shape.mask, 1.0)
    if doubt is None:
        return weights
    doubt = doubt.view(-1, 1) + 1e-12
    if shape.sharpness is not None:  # In L∞ only an entry's sign counts. High where that could still be wrong.
        return weights.mul_((direction / doubt).square_().mul_(-2).exp_().add_(DECIDED_WEIGHT / 2))
    # High for entries that could still round either way.
    level = norms(shape.sparse(direction)) / (radius * LEVELS)
    margin = direction.abs().div_(level).frac_().sub_(0.5).abs_().mul_(level)
    margin = margin.maximum(shape.cut - _sizes(direction, shape.group).repeat(1, shape.group))
    return weights.mul_(margin.div_(doubt).square_().mul_(-4).exp_().add_(DECIDED_WEIGHT))
