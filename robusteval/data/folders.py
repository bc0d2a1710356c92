"""Images from a folder: one subfolder per class, a CSV of labels, or no labels."""

from __future__ import annotations

import dataclasses
import functools
import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from robusteval.data.classes import match_classes
from robusteval.data.label_file import read_labels
from robusteval.data.pictures import EXTENSIONS, GREY_MODES, opened, read_picture
from robusteval.data.sets import ImageSet
from robusteval.errors import InputError
from robusteval.models.classifier import Preprocessing

SHOWN = 20


def unreadable_error(faults: list[str]) -> InputError:
    more = [f"and {len(faults) - SHOWN} more"] if len(faults) > SHOWN else []
    return InputError(
        "\n  ".join([f"{len(faults)} picture(s) cannot be read. Repair or remove them:", *faults[:SHOWN], *more])
    )


def from_folder(folder: Path, label_file: Path | None, preprocessing: Preprocessing) -> ImageSet:
    names = sorted(_picture_names(folder))
    if not names:
        raise InputError(f"{folder} holds no pictures ({', '.join(sorted(EXTENSIONS))}). Check the path.")
    texts: list[str] | None = None
    if label_file is not None:
        labelled = _labels_from_file(label_file, folder, names)
        names = sorted(labelled)
        texts = [labelled[name] for name in names]
    elif all("/" in name for name in names):
        texts = [name.split("/")[0] for name in names]
    elif any("/" in name for name in names):
        loose = next(name for name in names if "/" not in name)
        raise InputError(f"{folder} has class folders, but '{loose}' lies outside them. Move it into one.")
    elif (beside := folder / "labels.csv").is_file():
        return from_folder(folder, beside, preprocessing)
    indices = match_classes(texts or (), preprocessing.class_names, label_file or folder)
    paths = [folder / name for name in names]
    read = functools.partial(_read, paths, _with_shape(paths, preprocessing))
    return ImageSet(read, len(names), None if texts is None else [indices[text] for text in texts], names)


def _read(paths: list[Path], preprocessing: Preprocessing, index: int) -> Tensor:
    return read_picture(paths[index], preprocessing)


def _picture_names(folder: Path) -> Iterator[str]:
    visited = set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = sorted(
            name for name in folders if real not in visited and not name.startswith((".", "__MACOSX", "@eaDir"))
        )
        for name in files if real not in visited else ():
            if not name.startswith(".") and Path(name).suffix.lower() in EXTENSIONS:
                yield Path(parent, name).relative_to(folder).as_posix()
        visited.add(real)


def _key(name: str) -> str:
    """macOS and Windows spell one name with other accents, slashes and letter case."""
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./").casefold()


def _labels_from_file(label_file: Path, folder: Path, names: list[str]) -> dict[str, str]:
    exact, spellings = set(names), defaultdict(set)
    for name in names:
        for spelling in (name, name.rsplit(".", 1)[0], f"{folder.name}/{name}"):
            spellings[_key(spelling)].add(name)
    labelled: dict[str, str] = {}
    for line, written, label in read_labels(label_file):
        fits = {written} if written in exact else spellings.get(_key(written), set())
        if len(fits) != 1:
            fault = f"fits several pictures, {sorted(fits)}" if fits else f"is no picture in {folder}"
            raise InputError(f"{label_file}, line {line}: '{written}' {fault}. Correct or remove the row.")
        if labelled.setdefault(min(fits), label) != label:
            raise InputError(f"{label_file}, line {line}: '{written}' already has another label. Keep one row.")
    if not labelled:
        raise InputError(f"{label_file} has a header but no rows. Add a row for each picture.")
    return labelled


def _with_shape(paths: list[Path], preprocessing: Preprocessing) -> Preprocessing:
    """Check every header. A model that states no input shape gets the pictures' own, if they agree."""
    faults, sizes, grey = [], {}, True
    for path in paths:
        try:
            with opened(path) as picture:
                turned = not preprocessing.input_shape and picture.getexif().get(0x0112, 1) > 4
                sizes[picture.size if turned else picture.size[::-1]] = path
                grey = grey and picture.mode in GREY_MODES
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise unreadable_error(faults + _decoding_faults(paths, faults))
    if preprocessing.input_shape:
        return preprocessing
    if len(sizes) > 1:
        examples = ", ".join(f"{path.name} is {size[1]}×{size[0]}" for size, path in list(sizes.items())[:2])
        raise InputError(
            f"The pictures differ in size ({examples}). Set the model's input_shape, such as [3, 224, 224]."
        )
    return dataclasses.replace(preprocessing, input_shape=(1 if grey else 3, *next(iter(sizes))))


def _decoding_faults(paths: list[Path], known: list[str]) -> list[str]:
    """The run stops anyway, so take the time to make the list complete."""
    faults = []
    for path in paths:
        try:
            with opened(path) as picture:
                picture.load()
        except InputError as error:
            faults.append(str(error))
    return [fault for fault in faults if fault not in known]
