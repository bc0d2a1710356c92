"""Which examples still fool the model after they have been saved as JPEG."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from robusteval.core.answers import Model
from robusteval.core.pixels import image_digest
from robusteval.engine.ledger import is_adversarial
from robusteval.engine.oracle import Oracle
from robusteval.errors import InputError
from robusteval.models.front_end import jpeg
from robusteval.runs.files import json_text, read_json
from robusteval.runs.outputs import Output

if TYPE_CHECKING:
    from robusteval.runs.folder import Run

FILE = "survival.json"
QUALITIES = (95, 75)


@dataclass(frozen=True)
class Survival:
    examples: int
    survivors: dict[int, int]
    """By JPEG quality."""


def measure_survival(run: Run, model: Model) -> None:
    """One row for each example and quality. The labels are stored, so none is asked for twice."""
    (output := Output(run.path, "run")).check(FILE)
    entries = _stored(run)
    try:
        for record in run.records:
            if not record.found or str(record.index) in entries:
                continue
            example = run.example(record.index)[None]
            oracle = Oracle(model, example)
            original = run.original(record.index)
            with oracle.ready():
                labels = {str(q): oracle.predict(jpeg(example, q), [record.name], 1, original)[0] for q in QUALITIES}
            entries[str(record.index)] = {"example": image_digest(example[0]), "labels": labels}
    finally:
        output.write(FILE, json_text(entries))


def read_survival(run: Run) -> Survival | None:
    entries = _stored(run)
    measured = [(record, entries[key]["labels"]) for record in run.records if (key := str(record.index)) in entries]
    survivors = {
        q: sum(is_adversarial(labels[str(q)], record.label, record.target) for record, labels in measured)
        for q in QUALITIES
    }
    return Survival(len(measured), survivors) if measured else None


def _stored(run: Run) -> dict[str, Any]:
    """Only entries for the examples that the folder holds now."""
    if not (path := run.path / FILE).is_file():
        return {}
    entries = read_json(path)
    try:
        return {
            key: {"example": entry["example"], "labels": {str(q): int(entry["labels"][str(q)]) for q in QUALITIES}}
            for record in run.records
            if record.found
            and (entry := entries.get(key := str(record.index)))
            and run.has_images(record)
            and entry["example"] == image_digest(run.example(record.index))
        }
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{path} is damaged. Delete it, and measure again with --jpeg_survival.") from error
