"""Finding the picture that a table means, however it spells the path."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path

MAX_PATH = 4096
MOST_REMEMBERED = 50_000


def _key(name: str) -> str:
    """macOS and Windows spell one name with other accents, slashes and letter case."""
    return unicodedata.normalize("NFC", name).replace("\\", "/").replace("\xa0", " ").removeprefix("./").casefold()


class PictureIndex:
    def __init__(self, folder: Path, names: list[str]) -> None:
        self.folder, self.names = folder, names
        self._exact = {name: position for position, name in enumerate(names)}
        self._own_name = _key(Path(os.path.abspath(folder)).name)
        self._prefixes: dict[tuple[str, Path], list[str]] = {}

    def find(self, written: str, table_folder: Path) -> list[int]:
        """The positions of the pictures that fit: by the path from the folder, on the disk, or by its ending."""
        if (position := self._exact.get(written)) is not None:
            return [position]
        if len(written) > MAX_PATH or "\0" in written:
            return []
        key = _key(written)
        if fits := self._whole.get(key) or self._whole.get(key.removeprefix(f"{self._own_name}/")):
            return fits
        directory, _, file = written.replace("\\", "/").rpartition("/")
        if (directory, table_folder) not in self._prefixes:
            if len(self._prefixes) >= MOST_REMEMBERED:
                self._prefixes.clear()
            self._prefixes[directory, table_folder] = list(self._places(directory, table_folder))
        for prefix in self._prefixes[directory, table_folder]:
            if fits := self._exact_or_alike(prefix + file):
                return fits
        if fits := self._endings.get(key):
            return fits
        number = re.fullmatch(r"(\d+)(?:[.,]0)?", key)  # A spreadsheet turns 00012 into 12, and pandas into 12.0.
        return self._numbered.get(number[1].lstrip("0"), []) if number else []

    def _exact_or_alike(self, name: str) -> list[int]:
        return [self._exact[name]] if name in self._exact else self._whole.get(_key(name), [])

    def _places(self, directory: str, table_folder: Path) -> Iterator[str]:
        """Where in the folder a directory lies, if its path starts at the table, the working folder or the root."""
        places = [os.path.join(start, os.path.expanduser(directory)) for start in (table_folder, ".")]
        places = [place for place in places[: 1 + bool(directory)] if os.path.isdir(place)]
        for place in places:
            for resolved in (os.path.abspath, os.path.realpath):
                inner, outer = Path(resolved(place)), resolved(self.folder)
                if inner.is_relative_to(outer):
                    yield "".join(f"{part}/" for part in inner.relative_to(outer).parts)
        # A path on another machine must pass through a folder of our name: train/1.png is not test/1.png.
        _, passes, below = f"/{_key(directory)}/".rpartition(f"/{self._own_name}/")
        if passes and not places:
            yield below

    @cached_property
    def _whole(self) -> dict[str, list[int]]:
        return _by_spelling((position, _key(name)) for position, name in enumerate(self.names))

    @cached_property
    def _endings(self) -> dict[str, list[int]]:
        paths = ((position, _key(name).split("/")) for position, name in enumerate(self.names))
        return _by_spelling((at, "/".join(parts[cut:])) for at, parts in paths for cut in range(1, len(parts)))

    @cached_property
    def _numbered(self) -> dict[str, list[int]]:
        numbered: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            if (stem := name.rpartition("/")[2].rpartition(".")[0]).isdigit():
                numbered.setdefault(stem.lstrip("0"), []).append(position)
        return numbered


def _by_spelling(paths: Iterable[tuple[int, str]]) -> dict[str, list[int]]:
    spellings: dict[str, list[int]] = {}
    for position, path in paths:
        for spelling in (path, path.rsplit(".", 1)[0]):
            spellings.setdefault(spelling, []).append(position)
    return spellings
