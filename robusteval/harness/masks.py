"""The masks of a test: one for all images or one for each, as a tensor or as pictures."""

from __future__ import annotations

import dataclasses
import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable, Sized
from pathlib import Path, PurePosixPath
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils.data import Subset

from robusteval.core.batch import Batch
from robusteval.core.conventions import Conventions
from robusteval.core.masks import as_mask, checked_masks
from robusteval.data.pictures import has_picture_extension, read_picture
from robusteval.data.sets import Selection
from robusteval.data.sources.listing import some
from robusteval.errors import InputError
from robusteval.harness.feed import Feed
from robusteval.notes import warn

WHITE_FROM = 128


class Masks:
    """`description` tells one set of masks from another by content, for a run's settings."""

    description: str
    count: int | None = None
    """How many there are, if they go by index."""

    def check(self, indices: Iterable[int], names: Iterable[str]) -> None:
        """Before any work, where the images are known by then."""

    def of(self, index: int, name: str, shape: tuple[int, ...]) -> Tensor:
        raise NotImplementedError

    def given_to(self, batch: Batch) -> Batch:
        if not len(batch):
            return batch
        shape, pairs = tuple(batch.images.shape[1:]), zip(batch.indices, batch.names, strict=True)
        masks = [checked_masks(self.of(index, name, shape), (1, *shape), f"of image {name}") for index, name in pairs]
        return dataclasses.replace(batch, masks=torch.cat(masks))


def check_one_each(feed: Feed, count: int | None, what: str) -> None:
    """A `Subset` gives an image two numbers. Masks and targets go by one, and must not be meant for the other."""
    dataset = whole = getattr(feed.loader, "dataset", None)
    if count is None or not feed.is_indexable or isinstance(dataset, Selection):
        return
    size, has_own = len(feed.loader.dataset), feed.read(0).indices is not None
    places = list(range(size))
    while isinstance(whole, Subset):
        places, whole = [int(whole.indices[place]) for place in places], whole.dataset
    if places == list(range(size)):
        if count > size and whole is dataset and not has_own:
            warn(f"spare-{what}", f"There are {count} {what} for {size} images. Image 0 gets the first, and so on.")
        return
    total = len(cast(Sized, whole))
    if not has_own and (count > size or count == total):
        raise InputError(
            f"There are {count} {what}, and the test takes {size} of {total} images through a Subset, so it is unclear "
            f"which belongs to which. Test a data set of those images alone, with their {what} in the same order; or "
            "let each item be a dict with its 'index' in the whole set."
        )
    if has_own and count == size != total:
        raise InputError(
            f"There are {count} {what}, as many as the Subset has images, but they go by each item's 'index' in the "
            f"whole set. Give one for each of its {total} images."
        )


def as_masks(mask: Any, conventions: Conventions) -> Masks:
    if isinstance(mask, Masks):
        return mask
    return _Pictures(Path(mask).expanduser(), conventions) if isinstance(mask, (str, os.PathLike)) else _Stack(mask)


def _described(count: int, contents: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for content in contents:
        digest.update(content)
    return f"{'one mask for all images' if count == 1 else 'a mask for each image'} ({digest.hexdigest()[:12]})"


class _Stack(Masks):
    """Several go by data-set index."""

    def __init__(self, mask: Any) -> None:
        self._masks = as_mask(mask).cpu()
        checked_masks(self._masks, self._masks.shape)
        self.count = len(self._masks) if len(self._masks) > 1 else None
        self.description = _described(
            len(self._masks), [str(self._masks.shape).encode(), self._masks.numpy().tobytes()]
        )

    def check(self, indices: Iterable[int], names: Iterable[str]) -> None:
        if len(self._masks) > 1 and (last := max(indices, default=0)) >= len(self._masks):
            raise InputError(
                f"There are {len(self._masks)} masks, but an image has the index {last}. "
                "Give one mask for all, or one for each index of the data set."
            )

    def of(self, index: int, name: str, shape: tuple[int, ...]) -> Tensor:
        self.check([index], [name])
        return self._masks[index if len(self._masks) > 1 else 0]


class _Pictures(Masks):
    """Each is resized and cropped as an image is. In a folder, it has its image's name, with any extension."""

    def __init__(self, path: Path, conventions: Conventions) -> None:
        self._path, self._conventions = path, conventions
        found = sorted(path.rglob("*")) if path.is_dir() else [path]
        files = [file for file in found if file.is_file() and (file == path or _is_picture(file))]
        if not files:
            raise InputError(f"The mask {path} is neither a picture nor a folder of pictures. Check the path.")
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        for file in files:
            self._by_stem[file.stem].append(file)
        contents = (file.relative_to(path).as_posix().encode() + file.read_bytes() for file in files)
        self.description = _described(1 + path.is_dir(), contents)

    def check(self, indices: Iterable[int], names: Iterable[str]) -> None:
        if missing := [name for name in names if len(self._fitting(name)) != 1]:
            raise InputError(
                f"{self._path} has no mask, or several, for {some(missing)}. Give each image one picture "
                "with its name, in the same subfolder where names repeat."
            )

    def _fitting(self, name: str) -> list[Path]:
        if not self._path.is_dir():
            return [self._path]
        wanted = PurePosixPath(name).with_suffix("") if has_picture_extension(name) else PurePosixPath(name)
        alike = self._by_stem.get(wanted.name, [])
        in_place = [file for file in alike if file.parent == self._path / wanted.parent]
        # One in another subfolder belongs to another image of that name.
        return in_place or [file for file in alike if file.parent == self._path or not wanted.parent.name]

    def of(self, index: int, name: str, shape: tuple[int, ...]) -> Tensor:
        self.check([index], [name])
        grey = dataclasses.replace(self._conventions, input_shape=(1, shape[1], shape[2]))
        return read_picture(self._fitting(name)[0], grey) >= WHITE_FROM


def _is_picture(file: Path) -> bool:
    return has_picture_extension(file.name) and not file.name.startswith(".")
