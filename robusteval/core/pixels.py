"""The project's one conversion to and from 8 bits, and its distances."""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

LEVELS = 255
NORMS = ("l2", "linf", "l0")
# Two float32 levels that are 8 apart differ by 8/255 only to within this.
ROUNDING_SLACK = 2e-7


def to_levels(images: Tensor) -> Tensor:
    """[0, 1] to uint8, by rounding: a plain cast would turn 0.999 into 254."""
    return (images * LEVELS).round_().clamp_(0, LEVELS).to(torch.uint8)


def from_levels(levels: Tensor) -> Tensor:
    return levels.to(torch.float32, copy=True).div_(_levels(levels.device))


def round_to_levels(images: Tensor) -> Tensor:
    """The nearest valid 8-bit image, as floats. Equal bit for bit to a PNG round trip."""
    levels = _levels(images.device)
    return (images * levels).round_().clamp_(0, LEVELS).div_(levels)


@functools.cache
def _levels(device: torch.device) -> Tensor:
    # k * (1 / 255) is not k / 255 in float32, and CUDA turns division by a Python number into that product.
    with torch.inference_mode(False):  # Cached, so it must outlive the mode that first asked.
        return torch.tensor(LEVELS, dtype=torch.float32, device=device)


def is_eight_bit(images: Tensor) -> Tensor:
    """Per image: is every entry a whole level, up to the rounding of the images' own float type?"""
    slack = max(torch.finfo(images.dtype).eps / 2, 1.5e-7)
    exact = images.float()
    return (round_to_levels(exact) - exact).abs().flatten(1).amax(1) <= slack


def is_large(shape: Sequence[int]) -> bool:
    """Past 64×64, a few thousand blind queries learn little about an image."""
    return shape[-2] * shape[-1] > 64 * 64


def lengths(perturbations: Tensor, norm: str) -> Tensor:
    """The norm of each (C, H, W) perturbation. L0 counts pixel locations."""
    if norm == "l0":
        return perturbations.ne(0).any(-3).sum((-2, -1)).to(perturbations.dtype)
    flat = perturbations.flatten(-3)
    return torch.linalg.vector_norm(flat, dim=-1) if norm == "l2" else flat.abs().amax(-1)


def per_image(values: Tensor) -> Tensor:
    """One number for each image, shaped to scale a stack of them."""
    return values.view(-1, 1, 1, 1)


def unit(perturbations: Tensor, norm: str = "l2") -> Tensor:
    """Each perturbation at length 1. A zero one stays zero."""
    return perturbations / lengths(perturbations, norm).clamp_min(1e-20)[..., None, None, None]


def unattacked_share(perturbations: Tensor, *, by_pixel: bool = False) -> Tensor:
    """PP per image, in percent: of channel entries, or of pixel locations."""
    untouched = perturbations.eq(0)
    untouched = untouched.all(1) if by_pixel else untouched
    return untouched.flatten(1).sum(1) * 100 / math.prod(untouched.shape[1:])


def image_digest(image: Tensor) -> str:
    """Recognises an image by its content, whatever its place in a data set."""
    values = image.detach().cpu()
    values = from_levels(values) if values.dtype == torch.uint8 else values.float()
    content = str(tuple(values.shape)).encode() + values.contiguous().numpy().tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
