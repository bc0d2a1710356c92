"""A run's figures in words, for the terminal and the report alike."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from robusteval.core.pixels import is_large
from robusteval.data.sets import sentences
from robusteval.engine.batch import near_chance_note
from robusteval.metrics import median, within_epsilon
from robusteval.report import deployment
from robusteval.runs.findings import read_findings
from robusteval.runs.folder import Run
from robusteval.settings import RunSettings
from robusteval.verdict.records import Record, clean_counts, column, curves, queries_to_success, summarise
from robusteval.verdict.statistics import UNKNOWN, Interval, mean_interval, median_interval, rate_interval
from robusteval.whitebox.reference import WHITE_BOX

NORM_NAMES = {"l2": "L2", "linf": "L∞", "l0": "L0"}
CUSTOMARY_EPSILONS = {
    "l2": ("1 3 5", "1 1.5 2", "0.25 0.5 1"),
    "linf": ("1/255 2/255 4/255", "0.1 0.2 0.3", "2/255 4/255 8/255"),
    "l0": ("50 150 500", "5 12 20", "1 10 24"),
}
STILL_FALLING = 0.05
MASKED_SHARE = 0.1


def number(value: float | None) -> str:
    """Three decimals for a distance around 1, fewer above and more below."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞"
    return (
        f"{value:,.0f}"
        if value >= 1000
        else f"{value:.4g}"
        if value >= 10
        else f"{value:.3f}"
        if value >= 0.1
        else f"{value:.4f}"
    )


def percent(value: float | None) -> str:
    return "–" if value is None or math.isnan(value) else f"{value:.1f} %"


def whole(value: float) -> str:
    return f"{value:,.0f}" if math.isfinite(value) else number(value)


def span(interval: Interval, is_rate: bool = False) -> str:
    low, high = interval
    if math.isnan(low):
        return "–"
    return f"{low:.1f} to {high:.1f}" if is_rate else f"{number(low)} to {number(high)}"


@dataclass(frozen=True)
class Line:
    key: str
    title: str
    value: str
    interval: str
    meaning: str


def customary_epsilons(norm: str, shape: tuple[int, ...]) -> dict[str, float]:
    """Those of the literature on ImageNet, MNIST and CIFAR-10, by their usual names."""
    kind = 0 if is_large(shape) else 1 if shape[0] == 1 else 2
    return {name: float(Fraction(name)) for name in CUSTOMARY_EPSILONS[norm][kind].split()}


def metric_lines(run: Run) -> list[Line]:
    records, settings = run.records, run.settings
    summary, norm = summarise(records, settings), settings.norm
    distances, correct = column(records, norm), sum(record.prediction == record.label for record in records)
    fooled = int(within_epsilon(distances, settings.epsilon).sum())
    reach = "at any distance" if settings.epsilon is None else f"within {NORM_NAMES[norm]} {settings.epsilon:g}"

    def rate(key: str, title: str, interval: Interval, meaning: str) -> Line:
        return Line(key, title, percent(summary[key]), span(interval, is_rate=True), meaning)

    def middle(key: str, title: str, values: Tensor, meaning: str) -> Line:
        return Line(key, title, number(summary[key]), span(median_interval(values)), meaning)

    if settings.fixed_epsilon:
        lines = [
            middle(
                "median_queries_to_success", "Queries to success", queries_to_success(records), "median, at a fixed ε"
            )
        ]
    else:
        lines = [
            middle(f"median_{norm}", f"Median {NORM_NAMES[norm]}", distances, "size of the change; higher is safer")
        ]
    lines += [
        rate("success_rate", "Success rate", rate_interval(fooled, len(distances)), f"attacked images fooled {reach}"),
        rate("pp", "PP", mean_interval(column(records, "pp"), 100), "pixel values left untouched"),
    ]
    if abs(summary["pp"] - summary["pp_pixel"]) > 1e-6:
        lines.append(
            rate(
                "pp_pixel",
                "PP by pixel",
                mean_interval(column(records, "pp_pixel"), 100),
                "pixels untouched in every channel",
            )
        )
    lines.append(
        rate("clean_accuracy", "Clean accuracy", rate_interval(correct, len(records)), "right before the attack")
    )
    if settings.epsilon is None and not settings.fixed_epsilon and run.image_shape:
        for name, epsilon in customary_epsilons(norm, run.image_shape).items():
            right = correct - int(within_epsilon(distances, epsilon).sum())
            share, interval = percent(100 * right / len(records)), span(rate_interval(right, len(records)), True)
            meaning = f"robust accuracy: still right within {NORM_NAMES[norm]} {name}"
            lines.append(Line(f"robust_accuracy_at_{name}", f"Robust at {name}", share, interval, meaning))
    else:
        surviving = rate_interval(correct - fooled, len(records))
        lines.append(rate("robust_accuracy", "Robust accuracy", surviving, "still right after it"))
    if "median_reference" in summary:
        ratio = number(summary[f"median_{norm}"] / summary["median_reference"]) if summary["median_reference"] else "–"
        lines.append(
            middle(
                "median_reference",
                "White-box median",
                column(records, "reference_distance"),
                f"the attack needs {ratio} times this",
            )
        )
    if settings.queries:
        lines.append(
            Line(
                "mean_queries",
                "Queries",
                whole(summary["mean_queries"]),
                span(UNKNOWN),
                f"mean per image, of {settings.queries:,} allowed",
            )
        )
    return lines


def headline(run: Run) -> str:
    summary, settings = run.summary, run.settings
    attacked, norm = int(summary["attacked"]), NORM_NAMES[settings.norm]
    if not attacked:
        return f"No image has been attacked: {_why_none(run)}"
    means = (
        "With the model's gradients"
        if settings.attack == WHITE_BOX
        else f"With {settings.queries:,} label-only queries an image"
    )
    distance = summary[f"median_{settings.norm}"]
    if settings.fixed_epsilon or math.isinf(distance):
        size = " with a change of at most ε" if settings.attack_options.get("stop_early") else ""
        size = size or (" with a change of fixed size" if settings.fixed_epsilon else "")
        return f"{means}, the model was fooled on {summary['found']} of {attacked} images{size}."
    fooled = f"half of the {attacked} images" if attacked > 1 else "the one image"
    return (
        f"{means}, a change of {norm} {number(distance)} or less fooled the model on {fooled}, "
        f"and on average {summary['pp']:.0f} % of the pixel values stayed untouched."
    )


def _why_none(run: Run) -> str:
    if not run.records:
        return "there were none." if run.complete else "the run has only just begun."
    if any(record.prediction == record.label for record in run.records):
        return "those that the model gets right belong to the target class."
    return (
        f"the model gets all {len(run.records)} wrong. Its input range, channel order, normalisation or class order "
        "may be another than it was given; `robusteval check`, with the same flags, tries the usual ones."
    )


def _accuracy_cautions(run: Run) -> list[str]:
    correct, total, classes = clean_counts(run.records, len(run.manifest.class_names or ()))
    if not correct:  # The headline says so.
        return []
    if note := near_chance_note(correct, total, classes):
        return [note]
    low = (
        f"The model gets only {correct} of {total} clean images right. If you expected more, it may be fed wrongly: "
        "`robusteval check`, with the same flags, tries the usual conventions."
    )
    return [low] if total >= 16 and 2 * correct < total else []


def answer_cautions(records: Sequence[Record]) -> list[str]:
    notes = []
    if shares := [record.fooled_share for record in records if record.fooled_share is not None]:
        notes.append(
            f"The model is treated as randomised. Each example fooled it in {min(shares):.0f} % or more of its "
            f"repeats, {sum(shares) / len(shares):.0f} % on average. The curves count single, lucky answers too."
        )
    during, clean = sum(record.abstentions for record in records), sum(record.prediction < 0 for record in records)
    if during or clean:
        counted = sum((record.adversarial_label or 0) < 0 for record in records)
        notes.append(
            f"The model abstained on {clean} of the clean images, which count as wrong, and on {during:,} queries. "
            + (f"{counted} of the examples only make it abstain." if counted else "No example is an abstention.")
        )
    return notes


def threat_model(settings: RunSettings) -> str:
    goals = {None: "any wrong class", "random": "a random other class"}
    targets = settings.targets
    goal = (
        f"class {targets}"
        if isinstance(targets, int)
        else goals.get(str(targets) if targets else None, "a given class for each image")
    )
    rounding = {
        "auto": "Examples are real 8-bit images wherever the originals are.",
        "off": "Examples are floats, and may not survive saving as PNG.",
        "queries": "Every query is rounded to 8 bits.",
    }
    sees = (
        "has the model's gradients"
        if settings.attack == WHITE_BOX
        else f"sees only the label, for at most {settings.queries:,} queries an image"
    )
    measured = f"is measured in {NORM_NAMES[settings.norm]}"
    owned = " and ".join(f"the {guide['role']} {guide['name']}" for guide in settings.guides or ())
    return sentences(
        f"The attacker {sees}, aims at {goal} and {measured}.",
        f"It has {owned}." if owned else "",
        "It may change only the region inside a mask." if settings.region else "",
        rounding[settings.quantize],
    )


def guide_cautions(run: Run) -> list[str]:
    settings, shape = run.settings, run.image_shape
    if own := [guide["role"] for guide in settings.guides or () if guide["is_model"]]:
        return [
            f"The {own[0]} is the model under test itself, so the attacker has its weights. "
            "Someone who sees only labels would need more queries, or a larger change."
        ]
    if settings.attack == WHITE_BOX or settings.norm == "l0" or not (shape and is_large(shape)):
        return []
    if settings.guides or any(record.search == "guided-drift" for record in run.records):
        return [
            "A guide helps most on models of its own kind. On another kind, such as a transformer under a ResNet's "
            "guidance, the blind `sparse-drift` can come closer: run it too, and see `robusteval compare`."
        ]
    return [
        f"This attack probed blindly, which learns little about {shape[2]}×{shape[1]} images, so these figures "
        "probably overstate robustness several times. `--model.attack guided-drift`, or `auto`, uses a public "
        "backbone as a guide."
    ]


def masking_caution(who: str, hard_label: Tensor, white_box: Tensor) -> list[str]:
    beaten = int((hard_label < 0.95 * white_box).sum())
    if beaten <= MASKED_SHARE * len(hard_label):
        return []
    return [
        f"Masked gradients: {who} came over 5 % closer than the white-box reference on {beaten} of {len(hard_label)} "
        "images, with labels alone. Gradient attacks overrate this model."
    ]


def cautions(run: Run) -> list[str]:
    notes, settings = [], run.settings
    if not run.complete:
        planned = f" of {len(run.manifest.images)}" if run.manifest.images else ""
        notes.append(
            f"This run is unfinished: {len(run.records)}{planned} images are done. Run its command again to go on."
        )
    if len(revisions := sorted({record.revision for record in run.records if record.attacked})) > 1:
        notes.append(
            f"This run was resumed after an upgrade, and mixes revisions {' and '.join(map(str, revisions))} of "
            f"{settings.attack}; records.csv gives each image's. For one revision alone, run again into a new folder."
        )
    notes += guide_cautions(run)
    notes += deployment.notes(run)
    notes += answer_cautions(run.records)
    notes += [note.text for note in read_findings(run.path).notes]
    notes += _accuracy_cautions(run) if run.complete else []
    if run.manifest.self_labelled:
        notes.append(
            "The images have no labels, so the model's own predictions stand in. Clean accuracy says nothing here."
        )
    if run.summary["attacked"] and run.curve_queries and not settings.fixed_epsilon:
        middle = median(curves(run.records))
        halfway = max((at for at, mark in enumerate(run.curve_queries) if 2 * mark <= settings.queries), default=0)
        if (fall := 1 - float(middle[-1] / middle[halfway])) > STILL_FALLING:
            notes.append(
                f"The distance was still falling: by {100 * fall:.0f} % over the second half of the budget. "
                "More queries would show the model to be more fragile; `robusteval extend` goes on from here."
            )
    if missing := run.summary["attacked"] - run.summary["found"]:
        notes.append(
            f"No example was found for {missing} of the images. They count as infinitely far, but may not be safe."
        )
    if settings.reference:
        unaided = [record.unaided_distance or record.reference_distance for record in run.records if record.attacked]
        notes += masking_caution("the attack", column(run.records, settings.norm), torch.tensor(unaided))
    return notes
