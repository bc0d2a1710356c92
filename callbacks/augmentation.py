"""Augmenting a batch image by image."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from robusteval.core.images import as_tensor
from robusteval.core.pixels import from_levels
from robusteval.errors import InputError
from robusteval.whitebox.l0.examples import with_random_pixels

from .epsilon import check_pixels_fit

Augment = Callable[[Tensor], Tensor]
OVERSHOOT = 0.5
"""Resampling and noise may leave [0, 1] by a little, which is clipped. A normalisation leaves it by more."""


def augmented(images: Tensor, transforms: Sequence[Augment]) -> Tensor:
    """One call for each image: given a batch, a torchvision transform would draw one crop for all of it."""
    views = []
    for image in images.clone():  # A transform may work in place.
        for transform in transforms:
            image = _as_image(transform(image))
        views.append(image)
    if len(shapes := {tuple(view.shape) for view in views}) > 1:
        raise InputError(f"`augment` gives images of the shapes {sorted(shapes)[:3]}. End it with one fixed size.")
    stack = torch.stack(views).to(images)
    low, high = float(stack.min()), float(stack.max())
    if not (low >= -OVERSHOOT and high <= 1 + OVERSHOOT):
        raise InputError(
            f"`augment` gives values from {low:.3g} to {high:.3g}; it must keep images in [0, 1]. "
            "Normalise in the model, or in the loader with the callback's `mean` and `std`."
        )
    return stack.clamp_(0, 1)


def with_variation(images: Tensor, transforms: list[Augment], noise_pixels: int, random: np.random.Generator) -> Tensor:
    images = augmented(images, transforms) if transforms else images
    if not noise_pixels:
        return images
    check_pixels_fit(noise_pixels, "noise_pixels", images.shape)
    counts = torch.from_numpy(random.integers(noise_pixels + 1, size=len(images)))
    return with_random_pixels(images, counts, torch.Generator().manual_seed(int(random.integers(2**31))))


def _as_image(output: object) -> Tensor:
    image = as_tensor(output, "the result of `augment`").as_subclass(Tensor)
    if image.ndim == 4 and len(image) == 1:
        image = image[0]
    if image.ndim != 3:
        raise InputError(f"`augment` gives the shape {tuple(image.shape)}; it must map one (C, H, W) image to another.")
    return from_levels(image) if image.dtype == torch.uint8 else image
