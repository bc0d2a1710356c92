"""The verdict: a test's figures, with how far to trust them."""

from __future__ import annotations

import html
import math
import re
import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any

from robusteval.notes import Note
from robusteval.verdict.cautions import cautions
from robusteval.verdict.classes import ClassFigures, by_class
from robusteval.verdict.evidence import Evidence
from robusteval.verdict.records import Record
from robusteval.verdict.trust import Grade, trust_in
from robusteval.verdict.words import NORM_NAMES, counted, filled, number, percent, whole

COLOURS = {"tight": "#1a7f37", "loose": "#bc4c00", "unknown": "#57606a", "void": "#cf222e"}
SHOWN_CLASSES = 10


@dataclass(frozen=True, repr=False)
class Verdict:
    """What a test found. Print it, or leave it as the last value of a notebook's cell."""

    trust: Grade
    """"tight": gradients find much the same distance. "loose": closer examples exist. "unknown": neither could be
    shown. "void": the run is no evidence."""
    why: str
    next_step: str
    headline: str
    """The label-only attack's result in one sentence."""
    summary: dict[str, float]
    """The logged figures, such as `median_l2`, `success_rate` and `pp`."""
    notes: tuple[Note, ...]
    """Warnings first."""
    by_class: dict[str, ClassFigures]
    """By class name, the most fragile first."""
    evidence: Evidence = field(compare=False)

    @property
    def records(self) -> list[Record]:
        """One row for each image."""
        return list(self.evidence.records)

    @property
    def trust_line(self) -> str:
        return textwrap.fill(f"Trust: {self.trust.upper()}. {self.why}", 100) + "\n" + filled(f"Next: {self.next_step}")

    @property
    def weakest(self) -> str:
        """A sentence on the most fragile class, if there are several."""
        rows = [(name, row) for name, row in self.by_class.items() if row.attacked]
        if len(rows) < 2 or not rows[0][1].taken_for:
            return ""
        name, row = rows[0]
        other, count = next(iter(row.taken_for.items()))
        return (
            f"The weakest class is {name}: {self._measure} "
            f"{self._shown(row.median)} on {counted(row.attacked, 'image')}, {count} taken for {other}."
        )

    @property
    def _is_fixed(self) -> bool:
        return self.evidence.settings.fixed_epsilon

    @property
    def _measure(self) -> str:
        return "median queries" if self._is_fixed else f"median {NORM_NAMES[self.evidence.settings.norm]}"

    def _shown(self, value: float) -> str:
        return whole(value) if self._is_fixed else number(value)

    def stored(self) -> dict[str, Any]:
        """Its part of `summary.json`."""
        return {
            "trust": self.trust,
            "why": self.why,
            "next_step": self.next_step,
            "notes": [asdict(note) for note in self.notes],
            "by_class": {name: asdict(row) for name, row in self.by_class.items()},
        }

    def class_table(self) -> list[list[str]]:
        """With a header."""
        return [["Class", "Images", "Attacked", f"M{self._measure[1:]}", "Success", "Taken for"]] + [
            [
                name,
                str(row.images),
                str(row.attacked),
                self._shown(row.median),
                percent(row.success_rate),
                taken_for(row),
            ]
            for name, row in self.by_class.items()
        ]

    def __repr__(self) -> str:
        warnings = [str(note) for note in self.notes if note.level == "warning"]
        others = len(self.notes) - len(warnings)
        figures = " ".join(filter(None, (self.headline if self.headline != self.why else "", self.weakest)))
        lines = [figures, *warnings, f"See .notes for {counted(others, 'remark')}." if others else ""]
        return "\n".join([self.trust_line, *map(filled, filter(None, lines))])

    def _repr_html_(self) -> str:
        badge = f"background:{COLOURS[self.trust]};color:#fff;padding:2px 8px;border-radius:4px"
        header, *rows = self.class_table()[: SHOWN_CLASSES + 1]
        cells = [[f"<th>{html.escape(text)}</th>" for text in header]]
        cells += [[f"<td>{html.escape(text)}</td>" for text in row] for row in rows]
        table = "".join(f"<tr>{''.join(row)}</tr>" for row in cells)
        notes = "".join(f"<li>{as_html(str(note))}</li>" for note in self.notes)
        # MathJax would read a pair of dollar signs in a user's names as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b style="{badge}">{self.trust}</b> {as_html(self.why)}</p>'
            f"<p>Next: {as_html(self.next_step)}</p><p>{as_html(self.headline)}</p>"
            f"{f'<table>{table}</table>' * bool(rows)}{f'<ul>{notes}</ul>' * bool(notes)}</div>"
        )


def judge(evidence: Evidence) -> Verdict:
    found = dict.fromkeys((*evidence.notes, *cautions(evidence)))
    notes = tuple(sorted(found, key=lambda note: note.level != "warning"))
    trust = trust_in(evidence, {note.code for note in notes})
    return Verdict(
        trust=trust.grade,
        why=trust.why,
        next_step=trust.next_step,
        headline=_headline(evidence) if evidence.attacked else trust.why,
        summary=evidence.summary,
        notes=notes,
        by_class={} if evidence.settings.decision else by_class(evidence),
        evidence=evidence,
    )


def as_html(text: str) -> str:
    """Escaped, with what stands in backticks as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", html.escape(text))


def taken_for(row: ClassFigures, most: int = 3) -> str:
    shown = [f"{name} ({count})" for name, count in row.taken_for.items()]
    return ", ".join(shown[:most] + ["…"] * (len(shown) > most)) or "–"


def _headline(evidence: Evidence) -> str:
    summary, settings = evidence.summary, evidence.settings
    attacked, distance = len(evidence.attacked), summary[f"median_{settings.norm}"]
    means = f"With {settings.queries:,} label-only queries an image"
    means = "With the model's gradients" if evidence.is_white_box else means
    if settings.fixed_epsilon or math.isinf(distance):
        size = " with a change of at most ε" if settings.attack_options.get("stop_early") else ""
        size = size or (" with a change of fixed size" if settings.fixed_epsilon else "")
        return f"{means}, the model was fooled on {summary['found']} of {attacked} images{size}."
    fooled = f"half of the {attacked} images" if attacked > 1 else "the one image"
    return (
        f"{means}, a change of {NORM_NAMES[settings.norm]} {number(distance)} or less fooled the model on {fooled}, "
        f"and on average {summary['pp']:.0f} % of the pixel values stayed untouched."
    )
