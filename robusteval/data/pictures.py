"""Picture files as people have them, to 8-bit tensors of the model's size."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from robusteval.errors import InputError
from robusteval.models.classifier import Preprocessing

MAX_PIXELS = 150_000_000
FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")
# HEIC is listed so that such pictures are reported as unreadable instead of passed over.
EXTENSIONS = frozenset(
    {
        ".jpg",
        ".jpeg",
        ".jfif",
        ".png",
        ".bmp",
        ".gif",
        ".tif",
        ".tiff",
        ".webp",
        ".ppm",
        ".pgm",
        ".pbm",
        ".avif",
        ".heic",
    }
)
GREY_MODES = ("1", "L", "LA", "I", "F", "I;16", "I;16L", "I;16B")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """Reads the header only. Any fault, then or while decoding, becomes an error that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Pillow warns of sizes under our limit, and of odd EXIF data.
            with Image.open(path, formats=FORMATS) as picture:
                if picture.width * picture.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                yield picture
    except Image.DecompressionBombError as error:
        raise InputError(f"{path}: over the limit of {MAX_PIXELS:,} pixels; scale it down") from error
    except Image.UnidentifiedImageError as error:
        raise InputError(f"{path}: not a picture in a supported format ({', '.join(FORMATS)})") from error
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def read_picture(path: Path, preprocessing: Preprocessing) -> Tensor:
    with opened(path) as picture:
        return prepared(ImageOps.exif_transpose(picture), preprocessing)


def prepared(picture: Image.Image, preprocessing: Preprocessing) -> Tensor:
    """(C, H, W) uint8. Resizing stays in 8 bits, so that an example can be saved as PNG."""
    shape = preprocessing.input_shape
    grey = shape[0] == 1 if shape else picture.mode in GREY_MODES
    picture = _opaque(_eight_bit(picture)).convert("L" if grey else "RGB")
    if shape and (picture.height, picture.width) != shape[1:]:
        picture = _fitted(picture, shape[2], shape[1], preprocessing)
    return torch.from_numpy(np.atleast_3d(np.array(picture))).permute(2, 0, 1).contiguous()


def _eight_bit(picture: Image.Image) -> Image.Image:
    if not picture.mode.startswith(("I", "F")):
        return picture
    values, white = np.asarray(picture, np.float64), 1 if picture.mode == "F" else 65535
    if not (values.min() >= 0 and values.max() <= white):
        raise ValueError(f"its values lie outside 0 to {white}; save it with 8 or 16 bits")
    return Image.fromarray((values * 255 / white).round().astype(np.uint8))  # Pillow's own conversion would clip.


def _opaque(picture: Image.Image) -> Image.Image:
    if not picture.has_transparency_data:
        return picture
    return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))


def _fitted(picture: Image.Image, width: int, height: int, preprocessing: Preprocessing) -> Image.Image:
    method = Image.Resampling[preprocessing.interpolation.upper()]
    if not preprocessing.crop:
        return picture.resize((width, height), method)
    scale = max(width / picture.width, height / picture.height, (preprocessing.resize or 0) / min(picture.size))
    wide, high = max(width, int(picture.width * scale + 1e-6)), max(height, int(picture.height * scale + 1e-6))
    if wide * high > MAX_PIXELS:
        raise ValueError("it is too long and thin to be resized; crop it")
    left, top = round((wide - width) / 2), round((high - height) / 2)
    return picture.resize((wide, high), method).crop((left, top, left + width, top + height))
