"""What a check found, as values, as text and as a page."""

from __future__ import annotations

import os
import textwrap
from dataclasses import dataclass, field
from pathlib import Path

from tabulate import tabulate
from torch import Tensor

from robusteval.checking.usual import Convention
from robusteval.core.conventions import Conventions
from robusteval.notes import Note
from robusteval.report.gallery import SMALL_SIDE
from robusteval.report.pages import rendered
from robusteval.runs.files import write_atomically
from robusteval.runs.folder import class_name

SHOWN, LISTED = 32, 8


@dataclass
class ModelCheck:
    """Print it, or `write` it as a page with the pictures. A notebook shows that page."""

    pictures: Tensor = field(repr=False)
    """The sample in [0, 1], resized and behind any front end."""
    names: list[str] = field(repr=False)
    labels: list[int] | None = field(repr=False)
    predictions: list[int] = field(repr=False)
    conventions: Conventions = field(repr=False)
    classes: int | None
    repeats: bool
    """The same image always got the same answer."""
    depends_on_batch: bool | None
    """None where that could not be told."""
    better: Convention | None
    """A usual convention that is clearly more accurate: its `name`, `accuracy`, `arguments` and `flags`."""
    queries_a_second: float | None
    seconds: float | None
    """An estimate for the whole test."""
    rows: int
    """All that the check showed the model."""
    warnings: list[str]
    """The texts of the `notes` that are warnings."""
    notes: list[Note] = field(default_factory=list)

    @property
    def accuracy(self) -> float | None:
        if self.labels is None:
            return None
        return 100 * sum(map(int.__eq__, self.labels, self.predictions)) / len(self.labels)

    def facts(self) -> dict[str, str]:
        count, accuracy = len(self.predictions), self.accuracy
        return {
            "Input": f"{' × '.join(map(str, self.pictures.shape[1:]))}, {self.conventions.input_text()}",
            "Clean accuracy": "unknown: no labels" if accuracy is None else f"{accuracy:.1f} % of {count} images",
            "Classes": self._classes(),
            "Answers repeat": _yes_or_no(self.repeats),
            "They depend on the batch": _yes_or_no(self.depends_on_batch),
            "Usual conventions": self._other_conventions(),
            "The test will take": self._duration(),
            "This check took": f"{self.rows:,} rows",
        }

    def _classes(self) -> str:
        names = len(self.conventions.class_names or ())
        if self.conventions.fooled:
            return f"none: it is fooled when {self.conventions.fooled.meaning}"
        if self.classes is None:
            return "unknown: the model gives only labels"
        return f"{self.classes}, and the {names} names fit in number" if names else f"{self.classes}, without names"

    def _other_conventions(self) -> str:
        if self.better:
            return f"{self.better.name} is clearly better, at {self.better.accuracy:.1f} %"
        return "not tried: no labels" if self.labels is None else "none is clearly better"

    def _duration(self) -> str:
        if self.queries_a_second is None:
            return "unknown: no label-only attack could be timed"
        pace = f"{self.queries_a_second:,.{0 if self.queries_a_second >= 10 else 1}f} queries a second"
        if self.seconds is None:
            return f"as long as the stream lasts, at {pace}"
        return f"about {_span(self.seconds)} for the whole budget, at {pace}"

    def answers(self, count: int) -> list[tuple[str, str, str]]:
        names = self.conventions.class_names
        labels = [class_name(names, label) for label in self.labels or ()] or ["–"] * len(self.names)
        return list(zip(self.names, labels, (class_name(names, at) for at in self.predictions), strict=True))[:count]

    def __str__(self) -> str:
        parts = [
            tabulate(self.answers(LISTED), ("image", "label", "prediction"), disable_numparse=True),
            tabulate(self.facts().items(), tablefmt="plain", disable_numparse=True),
            *(textwrap.fill(str(note), 100) for note in self.notes),
        ]
        if self.better:
            parts.append(f"Add these flags, or give load_model the same arguments:\n  {self.better.flags}")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        return rendered("check_body.html", check=self, shown=zip(self.pictures, self.answers(SHOWN), strict=False))

    def write(self, path: str | os.PathLike[str]) -> Path:
        crisp = max(self.pictures.shape[2:]) <= SMALL_SIDE
        shown = zip(self.pictures, self.answers(SHOWN), strict=False)
        write_atomically(page := Path(path).expanduser(), rendered("check.html", check=self, shown=shown, crisp=crisp))
        return page


def _yes_or_no(fact: bool | None) -> str:
    return "could not be told" if fact is None else "yes" if fact else "no"


def _span(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
