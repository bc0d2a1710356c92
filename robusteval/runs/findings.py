"""What a test learns besides its records: the outcome of its opening check, and the notes on its way."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from robusteval.errors import InputError
from robusteval.notes import Note, collecting
from robusteval.runs.files import read_json, write_json

FOLDER, _FILES = "findings", "[0-9]*.json"
MOST_NOTES = 40


@dataclass
class Findings:
    check_rows: int = 0
    """Those of the opening check, which count as no queries."""
    varies: bool | None = None
    notes: list[Note] = field(default_factory=list)
    recheck_rows: int = 0
    """Those that showed, at later starts, that the model is still the same. They count as no queries either."""


class FindingsLog:
    """One process's findings. Once it has a run folder, they are kept in a file of that process's own."""

    def __init__(self) -> None:
        self.own, self.is_checked = Findings(), False
        self._path: Path | None = None
        self._saved = repr(self.own)

    def keep_in(self, run_folder: Path, rank: int) -> None:
        """A run that is resumed goes by its first check."""
        self._path = run_folder / FOLDER / f"{rank}.json"
        earlier, stored = read_findings(run_folder), _read(self._path) if self._path.is_file() else Findings()
        self.own = Findings(
            stored.check_rows, earlier.varies, _once(stored.notes + self.own.notes), stored.recheck_rows
        )
        self.is_checked, self._saved = earlier.check_rows > 0, repr(stored)

    def note_check(self, rows: int, *, varies: bool | None) -> None:
        self.own.check_rows, self.own.varies, self.is_checked = rows, varies, True
        self._save()

    def note_rows(self, *, check: int = 0, recheck: int = 0) -> None:
        self.own.check_rows += check
        self.own.recheck_rows += recheck
        self._save()

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with collecting() as notes:
            try:
                yield
            finally:
                self.add(notes)

    def add(self, notes: Iterable[Note]) -> None:
        # A verdict judges the accuracy by all of its records.
        self.own.notes = _once([*self.own.notes, *(note for note in notes if note.code != "near-chance")])
        self._save()

    def _save(self) -> None:
        if self._path is not None and repr(self.own) != self._saved:
            write_json(self._path, asdict(self.own))
            self._saved = repr(self.own)


def read_findings(run_folder: Path) -> Findings:
    """Of all processes together."""
    parts = [_read(path) for path in sorted((run_folder / FOLDER).glob(_FILES))]
    return Findings(
        sum(part.check_rows for part in parts),
        max((part.varies for part in parts if part.varies is not None), default=None),
        _once([note for part in parts for note in part.notes]),
        sum(part.recheck_rows for part in parts),
    )


def discard_findings(run_folder: Path) -> None:
    for path in (run_folder / FOLDER).glob(_FILES):
        path.unlink(missing_ok=True)


def _read(path: Path) -> Findings:
    content = read_json(path)
    try:
        varies = None if content["varies"] is None else bool(content["varies"])
        notes = [Note("earlier-warning", "warning", str(text)) for text in content.get("warnings", ())]  # Format 2.
        notes += [Note(str(note["code"]), note["level"], str(note["text"])) for note in content.get("notes", ())]
        return Findings(int(content["check_rows"]), varies, notes, int(content.get("recheck_rows", 0)))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged. Restore or delete it.") from error


def _once(notes: list[Note]) -> list[Note]:
    return list(dict.fromkeys(notes))[:MOST_NOTES]
