"""What the user is told about a model, its images or a run.

Whatever notices something calls `warn` or `inform`. The door that the user came in by is `collecting`, and hands the
list to the terminal, the run folder, the report and W&B.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

from robusteval.errors import RobustevalWarning


@dataclass(frozen=True)
class Note:
    """One remark. A program may rely on its `code`, such as "near-chance"; the `text` may be reworded."""

    code: str
    level: Literal["info", "warning"]
    """A warning says that the figures may not mean what the user expects. It is a Python warning too."""
    text: str

    def __str__(self) -> str:
        return f"{'Warning' if self.level == 'warning' else 'Note'} ({self.code}): {self.text}"


class NearChanceWarning(RobustevalWarning):
    """The model does no better than guessing on the clean images."""


class RandomisedWarning(RobustevalWarning):
    """The same image got different answers."""


_CATEGORIES = {"near-chance": NearChanceWarning, "randomised": RandomisedWarning}
_collectors: ContextVar[tuple[tuple[list[Note], bool], ...]] = ContextVar("notes", default=())


def warn(code: str, text: str) -> None:
    tell(Note(code, "warning", text))


def inform(code: str, text: str) -> None:
    tell(Note(code, "info", text))


def tell(*notes: Note) -> None:
    for note in notes:
        for collected, is_silent in reversed(_collectors.get()):
            collected += [note] * (note not in collected)
            if is_silent:
                break
        else:
            if note.level == "warning":
                warnings.warn(_CATEGORIES.get(note.code, RobustevalWarning)(note.text, note=note), stacklevel=3)


@contextlib.contextmanager
def collecting(*, silent: bool = False) -> Iterator[list[Note]]:
    """Each note once, whatever the user's warning filters do. If `silent`, they go no further than this list."""
    collected: list[Note] = []
    token = _collectors.set((*_collectors.get(), (collected, silent)))
    try:
        yield collected
    finally:
        _collectors.reset(token)
