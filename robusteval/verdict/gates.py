"""Thresholds that a release pipeline holds a test to."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from robusteval.core.checks import check_choice
from robusteval.errors import InputError
from robusteval.metrics import success_rate
from robusteval.settings import Settings
from robusteval.verdict.evidence import Evidence
from robusteval.verdict.records import best_known_median, known_groups
from robusteval.verdict.words import NORM_NAMES, counted

THRESHOLDS = ("min_median_l2", "min_median_linf", "max_success_rate", "min_clean_accuracy")
GATE_ON = ("attack", "closest")


@dataclass(frozen=True)
class GateResult:
    gate: str
    passed: bool
    text: str


@dataclass(frozen=True)
class Gates:
    limits: dict[str, float]
    """By the names in `THRESHOLDS`."""
    on: str = "attack"
    """Judge the label-only "attack", or the "closest" example of any search."""

    def check(self, settings: Settings, *, only_correct: bool) -> None:
        """Refuses a gate that this test could pass without showing anything."""
        check_choice(self.on, "gate_on", GATE_ON)
        for gate, limit in self.limits.items():
            most, kind = (math.inf, "a distance") if "median" in gate else (100, "a percentage, from 0 to 100")
            if not 0 <= limit <= most or math.isinf(limit):
                raise InputError(f"--{gate} is {limit:g}; give {kind}.")
            if "median" in gate and settings.fixed_epsilon:
                raise InputError("A fixed-ε attack measures no smallest distance. Gate on --max_success_rate instead.")
            if "median" in gate and (norm := gate.removeprefix("min_median_")) != settings.norm:
                raise InputError(
                    f"--{gate} needs a search in {NORM_NAMES[norm]}, and this one is in {NORM_NAMES[settings.norm]}: "
                    f"its examples would be far too large in {NORM_NAMES[norm]}. Add --model.norm {norm}."
                )
        if 0 < (accuracy := self.limits.get("min_clean_accuracy", 0)) < 1:
            raise InputError(
                f"--min_clean_accuracy is {accuracy:g} %. For a share of {accuracy:g}, give {100 * accuracy:g}."
            )
        if settings.decision and "min_clean_accuracy" in self.limits:
            raise InputError("With `fooled` there are no classes, and so no accuracy. Leave --min_clean_accuracy out.")
        if only_correct and "min_clean_accuracy" in self.limits:
            raise InputError("With data.only_correct the clean accuracy is always 100 %. Leave it, or the gate, out.")

    def results(self, evidence: Evidence) -> list[GateResult]:
        return [self._result(gate, limit, evidence) for gate, limit in self.limits.items()]

    def _result(self, gate: str, limit: float, evidence: Evidence) -> GateResult:
        settings, key, whose = evidence.settings, gate[4:], ""
        if key == "clean_accuracy" and not evidence.has_labels:
            return GateResult(gate, False, f"--{gate} needs labels, and the images have none.")
        value = evidence.summary["median_closest_distance" if "median" in key else key]
        if self.on == "closest" and key != "clean_accuracy":
            value = best_known_median(evidence.records, settings.norm)
            if key == "success_rate":
                groups = known_groups(evidence.records, settings.norm)
                value = float(torch.stack([success_rate(group, settings.epsilon) for group in groups]).max())
            whose = f" for the closest examples (gradients searched {counted(len(evidence.pairs), 'image')})"
        passed = value >= limit if gate.startswith("min") else value <= limit  # NaN fails too.
        return GateResult(gate, passed, f"{key} is {value:.4g}{whose}, and --{gate} is {limit:g}.")
