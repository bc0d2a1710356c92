"""`load_images`: a folder, an `.npz` file or a torchvision data set, as one `ImageSet`."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from robusteval.data.classes import match_classes
from robusteval.data.folders import from_folder
from robusteval.data.pictures import prepared
from robusteval.data.sets import ImageSet
from robusteval.errors import InputError, choices
from robusteval.forms.images import as_tensor, checked_images
from robusteval.forms.labels import checked_classes
from robusteval.models.classifier import Preprocessing, preprocessing_of

MAX_UNPACKED_BYTES = 16 * 2**30
DEMO_DIGITS = Path(__file__).parent.parent / "demo" / "digits.npz"
CIFAR10_CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
_IMAGE_KEYS = ("images", "x", "X", "data", "x_test", "arr_0")
_LABEL_KEYS = ("labels", "y", "Y", "targets", "y_test", "arr_1")


def load_images(
    source: str | os.PathLike[str],
    model: object = None,
    *,
    labels: str | os.PathLike[str] | None = None,
    root: str | os.PathLike[str] = "data",
    train: bool = False,
) -> ImageSet:
    """Images sized for `model`, with labels in its class order. docs/images.md describes each source.

    Args:
        source: A folder, an `.npz` file, `mnist`, `cifar10`, `torchvision:NAME` or `demo`.
        model: The model whose input size and class names apply.
        labels: A CSV of file names and labels, for a folder.
        root: Where torchvision keeps, or downloads, its data sets.
        train: Take a torchvision data set's training split.
    """
    name, preprocessing = os.fspath(source), preprocessing_of(model)
    path, root = Path(name).expanduser(), Path(root).expanduser()
    is_named = name in ("demo", "mnist", "cifar10") or name.startswith("torchvision:")
    if path.is_dir() and not is_named:
        return from_folder(path, None if labels is None else Path(labels).expanduser(), preprocessing)
    if labels is not None:
        raise InputError(f"A CSV of labels goes with a folder of pictures, and '{name}' is not a folder.")
    if name == "demo":
        return _from_npz(DEMO_DIGITS, preprocessing)
    if name == "cifar10" and (copy := root / "cifar10" / f"{'train' if train else 'test'}.npz").is_file():
        return dataclasses.replace(_from_npz(copy, preprocessing), class_names=CIFAR10_CLASSES)
    if is_named:
        return _from_torchvision(name.removeprefix("torchvision:"), root, train, preprocessing)
    if path.suffix.lower() == ".npz" and path.is_file():
        return _from_npz(path, preprocessing)
    fault = "is not a supported source" if path.exists() else "does not exist"
    raise InputError(f"'{name}' {fault}. Give a folder of pictures, an .npz file, mnist, cifar10 or torchvision:NAME.")


def _from_npz(path: Path, preprocessing: Preprocessing) -> ImageSet:
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**30} GB")
        with np.load(path, allow_pickle=False) as arrays:
            images, labels, names = (
                next((arrays[key] for key in keys if key in arrays), None)
                for keys in (_IMAGE_KEYS, _LABEL_KEYS, ("names",))
            )
            if images is None:
                raise ValueError(f"it has the arrays {list(arrays)}")
    except (zipfile.BadZipFile, zlib.error, ValueError, OSError, EOFError, MemoryError) as error:
        raise InputError(
            f"Cannot use {path}: {error}. Save plain arrays with np.savez(images=..., labels=...)."
        ) from error
    stack = _channels_first(as_tensor(images, f"the images in {path}"), preprocessing)
    for part in stack.split(1024):
        checked_images(part, f"images in {path}")
    if labels is not None and labels.dtype.kind in "US":
        texts = labels.astype(str).ravel().tolist()
        labels = list(map(match_classes(texts, preprocessing.class_names, path).__getitem__, texts))
    if names is not None and names.shape != (len(stack),):
        raise InputError(f"{path} has {names.size} names for {len(stack)} images; give one name per image.")
    classes = None if labels is None else checked_classes(labels, len(stack), f"labels in {path}")
    return ImageSet(stack.__getitem__, len(stack), classes, None if names is None else names.astype(str).tolist())


def _channels_first(stack: Tensor, preprocessing: Preprocessing) -> Tensor:
    if stack.ndim == 3:
        return stack[:, None]
    if stack.ndim != 4 or stack.shape[1:] == preprocessing.input_shape:
        return stack
    return (
        stack.permute(0, 3, 1, 2).contiguous() if stack.shape[3] in (1, 3) and stack.shape[1] not in (1, 3) else stack
    )


def _from_torchvision(name: str, root: Path, train: bool, preprocessing: Preprocessing) -> ImageSet:
    import torchvision

    known = {entry.lower(): entry for entry in torchvision.datasets.__all__ if entry[0].isupper()}
    if name.lower() not in known:
        raise InputError(f"torchvision has no data set '{name}'. {choices(name, known.values())}")
    kind = getattr(torchvision.datasets, known[name.lower()])
    parameters = inspect.signature(kind).parameters
    held_out = "val" if kind.__name__ in ("ImageNet", "Imagenette", "Places365") else "test"
    arguments: dict[str, Any] = {"train": train} if "train" in parameters else {"split": "train" if train else held_out}
    try:
        dataset = kind(str(root), **arguments, **({"download": True} if "download" in parameters else {}))
    except (RuntimeError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot open or download {kind.__name__} in {root}: {(str(error).splitlines() or [''])[0]} "
            "Set `root` to a folder that already holds it, or pass a DataLoader in Python."
        ) from error
    stored = next((getattr(dataset, key) for key in ("targets", "labels", "_labels") if hasattr(dataset, key)), None)
    labels = checked_classes([item[1] for item in dataset] if stored is None else stored, len(dataset), "labels")
    # A subset of ImageNet numbers its own classes from 0, which is not how the model numbers them.
    if hasattr(dataset, "wnids") and len(preprocessing.class_names or ()) == 1000:
        indices = match_classes(dataset.wnids, preprocessing.class_names, kind.__name__)
        labels = [indices[dataset.wnids[label]] for label in labels]
    titles = [] if kind.__name__ == "MNIST" else getattr(dataset, "classes", [])
    names = [title if isinstance(title, str) else title[0] for title in titles]
    return ImageSet(functools.partial(_item, dataset, preprocessing), len(dataset), labels, class_names=names or None)


def _item(dataset: Any, preprocessing: Preprocessing, index: int) -> Tensor:
    return prepared(dataset[index][0], preprocessing)
