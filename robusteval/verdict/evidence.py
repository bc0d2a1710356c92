"""All that a verdict goes by, whether it comes from a test in memory or from a run folder."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from robusteval.engine.ledger import curve_queries
from robusteval.metrics import median
from robusteval.notes import Note
from robusteval.settings import WHITE_BOX, RunSettings
from robusteval.verdict.chance import is_collapsed
from robusteval.verdict.records import Record, column, curves, summarise


@dataclass(frozen=True)
class Pairs:
    """The distances of the images that had both searches."""

    attack: Tensor
    reference: Tensor
    """In 8 bits where the attack's examples are."""
    unaided: Tensor

    def __len__(self) -> int:
        return len(self.attack)

    @property
    def ratio(self) -> float:
        """How many times as far the label-only attack ended."""
        return float(median(self.attack) / median(self.reference))


@dataclass(frozen=True)
class Evidence:
    records: Sequence[Record]
    settings: RunSettings
    shape: tuple[int, ...] | None = None
    class_names: Sequence[str] | None = None
    self_labelled: bool = False
    notes: tuple[Note, ...] = ()
    """What was said on the way."""
    complete: bool = True
    planned: int = 0
    by_command: bool = False

    @cached_property
    def summary(self) -> dict[str, float]:
        return summarise(self.records, self.settings)

    @cached_property
    def attacked(self) -> list[Record]:
        return [record for record in self.records if record.attacked]

    @property
    def is_white_box(self) -> bool:
        return self.settings.attack == WHITE_BOX

    @property
    def has_labels(self) -> bool:
        """Accuracy means something."""
        return not (self.self_labelled or self.settings.decision)

    @property
    def is_collapsed(self) -> bool:
        labels, predictions = ([getattr(record, part) for record in self.records] for part in ("label", "prediction"))
        return self.has_labels and is_collapsed(labels, predictions)

    @cached_property
    def pairs(self) -> Pairs:
        rows = [
            (
                record.closest(self.settings.norm),
                record.like_reference,
                record.unaided_distance or record.like_reference,
            )
            for record in self.attacked
            if record.like_reference is not None and not self.is_white_box
        ]
        return Pairs(*torch.tensor(rows, dtype=torch.float64, device="cpu").view(-1, 3).T)

    @cached_property
    def steadiness(self) -> float:
        """Of the reference's gradients. The true distance is roughly this share of the reference's, at the least."""
        values = column(self.records, "reference_steadiness")
        return float(median(values)) if len(values) else 1.0

    @cached_property
    def fall(self) -> float:
        """The share by which the median distance fell over the second half of the budget."""
        settings = self.settings
        if not (self.attacked and settings.queries) or settings.fixed_epsilon:
            return 0.0
        marks, middle = curve_queries(settings.queries), median(curves(self.records))
        halfway = max((at for at, mark in enumerate(marks) if 2 * mark <= settings.queries), default=0)
        return 1 - float(middle[-1] / middle[halfway]) if math.isfinite(middle[-1]) else 0.0

    @property
    def popular_parents(self) -> str:
        """The option that tries them, as this user would write it."""
        if self.by_command:
            return self.setting("attack_options.guide", "popular")
        return self.setting("attack_options", {"guide": "popular"})

    @property
    def fall_text(self) -> str:
        return "from no example at all" if self.fall == 1 else f"by {100 * self.fall:.0f} %"

    def setting(self, name: str, value: object) -> str:
        """As this user would write it."""
        if self.by_command:
            return f"`--model.{name} {str(value).lower()}`"
        return f'`{name}="{value}"`' if isinstance(value, str) else f"`{name}={value}`"
