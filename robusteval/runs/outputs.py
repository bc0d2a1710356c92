"""The one rule for writing: a command replaces only files that it wrote itself, and never one of its own inputs.

Each output folder lists what was written there, with a hash of the content. So a file that the user has put in its
place, or has edited, is the user's.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from robusteval.errors import InputError
from robusteval.notes import warn
from robusteval.runs.files import write_atomically
from robusteval.runs.unlisted import was_written_by

LIST = "files.robusteval"
_UNDER_WAY = "*"
_TEXT = (".yaml", ".json", ".csv", ".md", ".tex", ".html", ".svg")
PathLike = str | os.PathLike[str]


class Output:
    """The files that one kind of work has in a folder: a "run", a "fit", a "comparison" or an "export".

    Call `check` before the work, and write through `write`. Names are paths from the folder, with forward slashes.
    `inputs` are the files and folders that the command reads.
    """

    def __init__(self, folder: PathLike, kind: str, inputs: Iterable[PathLike] = ()) -> None:
        self.folder, self.kind = Path(folder), kind
        self._inputs = _by_identity(inputs)
        self._listed: dict[str, list[tuple[str, str]]] = defaultdict(list)
        with contextlib.suppress(OSError):
            for line in (self.folder / LIST).read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError):  # A full disk leaves half a line.
                    writer, name, digest = json.loads(line)
                    self._listed[name].append((writer, digest))

    def check(self, *names: str) -> None:
        """Refuses unless all of these may be written. It changes nothing."""
        self.check_not_read(*names)
        for name in names:
            if not self.may_replace(name):
                raise self._taken(name)

    def check_not_read(self, *names: str) -> None:
        """Refuses if one of these files or subfolders is an input, or holds one."""
        if (given := self._inputs.get(_identity(self.folder))) and given.samefile(self.folder):
            raise InputError(f"{self.folder} is {given}, which this command reads. Choose another folder to write to.")
        if os.path.islink(self.folder / LIST):
            raise self._taken(LIST)
        for name in names:
            if self.reads(name):
                raise InputError(
                    f"{self.folder / name} would be replaced, and this command reads it "
                    f"(as {self._inputs[_identity(self.folder / name)]}). Choose another folder to write to."
                )

    def reads(self, name: str) -> bool:
        return _identity(self.folder / name) in self._inputs

    def may_replace(self, name: str) -> bool:
        path = self.folder / name
        if not os.path.lexists(path):
            above = itertools.takewhile(lambda parent: parent != self.folder, path.parents)
            return all(parent.is_dir() or not os.path.lexists(parent) for parent in above)
        if path.is_symlink() or not path.is_file():
            return False
        if not (listed := self._listed.get(name)):
            return was_written_by(self.kind, self.folder, name)
        return listed[-1] == (self.kind, _UNDER_WAY) or (self.kind, _file_digest(path)) in listed

    def write(self, name: str, content: bytes | str) -> Path:
        self.check(name)
        data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
        self.adopt(name)
        self._list(name, _digest(name, data))  # First, so that whichever content a crash leaves is known.
        write_atomically(self.folder / name, data)
        return self.folder / name

    def restore(self, name: str, content: bytes | str) -> Path:
        """For a table that must match its run. One that was edited or damaged is kept under another name."""
        path = self.folder / name
        self.check_not_read(name)
        if path.is_file() and not self.may_replace(name):
            names = (path.with_stem(f"{path.stem}-edited-{count}") for count in itertools.count(1))
            kept = path.rename(next(other for other in names if not os.path.lexists(other)))
            warn("file-edited", f"{path} was changed after it was written. That version is kept as {kept.name}.")
        return self.write(name, content)

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """For a file that a library writes."""
        self.check(name)
        self._list(name, _UNDER_WAY)
        try:
            yield self.folder / name
        finally:
            self._list(name, _file_digest(path) if (path := self.folder / name).is_file() else "")

    def adopt(self, name: str) -> None:
        """Lists a file of ours that is older than the list."""
        if not self._listed.get(name) and (self.folder / name).is_file() and self.may_replace(name):
            self._list(name, _file_digest(self.folder / name))

    def written(self) -> list[str]:
        """The names that still hold what this kind of work wrote."""
        return [name for name in self._listed if (self.folder / name).is_file() and self.may_replace(name)]

    def remove(self, name: str) -> None:
        """Only if it is ours."""
        if self.may_replace(name) and not self.reads(name):
            (self.folder / name).unlink(missing_ok=True)

    def _list(self, name: str, digest: str) -> None:
        if self._listed[name][-1:] == [(self.kind, digest)]:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / LIST).open("ab") as file:
            file.write(b"\n" + json.dumps([self.kind, name, digest]).encode())
            file.flush()
            os.fsync(file.fileno())
        self._listed[name].append((self.kind, digest))

    def _taken(self, name: str) -> InputError:
        writers = {writer for writer, _ in self._listed.get(name, ())}
        if self.kind in writers:
            cause = "has been changed since robusteval wrote it"
        else:
            cause = f"belongs to a {min(writers)}" if writers else f"is not a file that this {self.kind} wrote"
        return InputError(
            f"{self.folder / name} {cause}, so it is not replaced. Choose another folder, or move the file away."
        )


def _identity(path: Path) -> tuple[int, int] | Path | None:
    """The same for every spelling of a path, and for every link to it."""
    try:
        found = path.stat()
    except (OSError, ValueError):
        return None
    return (found.st_dev, found.st_ino) if found.st_ino else path.resolve()


def _by_identity(inputs: Iterable[PathLike]) -> dict[object, Path]:
    """Each input, what the links in an input folder lead to, and the folders above them."""
    found: dict[object, Path] = {}
    for given in inputs:
        if (identity := _identity(path := Path(os.path.expanduser(given)))) is None:
            continue
        found[identity] = path
        links = [entry for entry in path.iterdir() if entry.is_symlink() and entry.exists()] if path.is_dir() else []
        for read in (path, *links):
            for place in (real := read.resolve(), *real.parents):
                found.setdefault(_identity(place), read)
    found.pop(None, None)
    return found


def _digest(name: str, content: bytes) -> str:
    """Git may change the line ends of a text file, which is no edit."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n") if name.endswith(_TEXT) else content).hexdigest()[:16]


def _file_digest(path: Path) -> str:
    if path.name.endswith(_TEXT):
        return _digest(path.name, path.read_bytes())
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
