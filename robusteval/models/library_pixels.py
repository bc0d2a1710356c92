"""Our preprocessing, held against a library's own. Where they differ, the library's is measured and followed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.pixels import LEVELS, from_levels, to_levels
from robusteval.errors import InputError
from robusteval.models.classifier import Classifier
from robusteval.models.geometry import fitted

Recipe = Callable[[Image.Image], Tensor]
"""A library's way from a picture to the network's (C, H, W) input."""

TOLERATED_LEVELS = 2.01


def checked_against(recipe: Recipe, declared: Conventions, name: str) -> Conventions:
    """`declared` if that gives the library's input; else conventions that do."""
    channels = declared.input_shape[0] if declared.input_shape else 3
    try:
        pairs = [(picture, recipe(picture).float()) for picture in _probes(declared, channels)]
        if _error(declared, pairs) <= TOLERATED_LEVELS:
            return declared
        measured = _measured(recipe, declared, pairs[0][1].shape, channels)
        if _error(measured, pairs) <= TOLERATED_LEVELS and _keeps_colours(measured, pairs[0][0].mode):
            return measured
        cause = "it is no fixed scale and shift of each channel at one size"
    except (ValueError, TypeError, RuntimeError, KeyError) as error:
        cause = str(error)
    raise InputError(
        f"Cannot reproduce the preprocessing of '{name}': {cause}. Wrap the network and its preprocessing in a "
        "function of images in [0, 1], and give that as the model."
    )


def _probes(declared: Conventions, channels: int) -> list[Image.Image]:
    """Coloured blotches of unlike contrast, wide and tall. Their sizes leave no doubt where a centre crop lies."""
    random, side = np.random.default_rng(0), max((declared.input_shape or (0, 224))[1:])
    pictures = []
    for (across, down), (low, high) in (((4, 2), (0, 256)), ((2, 4), (60, 140))):
        blotches = Image.fromarray(random.integers(low, high, (6 * down, 6 * across, 3), dtype=np.uint8))
        picture = blotches.resize((across * side * 3 // 4 // 2 * 2, down * side * 3 // 4 // 2 * 2))
        pictures.append(picture.convert("L") if channels == 1 else picture)
    return pictures


def _error(conventions: Conventions, pairs: list[tuple[Image.Image, Tensor]]) -> float:
    """The largest difference from the library's input, in 8-bit levels."""
    shape = conventions.input_shape
    if shape is None or any(theirs.shape != shape for _, theirs in pairs):
        return np.inf
    feed, errors = Classifier(torch.nn.Identity(), conventions).network_input, []
    level = (feed(torch.ones(1, *shape)) - feed(torch.zeros(1, *shape))) / LEVELS
    for picture, theirs in pairs:
        levels = np.atleast_3d(np.array(fitted(picture, shape[2], shape[1], conventions)))
        ours = feed(from_levels(torch.from_numpy(levels).permute(2, 0, 1))[None])
        errors.append(((ours - theirs) / level).abs().max())
    return float(torch.stack(errors).max())


def _keeps_colours(conventions: Conventions, mode: str) -> bool:
    """A step that depends on the picture, such as stretching its contrast, belongs to the model and not before it."""
    _, height, width = conventions.input_shape or (0, 0, 0)
    plain = Image.new("RGB", (width, height), (60, 110, 170)).convert(mode)
    before, after = (np.array(picture, int) for picture in (plain, fitted(plain, width, height, conventions)))
    return bool(np.abs(after - before)[height // 2, width // 2].max() <= TOLERATED_LEVELS)


def _measured(recipe: Recipe, declared: Conventions, shape: torch.Size, channels: int) -> Conventions:
    """The scale, shift and channel order, from what becomes of black, white and red."""
    if len(shape) != 3 or shape[0] != channels:
        raise ValueError(f"it makes inputs of shape {tuple(shape)}")
    black, white, red = (
        recipe(Image.new("L" if channels == 1 else "RGB", (shape[2], shape[1]), colour))[
            :, shape[1] // 2, shape[2] // 2
        ]
        for colour in ("black", "white", "red")
    )
    slope = white.double() - black.double()
    if not bool((slope > 0).all()):
        raise ValueError("white is no brighter than black in it")
    is_bgr = channels == 3 and int(((red - black) / slope).argmax()) == 2
    return dataclasses.replace(
        declared,
        mean=[float(f"{value:.7g}") for value in (-black / slope + 0.0).tolist()],
        std=[float(f"{value:.7g}") for value in (1 / slope).tolist()],
        input_shape=(shape[0], shape[1], shape[2]),
        channel_order="bgr" if is_bgr else "rgb",
        fit=_LibraryFit(recipe, black.view(-1, 1, 1), slope.view(-1, 1, 1), is_bgr),
    )


@dataclass(frozen=True, eq=False)
class _LibraryFit:
    """The library's input, taken back to the 8-bit picture that it stands for."""

    recipe: Recipe
    black: Tensor
    slope: Tensor
    is_bgr: bool

    def __call__(self, picture: Image.Image) -> Image.Image:
        levels = to_levels((self.recipe(picture) - self.black) / self.slope)
        levels = levels.flip(0) if self.is_bgr else levels
        return Image.fromarray(levels.permute(1, 2, 0).squeeze(2).contiguous().numpy())
