"""A comparison's table, in the paper's layout: attacks down, budgets across."""

from __future__ import annotations

import math
from collections.abc import Callable

from tabulate import tabulate

from robusteval.report.comparison import Cell, Comparison
from robusteval.report.wording import NORM_NAMES, number, whole
from robusteval.runs.files import csv_text, json_safe

CURVE_MARK = "†"
CURVE_NOTE = f"{CURVE_MARK} Read from the curve of a longer run, so without PP and without a second confirmation."
CSV_COLUMNS = (
    *("model", "attack", "queries", "epsilon", "norm", "attacked", "median", "median_low", "median_high"),
    *("success_rate", "success_low", "success_high", "pp", "median_l0", "median_queries_to_success"),
    *("clean_accuracy", "ratio_to_white_box", "from_curve", "trust"),
)
_MARKDOWN = str.maketrans({character: f"\\{character}" for character in "\\|*_`[]<>&"} | {"\n": " "})
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
    | {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "∞": r"$\infty$", "ε": r"$\varepsilon$"}
    | {"†": r"$^\dagger$", "–": "--", "×": r"$\times$", "\n": " "}
)


def _rate(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.1f}"


def measures(comparison: Comparison) -> dict[str, Callable[[Cell], str]]:
    """The columns under each budget."""
    shown: dict[str, Callable[[Cell], str]] = {
        f"Median {NORM_NAMES[comparison.norm]}": lambda cell: number(cell.median) + CURVE_MARK * cell.from_curve,
        "SR %": lambda cell: _rate(cell.success_rate),
        "PP %": lambda cell: _rate(cell.figure("pp")),
    }
    if not all(cell.minimises for cell in comparison.cells):
        shown["Queries to success"] = lambda cell: whole(cell.figure("median_queries_to_success"))
    if any(comparison.reference(cell) for cell in comparison.cells):
        shown["× white-box"] = lambda cell: number(comparison.ratio_to_reference(cell))
    if len(comparison.models) > 1:
        shown["Clean %"] = lambda cell: _rate(cell.figure("clean_accuracy"))
    return shown | {"Trust": lambda cell: cell.trust}


def column_titles(comparison: Comparison) -> list[str]:
    return [f"{queries:,} queries" + (f", ε {epsilon:g}" if epsilon else "") for queries, epsilon in comparison.columns]


def body(comparison: Comparison) -> list[list[str]]:
    shown = measures(comparison).values()
    return [
        [model] * (len(comparison.models) > 1)
        + [attack]
        + [show(cell) if cell else "" for cell in cells for show in shown]
        for model, attack, cells in comparison.rows()
    ]


def _grid(comparison: Comparison, joint: str) -> list[list[str]]:
    lowered = joint.strip(": ")  # In a two-line header, a title without a budget stands on the second line.
    header = [lowered + name for name in ["Model"] * (len(comparison.models) > 1) + ["Attack"]]
    for title in column_titles(comparison):
        header += [lowered + name if at else title + joint + name for at, name in enumerate(measures(comparison))]
    return [header, *body(comparison)]


def _formatted(comparison: Comparison, style: str, joint: str, escapes: dict[int, str]) -> str:
    header, *rows = ([text.translate(escapes) for text in row] for row in _grid(comparison, joint))
    names = 1 + (len(comparison.models) > 1)
    return tabulate(
        rows, header, style, disable_numparse=True, colalign=["left"] * names + ["right"] * (len(header) - names)
    )


def _note(comparison: Comparison, prefix: str) -> str:
    return f"\n{prefix}{CURVE_NOTE}" if any(cell.from_curve for cell in comparison.cells) else ""


def as_text(comparison: Comparison) -> str:
    return _formatted(comparison, "simple", "\n", {}) + _note(comparison, "")


def as_markdown(comparison: Comparison) -> str:
    return _formatted(comparison, "pipe", ": ", _MARKDOWN) + _note(comparison, "\n") + "\n"


def as_latex(comparison: Comparison) -> str:
    return _formatted(comparison, "latex_raw", ": ", _LATEX) + _note(comparison, "% ") + "\n"


def as_csv(comparison: Comparison) -> str:
    """One row per cell, unrounded and with the intervals."""
    rows = (
        (
            *(cell.model, cell.attack, cell.queries, cell.epsilon, comparison.norm, len(cell.by_image)),
            *(cell.median, *cell.median_interval, cell.success_rate, *cell.success_interval),
            *map(cell.figure, ("pp", "median_l0", "median_queries_to_success", "clean_accuracy")),
            *(comparison.ratio_to_reference(cell), cell.from_curve, cell.trust),
        )
        for cell in comparison.cells
    )
    return csv_text(CSV_COLUMNS, map(json_safe, rows))
