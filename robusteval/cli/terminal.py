"""What the commands print."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

from tabulate import tabulate

from robusteval.report import wording
from robusteval.runs.folder import Run


def paragraph(text: str) -> None:
    print(f"\n{textwrap.fill(text, 100)}")


def notes(texts: Iterable[str]) -> None:
    for text in texts:
        paragraph(f"Note: {text}")


def print_run(run: Run) -> None:
    paragraph(wording.headline(run))
    rows = [(line.title, line.value, line.interval, line.meaning) for line in wording.metric_lines(run)]
    header = (run.settings.attack, "", "95 % interval", "")
    print("\n" + tabulate(rows, header, disable_numparse=True, colalign=("left", "right", "right", "left")))
    if run.manifest.selection:
        paragraph(run.manifest.selection)
    notes(wording.cautions(run))
