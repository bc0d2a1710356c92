"""Images from an `.npz` file. The arrays' shapes show which holds the images, and which the labels."""

from __future__ import annotations

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.images import as_tensor, checked_images
from robusteval.core.labels import checked_classes
from robusteval.core.textfiles import title_words
from robusteval.data.labels.choice import (
    SAMPLE_ROWS,
    Column,
    NoLabelsError,
    Title,
    choose_labels,
    find_column,
    title_kind,
)
from robusteval.data.labels.classes import ClassMatcher, in_model_order
from robusteval.data.options import Wanted, split_of
from robusteval.data.pictures import prepared_array
from robusteval.data.sets import ImageSet, sentences, warn_of_no_labels
from robusteval.data.sources.listing import some
from robusteval.errors import InputError

IMAGE_KEYS = ("images", "x", "X", "data", "arr_0")
"""Among several arrays of images, the first of these is taken."""
_CLASS_LISTS = ("classes", "class names", "label names", "target names", "categories")


class _Archive:
    """Shapes come from the headers, so that only the arrays that are used are unpacked."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path = path
        self.shapes: dict[str, tuple[int, ...]] = {}
        with self._explained(), zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
                raise ValueError(f"it unpacks to more than the limit of {max_bytes // 2**30} GB")
            for entry in archive.infolist():
                if entry.filename.endswith(".npy"):
                    with archive.open(entry) as file:
                        is_first = np.lib.format.read_magic(file) == (1, 0)
                        read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
                        shape, _, kind = read(file)
                    if not kind.hasobject and math.prod(shape) * max(kind.itemsize, 1) > entry.file_size:
                        raise ValueError(f"{entry.filename} is shorter than its header says")
                    self.shapes[entry.filename.removesuffix(".npy")] = shape

    def load(self, key: str) -> NDArray[Any]:
        with self._explained(), np.load(self.path, allow_pickle=False) as arrays:
            array: NDArray[Any] = arrays[key]
            return array.astype(array.dtype.newbyteorder("="), copy=False)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # A damaged archive raises any of a dozen kinds.
            raise self.refusal(str(error)) from error

    def refusal(self, cause: str) -> InputError:
        return InputError(f"Cannot use {self.path}: {cause}. Save plain arrays with np.savez(images=..., labels=...).")


def from_npz(path: Path, conventions: Conventions, wanted: Wanted, max_bytes: int) -> ImageSet:
    archive, matcher = _Archive(path, max_bytes), ClassMatcher(conventions)
    readings = []
    for key, remark in _image_keys(archive, wanted):
        readings.append((key, remark, *_labels(archive, key, matcher, wanted)))
        if readings[-1][3] is not None:
            break
    key, remark, label_key, labels = readings[-1] if readings[-1][3] is not None else readings[0]
    stack = _channels_first(_levels_or_floats(archive.load(key), path, wanted.white_level), conventions)
    for part in stack.split(1024):
        checked_images(part, f"images in {path}")
    names = archive.load("names") if "names" in archive.shapes and not remark and label_key != "names" else None
    if names is not None and names.shape != (len(stack),):
        raise InputError(f"{path} has {names.size} names for {len(stack)} images; give one name per image.")
    own_key, own_names = _own_classes(archive, label_key)
    unused = [
        other for other in archive.shapes if other not in (key, label_key, "names", own_key) and not split_of(other)
    ]
    fitting = [other for other in unused if archive.shapes[other][:1] == (len(stack),)]
    if labels is None and wanted.labelled and fitting:
        warn_of_no_labels(path, some(fitting))
    note = sentences(
        f"The labels are from the array '{label_key}' of {path.name}." if label_key else "",
        remark,
        f"Arrays not used: {some(unused)}." if unused else "",
    )
    read, note = _reader(stack, conventions, path, note)
    images = ImageSet(read, len(stack), labels, None if names is None else _texts(names), note=note)
    return in_model_order(images, own_names, conventions)


def _own_classes(archive: _Archive, label_key: str | None) -> tuple[str | None, list[str]]:
    """The array of names that the file's numeric labels count in, if it has one."""
    for key in archive.shapes:
        if label_key not in (None, key) and " ".join(title_words(key)) in _CLASS_LISTS:
            with contextlib.suppress(InputError):  # Pickled names are not read.
                if (names := archive.load(key)).dtype.kind in "US" and archive.load(label_key).dtype.kind not in "US":
                    return key, _texts(np.atleast_1d(names))
    return None, []


def _image_keys(archive: _Archive, wanted: Wanted) -> Iterator[tuple[str, str]]:
    """The arrays to try, each with a remark on its split."""
    keys = list(archive.shapes)
    if wanted.image_column is not None:
        yield keys[find_column(keys, wanted.image_column, "image_column", archive.path)], ""
        return
    stacks = [key for key in keys if len(archive.shapes[key]) in (3, 4)]
    usual = [key for key in IMAGE_KEYS if key in keys]
    usual = [key for key in usual if key in stacks] or usual * (not stacks)
    by_split = [key for key in stacks if split_of(key)]
    if by_split and (wanted.split or not usual):
        by_split = [key for key in by_split if not {"mask", "masks", "y"} & set(title_words(key))] or by_split
        for key in wanted.splits(by_split, archive.path):
            yield key, wanted.split_note(key, by_split)
        return
    wanted.refuse_split(archive.path)
    if not usual and len(stacks) > 1:
        raise InputError(f"{archive.path}: the images could be {' or '.join(stacks)}. Choose with `image_column`.")
    if not usual + stacks:
        raise archive.refusal(f"none of its arrays, {archive.shapes}, is a stack of images")
    yield (usual + stacks)[0], ""


def _labels(
    archive: _Archive, images: str, matcher: ClassMatcher, wanted: Wanted
) -> tuple[str | None, list[int] | None]:
    count, keys = (archive.shapes[images] or (0,))[0], list(archive.shapes)
    if not wanted.labelled:
        return None, None
    if wanted.label_column is not None:
        key = keys[find_column(keys, wanted.label_column, "label_column", archive.path)]
        return key, _classes(archive.load(key), count, matcher, archive.path)
    others = [key for key in keys if key not in (images, "names")]
    own = [key for key in others if split_of(key) == split_of(images)]
    strays = [
        key for key in others if None in (split_of(key), split_of(images)) and archive.shapes[key][:1] == (count,)
    ]
    for group in (own, strays):
        columns = []
        for key in group:
            kind, shape = _key_kind(key), archive.shapes[key]
            is_called_label = kind <= Title.LABEL or key == "targets"
            if is_called_label or (kind < Title.OTHER and shape[:1] == (count,) and len(shape) <= 2):
                try:
                    values = archive.load(key)
                except InputError:
                    if is_called_label:
                        raise
                    continue
                values = _undo_one_hot(np.atleast_1d(values))
                is_list = " ".join(title_words(key)) in _CLASS_LISTS and len(np.unique(values)) == count
                if not is_called_label and (is_list or values.size != count):
                    continue
                read = functools.partial(_classes, values, count, matcher, archive.path)
                columns.append(Column(key, kind, _texts(values[:SAMPLE_ROWS]), read))
        with contextlib.suppress(NoLabelsError):
            column, labels = choose_labels(columns, matcher, archive.path)
            return column.title, [label or 0 for label in labels]
    return None, None


def _key_kind(key: str) -> Title:
    words = " ".join(word for word in title_words(key) if not split_of(word))
    if words in ("y", "arr") and key != "arr_2":
        return Title.LABEL if words == "y" or key == "arr_1" else Title.OTHER
    return Title.OTHER if words == "arr" else title_kind(words)


def _texts(values: NDArray[Any]) -> list[str]:
    items = values.ravel()[: max(len(values), SAMPLE_ROWS)].tolist()
    return [item.decode(errors="replace") if isinstance(item, bytes) else str(item * 1) for item in items]


def _undo_one_hot(values: NDArray[Any]) -> NDArray[Any]:
    is_table = values.ndim == 2 and values.shape[1] > 1 and values.dtype.kind in "biuf"
    return values.argmax(1) if is_table and np.isin(values, (0, 1)).all() and (values.sum(1) == 1).all() else values


def _classes(values: NDArray[Any], count: int, matcher: ClassMatcher, path: Path) -> list[int]:
    values = _undo_one_hot(np.atleast_1d(values))
    if values.ndim == 2 and values.shape[1] > 1 and len(values) == count:
        raise InputError(
            f"The labels in {path} have shape {values.shape}, and their rows do not each mark one class. "
            "Multi-label data is not supported; give one class index for each image."
        )
    if values.dtype.kind in "US":
        texts = _texts(values)
        values = np.array(list(map(matcher.match(texts, path).__getitem__, texts)))
    return checked_classes(values, count, f"labels in {path}")


def _levels_or_floats(images: NDArray[Any], path: Path, white_level: float | None) -> Tensor:
    if not images.size:
        raise InputError(f"{path} holds no images: the array has shape {images.shape}. Check how it was saved.")
    if white_level is not None and images.dtype.kind in "iuf":
        if not 0 <= images.min() <= images.max() <= white_level:
            raise InputError(
                f"The images in {path} reach from {images.min():g} to {images.max():g}, and `white_level` is "
                f"{white_level:g}. Give values from 0 to the white level."
            )
        return torch.from_numpy(np.divide(images, white_level, dtype=np.float32))
    if images.dtype.kind in "iu" and images.min() >= 0 and images.max() > 255:
        raise InputError(
            f"The images in {path} reach {images.max():,}, which is more than 8 bits hold. Give the value of white as "
            "`white_level`, such as 4095 or 65535."
        )
    if images.dtype.kind in "iu" and images.dtype != np.uint8 and images.min() >= 0 and 1 < images.max() <= 255:
        images = images.astype(np.uint8)
    return (
        torch.from_numpy(images) if images.dtype in (np.uint8, np.float32) else as_tensor(images, f"images in {path}")
    )


def _channels_first(stack: Tensor, conventions: Conventions) -> Tensor:
    if stack.ndim == 3:
        return stack[:, None]
    if stack.ndim != 4 or stack.shape[1:] == conventions.input_shape:
        return stack
    channels = (1, 3, *(conventions.input_shape or ())[:1])
    is_last = stack.shape[3] in channels and stack.shape[1] not in channels
    return stack.permute(0, 3, 1, 2).contiguous() if is_last else stack


def _reader(stack: Tensor, conventions: Conventions, path: Path, note: str) -> tuple[Any, str]:
    own, shape = tuple(stack.shape[1:]), tuple(conventions.input_shape or stack.shape[1:])
    if own == shape:
        return stack.__getitem__, note
    if own[0] != shape[0] and {own[0], shape[0]} != {1, 3}:
        raise InputError(
            f"The images in {path} have {own[0]} channels, and the model takes {shape[0]}. Check its input_shape."
        )
    sizes = ["×".join(map(str, size)) for size in (own, shape)]
    note = sentences(note, f"The images are brought from {sizes[0]} to the model's {sizes[1]}.")
    return functools.partial(_sized, stack, conventions), note


def _sized(stack: Tensor, conventions: Conventions, index: int) -> Tensor:
    return prepared_array(stack[index], conventions)
