"""A picture, brought to the size of a model's input."""

from __future__ import annotations

from PIL import Image

from robusteval.core.conventions import Conventions

MAX_PIXELS = 150_000_000


def fitted(picture: Image.Image, width: int, height: int, conventions: Conventions) -> Image.Image:
    """Raises ValueError for a picture that resizing would blow up."""
    method = Image.Resampling[conventions.interpolation.upper()]
    if not conventions.crop and conventions.fit is None:
        return picture.resize((width, height), method)
    scale = max(width / picture.width, height / picture.height, (conventions.resize or 0) / min(picture.size))
    wide, high = max(width, int(picture.width * scale + 1e-6)), max(height, int(picture.height * scale + 1e-6))
    if wide * high > MAX_PIXELS:
        raise ValueError("it is too long and thin to be resized; crop it")
    if conventions.fit is not None:
        own: Image.Image = conventions.fit(picture)
        return own
    left, top = round((wide - width) / 2), round((high - height) / 2)
    return picture.resize((wide, high), method).crop((left, top, left + width, top + height))
