"""Masks in one form: booleans shaped like the images, true where they may change."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from robusteval.core.images import as_tensor
from robusteval.errors import InputError


def as_mask(mask: Any) -> Tensor:
    """With four axes. Numbers pass if they leave no doubt: all 0 or 1, or all 0 or 255."""
    given = as_tensor(mask, "mask")
    allowed = given != 0
    if given.ndim > 4 or not (given.eq(allowed).all() or given.float().eq(allowed * 255).all()):
        raise InputError(
            f"The mask is of type {given.dtype} and shape {tuple(given.shape)}. Give booleans with at most four axes, "
            "true where an image may change, such as `mask > 0.5`."
        )
    return allowed[(None,) * (4 - given.ndim)]


def checked_masks(mask: Any, shape: Sequence[int], whose: str = "") -> Tensor:
    """A view of shape (N, C, H, W)."""
    masks = as_mask(mask)
    if any(side not in (1, wanted) for side, wanted in zip(masks.shape, shape, strict=True)):
        raise InputError(
            f"A mask of shape {tuple(masks.shape)} does not broadcast to the images' {tuple(shape)}. "
            "Give (H, W) for all images, or (N, 1, H, W) for one each."
        )
    if closed := masks.flatten(1).any(1).logical_not().nonzero()[:, 0].tolist():
        which = f"The mask {whose}".strip() if len(masks) == 1 else f"The mask at position {closed[0]}"
        raise InputError(f"{which} lets nothing change, so any model would look robust. True, or white, means open.")
    return masks.expand(*shape)
