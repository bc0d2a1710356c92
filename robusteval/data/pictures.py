"""Picture files as people have them, to 8-bit tensors of the model's size."""

from __future__ import annotations

import contextlib
import dataclasses
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps
from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.pixels import from_levels, is_eight_bit, to_levels
from robusteval.errors import InputError, import_extra
from robusteval.models.geometry import MAX_PIXELS, fitted

SHOWN_FAULTS = 20
FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")
EXTENSIONS: tuple[str, ...] = (".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp")
EXTENSIONS += (".ppm", ".pgm", ".pbm", ".avif", ".heic", ".heif")
GREY_MODES = ("1", "L", "LA", "I", "F", "I;16", "I;16L", "I;16B")
_HEIF_BRANDS = (b"ftyphei", b"ftyphev", b"ftypmif", b"ftypmsf")
_TAGS = ExifTags.Base


@dataclasses.dataclass(frozen=True)
class Embedded:
    """A picture file's bytes, out of a container."""

    name: str
    content: bytes

    def __str__(self) -> str:
        return self.name


Picture = Path | Embedded


def has_picture_extension(name: str) -> bool:
    return name.lower().endswith(EXTENSIONS)


def unreadable_error(faults: list[str]) -> InputError:
    more = [f"and {len(faults) - SHOWN_FAULTS} more"] if len(faults) > SHOWN_FAULTS else []
    return InputError(
        "\n  ".join([f"{len(faults)} picture(s) cannot be read. Repair or remove them:", *faults[:SHOWN_FAULTS], *more])
    )


@contextlib.contextmanager
def opened(source: Picture) -> Iterator[Image.Image]:
    """Reads the header only. Any fault, then or while decoding, becomes an error that names the file."""
    try:
        # From a file object: given a path, Pillow maps an uncompressed TIFF into memory and ignores its orientation.
        with warnings.catch_warnings(), _file(source) as file:
            warnings.simplefilter("ignore")  # Pillow warns of sizes under our limit, and of odd EXIF data.
            with _identified(file) as picture:
                if picture.width * picture.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                _check_tiff(picture)
                yield picture
    except Image.DecompressionBombError as error:
        raise InputError(f"{source}: over the limit of {MAX_PIXELS:,} pixels; scale it down") from error
    except Image.UnidentifiedImageError as error:
        raise InputError(f"{source}: not a picture in a supported format ({', '.join(FORMATS)}, HEIC)") from error
    except Exception as error:  # Each decoder has kinds of its own.
        raise InputError(f"{source}: {getattr(error, 'strerror', None) or error}") from error


def _file(source: Picture) -> BinaryIO:
    if isinstance(source, Embedded):
        return io.BytesIO(source.content)
    if not os.path.isfile(source) and os.path.exists(source):
        raise ValueError("not a regular file")  # Opening a pipe would wait for ever.
    return open(source, "rb")


def _identified(file: BinaryIO) -> Image.Image:
    try:
        return Image.open(file, formats=FORMATS)
    except Image.UnidentifiedImageError:
        file.seek(0)
        if file.read(11)[4:] not in _HEIF_BRANDS:
            raise
    file.seek(0)
    picture: Image.Image = import_extra("pillow_heif", "heic").HeifImageFile(file)
    return picture


def _tiff_tags(picture: Image.Image) -> Any:
    return getattr(picture, "tag_v2", {})


def _check_tiff(picture: Image.Image) -> None:
    """The forms that Pillow decodes to wrong values without a word."""
    if not (tags := _tiff_tags(picture)):
        return
    bits, is_raw = max(tags.get(_TAGS.BitsPerSample, (1,))), tags.get(_TAGS.Compression, 1) == 1
    if bits > 8 and is_raw and tags.get(_TAGS.PlanarConfiguration) == 2 and tags.get(_TAGS.SamplesPerPixel, 1) > 1:
        raise ValueError(f"uncompressed {bits}-bit colour planes are not read; save it as PNG")
    if bits == 32 and not is_raw and (tags.prefix == b"MM") != (sys.byteorder == "big"):
        raise ValueError("compressed 32-bit values in this byte order are not read; save it as PNG")
    if bits == 8 and 2 in tags.get(_TAGS.SampleFormat, ()):
        raise ValueError("signed 8-bit values are not read; save it as PNG")


def read_picture(source: Picture, conventions: Conventions) -> Tensor:
    with opened(source) as picture:
        return upright(picture, conventions)


def upright(picture: Image.Image, conventions: Conventions) -> Tensor:
    # A TIFF's depth is in its tags, which a turned copy lacks; and Pillow turns it while loading.
    return prepared(_eight_bit(picture) if _is_deep_tiff(picture) else ImageOps.exif_transpose(picture), conventions)


def _is_deep_tiff(picture: Image.Image) -> bool:
    return picture.format == "TIFF" and picture.mode.startswith(("I", "F"))


def surveyed(picture_of: Callable[[int], Picture], count: int, conventions: Conventions) -> tuple[Conventions, str]:
    """Check every header. A model that states no input shape gets the pictures' own, if they agree. With a note."""
    faults, sizes, grey, profiles = {}, {}, True, 0
    for index in range(count):
        try:
            with opened(source := picture_of(index)) as picture:
                if not conventions.input_shape:
                    sizes[_upright_size(picture)] = source.name
                grey = grey and picture.mode in GREY_MODES
                profiles += _has_other_colours(picture)
        except InputError as error:
            faults[index] = str(error)
    if faults:  # The run stops anyway, so take the time to make the list complete.
        later = (_decoding_fault(picture_of(index)) for index in range(count) if index not in faults)
        raise unreadable_error([*faults.values(), *filter(None, later)])
    note = f"{profiles:,} of the pictures are CMYK or have a colour profile other than sRGB. As in torchvision, "
    note = f"{note}profiles are ignored." if profiles else ""
    if conventions.input_shape:
        return conventions, note
    if len(sizes) > 1:
        examples = ", ".join(f"{name} is {size[0]}×{size[1]}" for size, name in list(sizes.items())[:2])
        raise InputError(
            f"The pictures differ in size ({examples}). Set the model's input_shape, such as [3, 224, 224]."
        )
    width, height = next(iter(sizes))
    return dataclasses.replace(conventions, input_shape=(1 if grey else 3, height, width)), note


def _upright_size(picture: Image.Image) -> tuple[int, int]:
    tags = _tiff_tags(picture)  # Pillow's own size of a TIFF is already turned, in newer releases.
    width, height = (tags[_TAGS.ImageWidth], tags[_TAGS.ImageLength]) if tags else picture.size
    return (height, width) if picture.getexif().get(_TAGS.Orientation, 1) in (5, 6, 7, 8) else (width, height)


def _has_other_colours(picture: Image.Image) -> bool:
    profile = picture.info.get("icc_profile")
    is_other = isinstance(profile, bytes) and profile[16:19] == b"RGB" and b"sRGB" not in profile.replace(b"\0", b"")
    return is_other or picture.mode == "CMYK"


def _decoding_fault(source: Picture) -> str | None:
    try:
        with opened(source) as picture:
            picture.load()
    except InputError as error:
        return str(error)
    return None


def prepared_array(image: Tensor, conventions: Conventions) -> Tensor:
    """A (C, H, W) image at the model's size. 8-bit values go the way of a picture; other floats stay floats."""
    channels, height, width = conventions.input_shape or image.shape
    if image.dtype != torch.uint8 and (conventions.fit or is_eight_bit(image[None]).item()):
        image = to_levels(image.float())
    if image.dtype == torch.uint8 and len(image) in (1, 3):
        return prepared(Image.fromarray(image.permute(1, 2, 0).squeeze(2).numpy()), conventions)
    planes = [
        Image.fromarray(plane.numpy())
        for plane in (from_levels(image) if image.dtype == torch.uint8 else image.float())
    ]
    if image.shape[1:] != (height, width):
        planes = [fitted(plane, width, height, conventions) for plane in planes]
    sized = torch.from_numpy(np.stack([np.asarray(plane) for plane in planes]))
    if len(sized) == 3 and channels == 1:
        sized = torch.tensordot(torch.tensor([[0.299, 0.587, 0.114]]), sized, 1)  # Pillow's weights for grey.
    sized = sized.expand(channels, -1, -1).clamp(0, 1)
    return to_levels(sized) if image.dtype == torch.uint8 else sized


def prepared(picture: Image.Image, conventions: Conventions) -> Tensor:
    """(C, H, W) uint8. Resizing stays in 8 bits, so that an example can be saved as PNG."""
    shape = conventions.input_shape
    grey = shape[0] == 1 if shape else picture.mode in GREY_MODES
    picture = _opaque(_eight_bit(picture)).convert("L" if grey else "RGB")
    if shape and (picture.height, picture.width) != shape[1:]:
        picture = fitted(picture, shape[2], shape[1], conventions)
    return torch.from_numpy(np.atleast_3d(np.array(picture))).permute(2, 0, 1).contiguous()


def _eight_bit(picture: Image.Image) -> Image.Image:
    if not picture.mode.startswith(("I", "F")):
        return picture
    values, white = grey_values(picture)
    return Image.fromarray((values * 255 / white).round().astype(np.uint8))  # Pillow's own conversion would clip.


def grey_values(picture: Image.Image, white_level: float | None = None) -> tuple[NDArray[np.float64], float]:
    """Of a grey picture with more than 8 bits, and the value of white."""
    tags = _tiff_tags(picture)
    white = white_level or (1 if picture.mode == "F" else 2 ** min(16, *tags.get(_TAGS.BitsPerSample, (16,))) - 1)
    is_inverted = tags.get(_TAGS.PhotometricInterpretation) == 0  # Pillow heeds this only up to 8 bits.
    values = checked_values(np.asarray(picture, np.float64), white)
    return white - values if is_inverted else values, white


def checked_values(values: NDArray[np.float64], white: float) -> NDArray[np.float64]:
    if not (values.min() >= 0 and values.max() <= white):
        raise ValueError(f"its values lie outside 0 to {white:g}; give `white_level`, or save it with 8 or 16 bits")
    return values


def _opaque(picture: Image.Image) -> Image.Image:
    if not picture.has_transparency_data:
        return picture
    return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
