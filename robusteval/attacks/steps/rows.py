"""Arithmetic on a batch with one row for each image. On the CPU, a row gets the same bits as it would alone.

Elementwise operators and `vector_norm` do that by themselves. Matrix products, long sums and `pow` do not.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from robusteval.core.pixels import round_to_levels
from robusteval.core.sending import sent

LINE = 16
"""Floats in a cache line."""
SUMMED_BY_THREADS = 2**15


def by_image(products: Callable[..., Tensor], *batches: Tensor) -> Tensor:
    """Matrix products. The CPU's library picks its kernel by batch size and address, so there each image goes alone."""
    if not batches[0].is_cpu:
        return products(*batches)
    aligned = map(_aligned, batches)
    if batches[0].shape[0] == 1:
        return products(*aligned)
    rows = zip(*[batch.unsqueeze(1).unbind() for batch in aligned], strict=True)
    return torch.cat([products(*row) for row in rows])


def _aligned(batch: Tensor) -> Tensor:
    """Each image's values, which must be dense, begin on a cache line."""
    if batch.data_ptr() % (4 * LINE) == 0 and (batch.shape[0] == 1 or batch.stride(0) % LINE == 0):
        return batch
    padded = -(-batch.shape[1:].numel() // LINE) * LINE
    return batch.new_empty_strided(batch.shape, (padded, *batch.stride()[1:])).copy_(batch)


def totals(rows: Tensor) -> Tensor:
    """From (B, N) to a column of sums."""
    if rows.is_cpu and rows.shape[0] == 1 and rows.shape[1] >= SUMMED_BY_THREADS:  # They would share a lone sum.
        return rows.expand(2, -1).sum(1, keepdim=True)[:1]
    return rows.sum(1, keepdim=True)


def norms(rows: Tensor) -> Tensor:
    """From (B, N) to a column of L2 lengths, none of them zero."""
    return torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp_min_(1e-12)


def power(base: Tensor, exponent: Tensor | float) -> Tensor:
    return base.log().mul_(exponent).exp_()


def descending(rows: Tensor) -> Tensor:
    """NumPy sorts many times as fast as torch does on the CPU."""
    if rows.is_cpu:
        return torch.from_numpy(-np.sort(-rows.numpy()))
    return rows.sort(descending=True).values


def members(stacks: Tensor, indices: ArrayLike) -> Tensor:
    """From (B, K, ...), the members that each image's own indices name."""
    count, size = stacks.shape[:2]
    flat = np.array(indices) + size * np.arange(count)[:, None]
    return stacks.flatten(0, 1).index_select(0, sent(flat.ravel(), stacks.device)).unflatten(0, flat.shape)


def valid(candidates: Tensor, images: Tensor, masks: Tensor | None, eight_bit: bool) -> Tensor:
    """`Task.valid`, with an image and a mask for each row."""
    candidates = candidates if masks is None else candidates.where(masks, images)
    return round_to_levels(candidates) if eight_bit else candidates.clamp(0, 1)
