"""A run's figures in words, for the terminal and the report alike."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

from torch import Tensor

from robusteval.core.pixels import is_large
from robusteval.data.sets import sentences
from robusteval.metrics import median, within_epsilon
from robusteval.runs.folder import Run
from robusteval.settings import RunSettings
from robusteval.verdict.records import (
    closest_distances,
    column,
    known_groups,
    queries_to_success,
    summarise,
)
from robusteval.verdict.statistics import UNKNOWN, Interval, mean_interval, median_interval, rate_interval
from robusteval.verdict.words import NORM_NAMES as NORM_NAMES
from robusteval.verdict.words import counted
from robusteval.verdict.words import number as number
from robusteval.verdict.words import percent as percent
from robusteval.verdict.words import span as span
from robusteval.verdict.words import whole as whole
from robusteval.whitebox.reference import WHITE_BOX

NOTABLY_CLOSER = 0.995
CUSTOMARY_EPSILONS = {
    "l2": ("1 3 5", "1 1.5 2", "0.25 0.5 1"),
    "linf": ("1/255 2/255 4/255", "0.1 0.2 0.3", "2/255 4/255 8/255"),
    "l0": ("50 150 500", "5 12 20", "1 10 24"),
}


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
    distances, correct = closest_distances(records, norm), sum(record.prediction == record.label for record in records)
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
            middle(
                f"median_{norm}",
                f"Median {NORM_NAMES[norm]}",
                column(records, norm),
                "size of the change; higher is safer",
            )
        ]
        if summary["median_closest_distance"] < NOTABLY_CLOSER * summary[f"median_{norm}"]:
            lines.append(middle("median_closest_distance", "Closest", distances, "of any example met, sparse or not"))
    lines += [
        rate(
            "success_rate",
            "Success rate",
            rate_interval(fooled, len(distances)),
            f"attacked images fooled {reach}{_by_gradients(run, settings.epsilon)}",
        ),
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
    if not settings.decision:
        interval = rate_interval(correct, len(records))
        lines.append(rate("clean_accuracy", "Clean accuracy", interval, "right before the attack"))
    holds = "the answer stands" if settings.decision else "still right"
    if settings.epsilon is None and not settings.fixed_epsilon and run.image_shape:
        for name, epsilon in customary_epsilons(norm, run.image_shape).items():
            right = correct - int(within_epsilon(distances, epsilon).sum())
            share, shown = percent(100 * right / len(records)), span(rate_interval(right, len(records)), True)
            meaning = f"{holds} within {NORM_NAMES[norm]} {name}{_by_gradients(run, epsilon)}"
            lines.append(Line(f"robust_accuracy_at_{name}", f"Robust at {name}", share, shown, meaning))
    else:
        surviving = rate_interval(correct - fooled, len(records))
        title, meaning = ("Robust", holds) if settings.decision else ("Robust accuracy", "still right after it")
        lines.append(rate("robust_accuracy", title, surviving, meaning))
    if "median_reference" in summary:
        referenced = column(records, "reference_distance")
        meaning = f"with gradients{' and scores' * (norm == 'l0')}, on {counted(len(referenced), 'image')}"
        if summary["median_reference"] and not settings.fixed_epsilon:
            same = [record for record in records if record.reference_distance is not None]
            ratio = float(median(column(same, norm))) / summary["median_reference"]
            meaning += f"; the attack needs {number(ratio)} times this"
        lines.append(middle("median_reference", "White-box median", referenced, meaning))
        lines += _survivors(run, correct) if norm == "l0" and settings.reference else []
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


def _survivors(run: Run, correct: int) -> list[Line]:
    """The share of all images that neither search fooled with so many pixels."""
    counts = {*customary_epsilons("l0", run.image_shape).values()} if run.image_shape else set()
    distances, total, lines = known_groups(run.records, "l0")[0], len(run.records), []
    for count in sorted(counts | {run.settings.epsilon or 1}) if total else ():
        right = correct - int(within_epsilon(distances, count).sum())
        share, shown = percent(100 * right / total), span(rate_interval(right, total), True)
        meaning = f"still right with {counted(int(count), 'pixel')} changed, under attack and reference"
        lines.append(Line(f"survive_{count:g}", f"Survive {count:g}", share, shown, meaning))
    return lines


def _by_gradients(run: Run, epsilon: float | None) -> str:
    """Beside a rate that the reference shows to be too kind."""
    pairs = run.evidence.pairs
    labels, gradients = (int(within_epsilon(side, epsilon).sum()) for side in (pairs.attack, pairs.reference))
    return f"; gradients fool {gradients} of {len(pairs)}, labels {labels}" * (gradients > labels)


def headline(run: Run) -> str:
    return run.verdict.headline


def cautions(run: Run) -> list[str]:
    return [note.text for note in run.verdict.notes]


def threat_model(settings: RunSettings) -> str:
    goals = {None: "any wrong class", "random": "a random other class"}
    targets = settings.targets
    goal = (
        f"class {targets}"
        if isinstance(targets, int)
        else goals.get(str(targets) if targets else None, "a given class for each image")
    )
    goal = f"changing the decision '{settings.decision}'" if settings.decision else goal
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
