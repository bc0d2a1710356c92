"""The plots, as SVG."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from torch import Tensor

from robusteval.metrics import median, success_rate
from robusteval.report.wording import NORM_NAMES
from robusteval.runs.folder import Run
from robusteval.verdict.records import closest_distances, column, curves

COLOURS = ("#0b6bb5", "#d55e00", "#009e73", "#b4589a", "#c79100", "#4aa8dc", "#555555")
STYLE = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e8eb",
    "axes.edgecolor": "#888888",
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "text.parse_math": False,  # A `$` in a user's name stays a dollar sign.
    "svg.hashsalt": "robusteval",
}
Labelled = Sequence[tuple[str, Run]]


@dataclass
class Plot:
    name: str
    title: str
    svg: str = ""


def line_style(position: int) -> dict[str, str]:
    return {
        "color": COLOURS[position % len(COLOURS)],
        "linestyle": ("-", "--", ":", "-.")[position // len(COLOURS) % 4],
    }


@contextlib.contextmanager
def drawing(plot: Plot, x_title: str, y_title: str, series: int = 1) -> Iterator[Axes]:
    """Without pyplot, so that the user's own backend and figures are left alone."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.simplefilter("ignore")  # Missing glyphs, and axes without data.
        figure = Figure((4.8, 3.2 + (0.1 * series if series > 1 else 0)), layout="constrained")
        axes = figure.subplots()
        axes.set(xlabel=x_title, ylabel=y_title)
        yield axes
        if series > 1:
            figure.legend(loc="outside lower center", ncols=2, markerscale=2)
        buffer = io.StringIO()
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
        plot.svg = buffer.getvalue()


def log_distance_axis(axes: Axes, smallest: float, largest: float) -> None:
    if smallest <= 0 or largest < 4 * smallest:
        axes.set_ylim(bottom=0)
        return
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if largest > 20 * smallest else (1, 1.5, 2, 3, 5, 7)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _finite(values: Tensor) -> np.ndarray:
    return np.where(values.isfinite().numpy(), values.numpy(), np.nan)


def distance_by_queries(runs: Labelled) -> Plot:
    norm = runs[0][1].settings.norm
    plot = Plot("distance", "Closest example so far. The dot is the final, confirmed result.")
    with drawing(plot, "Queries", f"Median {NORM_NAMES[norm]}", len(runs)) as axes:
        drawn: list[float] = []
        for position, (label, run) in enumerate(runs):
            if run.settings.fixed_epsilon or not run.curve_queries:
                continue
            values, style = _finite(median(curves(run.records))), line_style(position)
            axes.plot(run.curve_queries, values, label=label, **style)  # type: ignore[arg-type]
            axes.plot(run.settings.queries, run.summary[f"median_{norm}"], "o", color=style["color"], clip_on=False)
            drawn += values[np.isfinite(values)].tolist()
        log_distance_axis(axes, min(drawn, default=0), max(drawn, default=0))
        axes.set_xlim(left=0)
    return plot


def success_by_queries(runs: Labelled) -> Plot:
    settings = runs[0][1].settings
    reach = (
        "at any distance" if settings.epsilon is None else f"within {NORM_NAMES[settings.norm]} {settings.epsilon:g}"
    )
    plot = Plot("success", f"Share of attacked images fooled {reach}. The dot is the final result.")
    with drawing(plot, "Queries", "Success rate (%)", len(runs)) as axes:
        for position, (label, run) in enumerate(runs):
            if run.curve_queries:
                style = line_style(position)
                rates = success_rate(curves(run.records), run.settings.epsilon)
                axes.plot(run.curve_queries, rates.numpy(), label=label, **style)  # type: ignore[arg-type]
                axes.plot(run.settings.queries, run.summary["success_rate"], "o", color=style["color"], clip_on=False)
        axes.set_ylim(-2, 102)
        axes.set_xlim(left=0)
    return plot


def accuracy_steps(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Robust accuracy from ε = 0 on, at every ε where it drops."""
    distances = closest_distances(run.records, run.settings.norm)
    drops = np.sort(distances[distances.isfinite()].numpy())
    return np.append(0, drops), run.summary["clean_accuracy"] - 100 * np.arange(len(drops) + 1) / len(run.records)


def accuracy_by_epsilon(runs: Labelled) -> Plot:
    plot = Plot("accuracy", "Images still classified correctly if changes up to ε are allowed.")
    with drawing(plot, f"ε ({NORM_NAMES[runs[0][1].settings.norm]})", "Robust accuracy (%)", len(runs)) as axes:
        for position, (label, run) in enumerate(runs):
            if not run.settings.fixed_epsilon:
                sizes, accuracy = accuracy_steps(run)
                kept = np.unique(np.linspace(0, len(sizes) - 1, 400).round().astype(int))
                axes.step(sizes[kept], accuracy[kept], where="post", label=label, **line_style(position))  # type: ignore[arg-type]
        if epsilon := runs[0][1].settings.epsilon:
            axes.axvline(epsilon, color="#888888", linewidth=1, linestyle=":")
        axes.set_ylim(-2, 102)
        axes.set_xlim(left=0)
    return plot


def distance_by_sparsity(runs: Labelled) -> Plot:
    norm = runs[0][1].settings.norm
    plot = Plot(
        "sparsity",
        "The price of sparsity. A point is an example; its tail leads back to before entries were dropped.",
    )
    with drawing(plot, "PP: pixel values untouched (%)", NORM_NAMES[norm], len(runs)) as axes:
        for position, (label, run) in enumerate(runs):
            if not run.settings.fixed_epsilon:
                found = [record for record in run.records if record.found]
                many = len(found) * len(runs) > 600
                tails = [
                    [(record.dense_pp or 0, record.dense_distance), (record.pp or 0, getattr(record, norm))]
                    for record in found
                    if record.dense_distance is not None and not many
                ]
                axes.add_collection(LineCollection(tails, colors=line_style(position)["color"], alpha=0.3))
                axes.scatter(
                    column(found, "pp"),
                    column(found, norm),
                    5 if many else 16,
                    line_style(position)["color"],
                    marker="os^D"[position // len(COLOURS) % 4],
                    alpha=0.55,
                    linewidths=0,
                    label=label,
                    rasterized=many,
                )
        axes.set_xlim(-2, 102)
        axes.set_ylim(bottom=0)
    return plot


def standard_plots(runs: Labelled) -> list[Plot]:
    runs = [(label, run) for label, run in runs if run.summary["attacked"]]
    has_curves = [run for _, run in runs if run.curve_queries]
    minimises = [run for _, run in runs if not run.settings.fixed_epsilon]
    wanted = (
        (distance_by_queries, any(not run.settings.fixed_epsilon for run in has_curves)),
        (success_by_queries, has_curves),
        (accuracy_by_epsilon, minimises),
        (distance_by_sparsity, minimises),
    )
    return [draw(runs) for draw, applies in wanted if applies]
