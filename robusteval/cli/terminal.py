"""What the commands print."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from tabulate import tabulate

from robusteval.data.sets import sentences
from robusteval.notes import Note
from robusteval.report import wording
from robusteval.runs.folder import Run
from robusteval.verdict.gates import GateResult
from robusteval.verdict.words import filled


def paragraph(text: str) -> None:
    print(f"\n{filled(text)}")


def notes(remarks: Iterable[Note]) -> None:
    for note in remarks:
        paragraph(str(note))


def print_run(run: Run) -> None:
    verdict = run.verdict
    print(f"\n{verdict.trust_line}")
    if run.summary["attacked"]:
        paragraph(sentences(verdict.headline, verdict.weakest))
    rows = [(line.title, line.value, line.interval, line.meaning) for line in wording.metric_lines(run)]
    header = (run.settings.attack, "", "95 % interval", "")
    print("\n" + tabulate(rows, header, disable_numparse=True, colalign=("left", "right", "right", "left")))
    if run.manifest.selection:
        paragraph(run.manifest.selection)
    notes(verdict.notes)


def print_gates(results: Sequence[GateResult]) -> None:
    if results:
        print("\n" + "\n".join(f"Gate {'passed' if gate.passed else 'FAILED'}: {gate.text}" for gate in results))
