"""`load_images`: any source of images, as one `ImageSet`."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
import numbers
import os
from pathlib import Path
from typing import Any

from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.facts import conventions_of
from robusteval.core.labels import checked_classes
from robusteval.data.labels.classes import in_model_order
from robusteval.data.labels.table_rows import TABLE_EXTENSIONS
from robusteval.data.options import Wanted, split_of
from robusteval.data.pictures import has_picture_extension, prepared
from robusteval.data.sets import ImageSet
from robusteval.data.sources.arrays import from_npz
from robusteval.data.sources.folders import from_folder
from robusteval.data.sources.hugging_face import HUB_PREFIX, from_datasets, holds_dataset, is_dataset
from robusteval.data.sources.listing import Listing, remedy_for
from robusteval.errors import InputError, choices
from robusteval.notes import collecting

MAX_UNPACKED_BYTES = 16 * 2**30
DEMO_DIGITS = Path(__file__).parents[2] / "demo" / "digits.npz"
CIFAR10_CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
_SOURCES = "a folder of pictures, an .npz or .parquet file, mnist, cifar10, torchvision:NAME or hf:NAME"


def load_images(
    source: str | os.PathLike[str] | Any,
    model: object = None,
    *,
    labels: str | os.PathLike[str] | None = None,
    root: str | os.PathLike[str] = "data",
    train: bool = False,
    split: str | None = None,
    image_column: str | int | None = None,
    label_column: str | int | None = None,
    white_level: float | None = None,
) -> ImageSet:
    """Images sized for `model`, with labels in its class order. docs/images.md describes each source.

    The result's `note` says where the labels came from, and what was left out.

    Args:
        source: A folder, an `.npz` or Parquet file, `mnist`, `cifar10`, `torchvision:NAME`, `hf:NAME`, `demo`, or a
            `datasets.Dataset`.
        model: The model whose input size and class names apply.
        labels: For a folder: a table of pictures and labels, or `folders`, `filenames` or `none`.
        root: Where torchvision keeps, or downloads, its data sets.
        train: Take the training split.
        split: The split to take. By default the first of test, val and train that has labels.
        image_column: The column or array of the pictures, by title or by position from 1. By default found by content.
        label_column: That of the labels.
        white_level: The value of white in images of more than 8 bits, such as 4095. They then keep every level.
    """
    if white_level is not None and not (isinstance(white_level, numbers.Real) and 0 < white_level < math.inf):
        raise InputError(f"`white_level` is {white_level!r}; give the value of white, such as 4095 for 12 bits.")
    conventions = conventions_of(model)
    of_images, of_labels = (None if column is None else str(column) for column in (image_column, label_column))
    wanted = Wanted(split, train, of_images, of_labels, labelled=conventions.fooled is None)
    conventions = conventions if wanted.labelled else dataclasses.replace(conventions, class_names=None)
    wanted = dataclasses.replace(wanted, white_level=white_level)
    with collecting() as notes:
        images = _loaded(source, labels, Path(root).expanduser(), conventions, wanted)
    return dataclasses.replace(images, notes=tuple(notes), labels=images.labels if wanted.labelled else None)


def _loaded(
    source: Any, labels: str | os.PathLike[str] | None, root: Path, conventions: Conventions, wanted: Wanted
) -> ImageSet:
    if not (isinstance(source, (str, os.PathLike)) or is_dataset(source)):
        raise InputError(f"The source is a {type(source).__name__}; give {_SOURCES}, or test with a DataLoader.")
    name = "a data set" if is_dataset(source) else os.fspath(source)
    path = Path(os.path.expanduser(name))
    is_named = name in ("demo", "mnist", "cifar10") or name.startswith("torchvision:")
    if not (is_named or is_dataset(source)) and os.path.isdir(path):
        listing = Listing(path)
        if labels is None and holds_dataset(listing):
            return from_datasets(listing, conventions, wanted)
        return from_folder(listing, labels, conventions, wanted)
    if labels is not None:
        raise InputError(f"A table of labels goes with a folder of pictures, and '{name}' is not a folder.")
    if is_dataset(source) or name.startswith(HUB_PREFIX):
        return from_datasets(source if is_dataset(source) else name, conventions, wanted)
    if is_named:
        return _from_name(name, root, conventions, wanted)
    if path.suffix.lower() == ".npz" and os.path.isfile(path):
        return from_npz(path, conventions, wanted, MAX_UNPACKED_BYTES)
    if path.suffix.lower() == ".parquet" and os.path.isfile(path):
        return from_datasets(path, conventions, wanted)
    if not os.path.exists(path):
        raise InputError(f"'{name}' does not exist. Give {_SOURCES}.")
    if has_picture_extension(name) or path.suffix.lower() in TABLE_EXTENSIONS:
        raise InputError(f"'{name}' is one file. Give the folder of pictures as `source`, and a table as `labels`.")
    raise InputError(f"'{name}' is not a supported source. {remedy_for([path.as_posix()]) or f'Give {_SOURCES}.'}")


def _from_name(name: str, root: Path, conventions: Conventions, wanted: Wanted) -> ImageSet:
    if name == "demo":
        return dataclasses.replace(from_npz(DEMO_DIGITS, conventions, wanted, MAX_UNPACKED_BYTES), note="")
    train = wanted.train if wanted.split is None else split_of(wanted.split) == "train"
    copy = root / "cifar10" / f"{'train' if train else 'test'}.npz"
    if name == "cifar10" and wanted.split in (None, "train", "test") and copy.is_file():
        images = from_npz(copy, conventions, Wanted(), MAX_UNPACKED_BYTES)
        return in_model_order(dataclasses.replace(images, class_names=CIFAR10_CLASSES), CIFAR10_CLASSES, conventions)
    return _from_torchvision(name.removeprefix("torchvision:"), root, train, wanted.split, conventions)


def _from_torchvision(name: str, root: Path, train: bool, split: str | None, conventions: Conventions) -> ImageSet:
    import torchvision

    known = {entry.lower(): entry for entry in torchvision.datasets.__all__ if entry[0].isupper()}
    if name.lower() not in known:
        raise InputError(f"torchvision has no data set '{name}'. {choices(name, known.values())}")
    kind = getattr(torchvision.datasets, known[name.lower()])
    parameters = inspect.signature(kind).parameters
    held_out = "val" if kind.__name__ in ("ImageNet", "Imagenette", "Places365") else "test"
    if "train" in parameters and split not in (None, "train", "test"):
        raise InputError(f"{kind.__name__} has no split '{split}'. Choose from: train, test.")
    split = split or ("train" if train else held_out)
    arguments: dict[str, Any] = {"train": train} if "train" in parameters else {"split": split}
    try:
        dataset = kind(str(root), **arguments, **({"download": True} if "download" in parameters else {}))
    except (RuntimeError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot open or download {kind.__name__} in {root}: {(str(error).splitlines() or [''])[0]} "
            "Set `root` to a folder that already holds it, or pass a DataLoader in Python."
        ) from error
    stored = next((getattr(dataset, key) for key in ("targets", "labels", "_labels") if hasattr(dataset, key)), None)
    labels = checked_classes([item[1] for item in dataset] if stored is None else stored, len(dataset), "labels")
    titles = [] if kind.__name__ == "MNIST" else getattr(dataset, "classes", [])
    names = [title if isinstance(title, str) else title[0] for title in titles]
    read, note = (
        functools.partial(_item, dataset, conventions),
        f"The labels are those of {kind.__name__}'s {split} split.",
    )
    images = ImageSet(read, len(dataset), labels, class_names=names or None, note=note)
    return in_model_order(images, getattr(dataset, "wnids", names), conventions)


def _item(dataset: Any, conventions: Conventions, index: int) -> Tensor:
    return prepared(dataset[index][0], conventions)
