"""A run's images on disk: PNG where that is exact, `.npy` otherwise."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from robusteval.core.pixels import from_levels, is_eight_bit, to_levels
from robusteval.errors import InputError
from robusteval.runs.files import write_atomically

SUFFIXES = (".png", ".npy")


def to_picture(image: Tensor) -> Image.Image:
    """A (C, H, W) image in [0, 1] as grey or RGB. Of other channel counts, the first channel is shown."""
    levels = to_levels(image.detach().cpu().float())
    return Image.fromarray((levels.permute(1, 2, 0) if len(levels) == 3 else levels[0]).contiguous().numpy())


def save_image(stem: Path, image: Tensor) -> None:
    buffer = io.BytesIO()
    as_png = len(image) in (1, 3) and bool(is_eight_bit(image[None]))
    if as_png:
        to_picture(image).save(buffer, "PNG")
    else:
        np.save(buffer, image.detach().cpu().float().numpy())
    write_atomically(stem.with_suffix(".png" if as_png else ".npy"), buffer.getvalue())
    stem.with_suffix(".npy" if as_png else ".png").unlink(missing_ok=True)


def image_path(stem: Path) -> Path | None:
    return next((path for suffix in SUFFIXES if (path := stem.with_suffix(suffix)).is_file()), None)


def load_image(stem: Path) -> Tensor:
    path = image_path(stem)
    if path is None:
        raise InputError(f"{stem}.png is missing. Run the same command again to make it anew.")
    try:
        if path.suffix == ".npy":
            return torch.from_numpy(np.load(path, allow_pickle=False))
        with Image.open(path, formats=["PNG"]) as picture:
            return from_levels(torch.from_numpy(np.atleast_3d(np.array(picture))).permute(2, 0, 1).contiguous())
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it and run the same command again.") from error
