"""Which classes are weak, what they are taken for, and whether a test covers them."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from robusteval.notes import Note
from robusteval.verdict.evidence import Evidence
from robusteval.verdict.records import Record, summarise

COVERED_SHARE = 0.7
"""Of the classes that a random sample of the same size would meet."""
ENOUGH_FOR_EACH = 8


@dataclass(frozen=True)
class ClassFigures:
    """One true class. Rates are percentages, and a figure over no images is NaN."""

    label: int
    name: str
    images: int
    attacked: int
    clean_accuracy: float
    median: float
    """The distance in the attack's norm; at a fixed ε, the queries to success."""
    success_rate: float
    pp: float
    taken_for: dict[str, int]
    """What the model takes the examples for, the commonest first."""


def class_name(names: Sequence[str] | None, label: int) -> str:
    if label < 0:
        return "no answer"
    return names[label] if names and label < len(names) else str(label)


def by_class(evidence: Evidence) -> dict[str, ClassFigures]:
    """By name, the most fragile first."""
    members: dict[int, list[Record]] = defaultdict(list)
    for record in evidence.records:
        members[record.label].append(record)
    names = Counter(class_name(evidence.class_names, label) for label in members)
    rows = [_figures(evidence, label, records) for label, records in sorted(members.items())]
    rows.sort(key=lambda row: (not row.attacked, row.median if row.attacked else 0))
    return {row.name if names[row.name] == 1 else f"{row.name} ({row.label})": row for row in rows}


def _figures(evidence: Evidence, label: int, records: list[Record]) -> ClassFigures:
    settings, names = evidence.settings, evidence.class_names
    summary = summarise(records, settings)
    answers = (record.adversarial_label for record in records if record.adversarial_label is not None)
    return ClassFigures(
        label=label,
        name=class_name(names, label),
        images=len(records),
        attacked=int(summary["attacked"]),
        clean_accuracy=summary["clean_accuracy"],
        median=summary["median_queries_to_success" if settings.fixed_epsilon else f"median_{settings.norm}"],
        success_rate=summary["success_rate"],
        pp=summary["pp"],
        taken_for=dict(Counter(class_name(names, answer) for answer in answers).most_common()),
    )


def coverage_notes(records: Sequence[Record], classes: int, of_source: bool) -> list[Note]:
    """`classes` counts those of the images' source or, where that is not known, those of the model."""
    covered, count = len({record.label for record in records}), len(records)
    if covered >= classes or count < 4:
        return []
    expected = classes * -math.expm1(count * math.log1p(-1 / classes))
    if covered > 1 and covered >= COVERED_SHARE * expected and count < ENOUGH_FOR_EACH * classes:
        return []
    text = f"These {count} images cover {'only one class' if covered == 1 else f'{covered} classes'} of {classes}, "
    text += "so the figures say nothing of the others."
    if of_source:
        return [Note("few-classes", "warning", f"{text} `--data.balanced true` takes images of every class in turn.")]
    return [Note("few-classes", "info", text)]
