"""What stands in front of a deployed model: resizing, a lower bit depth and JPEG."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from robusteval.core.checks import check_count
from robusteval.core.pixels import from_levels, round_to_levels, to_levels
from robusteval.errors import InputError, choices


def resized(images: Tensor, side: int) -> Tensor:
    """To a short side of `side` and back, so that the network still gets its own size."""
    size = images.shape[2:]
    between = [max(1, round(length * side / min(size))) for length in size]
    for step in (between, list(size)):
        images = F.interpolate(images, step, mode="bilinear", antialias=True)
    return images.clamp(0, 1)


def with_bits(images: Tensor, bits: int) -> Tensor:
    # Detached, because rounding's gradient of zero would let a white-box attack fail in silence.
    return round_to_levels((images.detach() * (2**bits - 1)).round() / (2**bits - 1))


def jpeg(images: Tensor, quality: int) -> Tensor:
    """Saved and read again by Pillow, with its defaults."""
    if images.shape[1] not in (1, 3):
        raise InputError(f"JPEG takes grey or RGB images, and these have {images.shape[1]} channels.")
    pictures = to_levels(images.detach()).permute(0, 2, 3, 1).squeeze(3).contiguous().cpu().numpy()
    for picture in pictures:
        buffer = io.BytesIO()
        Image.fromarray(picture).save(buffer, "JPEG", quality=quality)
        with Image.open(buffer, formats=["JPEG"]) as decoded:
            picture[...] = np.asarray(decoded)
    levels = torch.from_numpy(pictures).view(len(images), *images.shape[2:], -1).permute(0, 3, 1, 2)
    return from_levels(levels.contiguous().to(images.device))


STEPS = {"resize": (resized, 4096), "bits": (with_bits, 8), "jpeg": (jpeg, 100)}
"""Each with its largest value, in the order in which they are applied."""


class FrontEnd(nn.Module):
    """From images in [0, 1] to what is left of them."""

    def __init__(self, steps: Mapping[str, Any]) -> None:
        super().__init__()
        if not isinstance(steps, Mapping):
            raise InputError(f"`front_end` is {steps!r}; give steps and their values, such as {{'jpeg': 75}}.")
        for name in steps:
            if name not in STEPS:
                raise InputError(f"There is no front end '{name}'. {choices(str(name), STEPS)}")
        self.steps = {name: steps[name] for name in STEPS if steps.get(name) is not None}
        for name, value in self.steps.items():
            check_count(value, f"front_end.{name}")
            if value > STEPS[name][1]:
                raise InputError(f"`front_end.{name}` is {value}; it must be at most {STEPS[name][1]}.")
        self.file_digest = self.extra_repr()
        """Its part of the model's fingerprint."""
        self.rounds_input = "resize" not in self.steps and bool(self.steps)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.steps.items())

    def forward(self, images: Tensor) -> Tensor:
        given = images.dtype
        images = images.float()
        for name, value in self.steps.items():
            images = STEPS[name][0](images, value)
        return images.to(given)
