"""Pictures of more than 8 bits. One that fills its range is read at 8 bits; any other keeps every level."""

from __future__ import annotations

import functools
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageOps
from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.pixels import LEVELS, from_levels
from robusteval.data.pictures import Picture, checked_values, grey_values, opened, prepared_array, upright
from robusteval.errors import InputError
from robusteval.notes import warn

SAMPLE = 16
NARROW = 1 / 3
"""Of the file's range. 14 bits fill a quarter of 16."""
_DEEP_COLOUR = re.compile(r"(RGBA?;16)([BLN])")
Values = tuple[NDArray[np.float64], float]
"""(H, W, C) values, and that of white."""


def reader(
    picture_of: Callable[[int], Picture], count: int, conventions: Conventions, white_level: float | None
) -> Callable[[int], Tensor]:
    """A function from an index to its image. It warns if the pictures use few of their files' levels."""
    deep = []
    for index in np.unique(np.linspace(0, count - 1, SAMPLE).round().astype(int)).tolist():
        try:
            with opened(source := picture_of(index)) as picture:
                if found := _values(source, picture, white_level):
                    deep.append((found[0].max(), found[1], _is_narrow(*found)))
        except InputError:  # It is named with all the others, if it is chosen.
            deep.append((0, 0, False))
    if white_level is not None and not deep:
        warn("white-level-unused", "`white_level` applies to pictures of more than 8 bits, and these have 8.")
    if white_level is None and (narrow := [(top, white) for top, white, is_narrow in deep if is_narrow]):
        top, white = max(narrow)
        likely = f", such as {2 ** int(top).bit_length() - 1}" if 1 < top < white / 2 else ""
        warn(
            "few-levels",
            f"The pictures use only part of their files' range: they reach {top:g}, and {white:g} counts as white. "
            "Every level is kept, but distances are shares of the whole range, and so look small. If the model "
            f"expects another white, give it as `white_level`{likely}.",
        )
    return functools.partial(_read, picture_of, conventions, white_level)


def _read(
    picture_of: Callable[[int], Picture], conventions: Conventions, white_level: float | None, index: int
) -> Tensor:
    with opened(source := picture_of(index)) as picture:
        found = _values(source, picture, white_level)
        if found is None:
            return upright(picture, conventions)
    if white_level is None and not _is_narrow(*found):
        with opened(source) as picture:
            return upright(picture, conventions)
    image = torch.from_numpy(found[0] / found[1]).float().permute(2, 0, 1)
    if conventions.fit is None:
        return prepared_array(image, conventions)
    top = image.max().clamp_min(1e-6)  # A library's own resizing takes 8 bits, which go to the range that is used.
    return from_levels(prepared_array(image / top, conventions)) * top


def _is_narrow(values: NDArray[np.float64], white: float) -> bool:
    """8 bits would leave it few levels. A stray bright pixel does not count."""
    levels = values.ravel()[:: 1 + values.size // 2**16] * (LEVELS / white)
    low, high = np.percentile(levels, (0.1, 99.9))
    return bool(high - low < NARROW * LEVELS and np.abs(levels - levels.round()).max() > 1e-3)


def _values(source: Picture, picture: Image.Image, white_level: float | None) -> Values | None:
    """None for a picture of 8 bits."""
    if picture.mode.startswith(("I", "F")):
        values, white = grey_values(_turned(picture), white_level)
        return values[..., None], white
    if not any(_DEEP_COLOUR.fullmatch(str(_arguments(tile)[0])) for tile in getattr(picture, "tile", ())):
        return None
    with opened(source) as again:  # Pillow keeps the high bytes. Told the other byte order, it gives the low ones.
        unread: Any = again
        unread.tile = [_in_other_order(tile) for tile in unread.tile]
        values = 256.0 * np.asarray(_turned(picture)) + np.asarray(_turned(again))
    white = white_level or 2**16 - 1
    opacity = values[..., 3:] / (2**16 - 1) if values.shape[2] == 4 else 1
    return checked_values(values[..., :3], white) * opacity + white * (1 - opacity), white


def _turned(picture: Image.Image) -> Image.Image:
    return picture if picture.format == "TIFF" else ImageOps.exif_transpose(picture)  # Pillow turns a TIFF itself.


def _arguments(tile: Any) -> tuple[Any, ...]:
    return tile[3] if isinstance(tile[3], tuple) and tile[3] else (tile[3],)


def _in_other_order(tile: Any) -> Any:
    mode, *rest = _arguments(tile)
    is_big = mode.endswith("B") or (mode.endswith("N") and sys.byteorder == "big")
    mode = mode[:-1] + ("L" if is_big else "B")
    arguments = (mode, *rest) if isinstance(tile[3], tuple) else mode
    return tile._replace(args=arguments) if hasattr(tile, "_replace") else (*tile[:3], arguments)
