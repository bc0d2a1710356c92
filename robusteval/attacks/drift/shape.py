"""From sparse drift's estimate of the normal to a perturbation that is sparse and fits in [0, 1]."""

from __future__ import annotations

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.linalg import vector_norm

from robusteval.attacks.base import Task
from robusteval.core.pixels import LEVELS

KEPT_ENERGY = 0.7
LINF_SHARPNESS, LAST_SHARPNESS = 2.0, 8.0
LEAST_ROOM = 0.25
"""Relative to a typical kept entry."""
BLOCKED_WEIGHT = 0.35
DECIDED_WEIGHT = 0.2
FEW_LEVELS = 3


class Shape:
    """All tensors are flat. Call `plan` before each set of probes, and `aim` whenever the estimate has moved."""

    def __init__(self, task: Task, keep: float, *, keep_adapts: bool, by_pixel: bool) -> None:
        self._task, self._keep_adapts, self._by_pixel = task, keep_adapts, by_pixel
        self.origin = task.image.flatten()
        self._units = task.image[0].numel() if by_pixel else task.size
        self._least_kept = max(1, int(keep * self._units))
        self._tiny = self.origin.new_full((), 1e-12)
        self._room = self._cut = 0.0
        self._open: Tensor | float = 1.0 if task.mask is None else task.mask.flatten().float()

    def plan(self, normal: Tensor, radius: float, sparsity: float) -> None:
        """Choose the entries. As `sparsity` goes from 0 to 1, the kept share falls from all to its goal."""
        # An entry that has hardly any room to move would take a place among the kept ones, and do nothing there.
        room = min(0.1, LEAST_ROOM * self._typical_entry(radius))
        if not 0.7 * self._room < room < 1.4 * self._room:
            self._room = room
            self._floor, self._ceiling = (self.origin > room) * -1e6, (self.origin < 1 - room) * 1e6
            self._floor, self._ceiling = self._floor * self._open, self._ceiling * self._open
        self.aim(normal)
        self._sharpness = LINF_SHARPNESS * (LAST_SHARPNESS / LINF_SHARPNESS) ** sparsity
        kept = round(self._units * (self._least_kept / self._units) ** min(1.0, sparsity))
        sizes = self._sizes().cpu().numpy()
        if self._keep_adapts:  # A model that looks at every pixel alike is not forced to be sparse.
            kept = max(kept, int(np.square(np.sort(sizes)[::-1]).cumsum().searchsorted(KEPT_ENERGY)) + 1)
        self._cut = float(np.partition(sizes, -kept - 1)[-kept - 1]) if kept < self._units else 0.0

    def aim(self, normal: Tensor) -> None:
        free = normal.clamp(self._floor, self._ceiling)
        self.direction = free.div_(vector_norm(free).add_(self._tiny))
        """A unit vector, dense but for the entries that are blocked at the edge of [0, 1]."""

    def loosen(self) -> None:
        if self._keep_adapts:
            self._least_kept = min(self._units, 2 * self._least_kept)

    def image_at(self, radius: float) -> Tensor:
        """The original plus the direction's largest entries. In L∞ they are flattened towards their signs."""
        sparse = self._sparse()
        if self._task.norm == "l2":
            return self.origin.addcdiv(sparse, vector_norm(sparse).add_(self._tiny), value=radius).clamp_(0, 1)
        typical = sparse.abs().sum() / sparse.count_nonzero().clamp_min(1)
        flattened = sparse.mul_(self._sharpness / typical.clamp_min(1e-12)).clamp_(-1, 1)
        return self.origin.add(flattened, alpha=radius).clamp_(0, 1)

    def unblocked_weights(self) -> Tensor:
        return torch.where(self.direction == 0, BLOCKED_WEIGHT * self._open, 1.0)

    def hinges_on_rounding(self, radius: float) -> bool:
        return self._task.eight_bit and self._task.norm == "l2" and self._typical_entry(radius) < FEW_LEVELS / LEVELS

    def unsure_signs(self, doubt: Tensor) -> Tensor:
        """In L∞ only an entry's sign counts. High for entries whose sign could still be wrong."""
        return (self.direction / (doubt + self._tiny)).square_().mul_(-2).exp_().add_(DECIDED_WEIGHT / 2)

    def undecided_weights(self, radius: float, doubt: Tensor) -> Tensor:
        """High for entries that could still round either way. `doubt` is an entry's error in the direction."""
        sizes, level = self.direction.abs(), vector_norm(self._sparse()).add_(self._tiny) / (radius * LEVELS)
        margin = (
            ((sizes / level).frac_() - 0.5).abs_().mul_(level).maximum(self._cut - self._sizes().repeat(self._group))
        )
        return margin.div_(doubt + self._tiny).square_().mul_(-4).exp_().add_(DECIDED_WEIGHT)

    @property
    def _group(self) -> int:
        return self._task.size // self._units

    def _typical_entry(self, radius: float) -> float:
        return radius / math.sqrt(self._least_kept * self._group) if self._task.norm == "l2" else radius

    def _sizes(self) -> Tensor:
        if self._by_pixel:
            return self.direction.square().view(-1, self._units).sum(0).sqrt_()
        return self.direction.abs()

    def _sparse(self) -> Tensor:
        if self._by_pixel:
            return (self.direction.view(-1, self._units) * (self._sizes() > self._cut)).view(-1)
        return F.hardshrink(self.direction, self._cut)
