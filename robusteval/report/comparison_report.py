"""The report and the tables of a comparison."""

from __future__ import annotations

import dataclasses
import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from robusteval.data.sets import sentences
from robusteval.errors import InputError
from robusteval.report import tables, wording
from robusteval.report.comparison import SIGNIFICANT, Cell, Comparison
from robusteval.report.figures import Plot, drawing, line_style, standard_plots
from robusteval.report.gallery import SMALL_SIDE, panels, representative
from robusteval.report.pages import COMPARISON_PAGES, write_page
from robusteval.runs.files import json_text, read_json
from robusteval.runs.folder import Run, load_run
from robusteval.runs.outputs import Output
from robusteval.verdict.statistics import sign_test

SHOWN_RUNS = 12
LAYOUT_FILE = "comparison.json"


def write_comparison(comparison: Comparison, folder: Path) -> Path:
    (output := Output(folder, "comparison")).check(*COMPARISON_PAGES)
    for suffix, render in (("md", tables.as_markdown), ("csv", tables.as_csv), ("tex", tables.as_latex)):
        output.write(f"table.{suffix}", render(comparison))
    layout = [
        {name: getattr(cell, name) for name in ("model", "attack", "queries", "epsilon", "options")}
        | {"run": os.path.relpath(cell.run.path, folder)}
        for cell in comparison.cells
        if cell.run
    ]
    output.write(LAYOUT_FILE, json_text({"title": comparison.title, "cells": layout}))
    runs = _labelled_runs(comparison)
    shown = runs[:SHOWN_RUNS]
    lead = shown[0][1]
    fooled_by_all = set.intersection(*({record.index for record in run.records if record.found} for _, run in shown))
    candidates = [record for record in lead.records if record.index in fooled_by_all] or lead.records
    images = [record for records in representative(candidates, comparison.norm, 2).values() for record in records]
    return write_page(
        folder,
        "comparison.html",
        _study_plots(comparison) or standard_plots(runs),
        comparison=comparison,
        lead=lead,
        norm=wording.NORM_NAMES[comparison.norm],
        headline=comparison_headline(comparison),
        threat_model=wording.threat_model(dataclasses.replace(lead.settings, queries=comparison.columns[-1][0])),
        notes=comparison.notes(),
        titles=tables.column_titles(comparison),
        measures=list(tables.measures(comparison)),
        body=tables.body(comparison),
        curve_note=tables.CURVE_NOTE if any(cell.from_curve for cell in comparison.cells) else "",
        differences=comparison.differences(),
        crisp=max(lead.original(lead.records[0].index).shape[1:]) <= SMALL_SIDE,
        side_by_side=[(record, lead.original(record.index), _examples(shown, record.index)) for record in images],
    )


def load_comparison(folder: Path) -> Comparison:
    layout = read_json(folder / LAYOUT_FILE)
    try:
        runs = {path: load_run(folder / path) for path in {cell["run"] for cell in layout["cells"]}}
        return Comparison(layout["title"], [Cell.of(**cell | {"run": runs[cell["run"]]}) for cell in layout["cells"]])
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / LAYOUT_FILE} is damaged. Run the comparison again.") from error


def _labelled_runs(comparison: Comparison) -> list[tuple[str, Run]]:
    """Each attack's longest run on each model."""
    longest = {
        (cell.model, cell.attack): cell.run
        for cell in sorted(comparison.cells, key=lambda cell: cell.queries)
        if cell.run
    }
    return [
        (f"{model}: {attack}" if len(comparison.models) > 1 else attack, run)
        for (model, attack), run in longest.items()
    ]


def _examples(runs: list[tuple[str, Run]], index: int) -> list[tuple[str, Run, Any, Any]]:
    shown = []
    for label, run in runs:
        record = next(record for record in run.records if record.index == index)
        shown.append((label, run, record, panels(run.original(index), run.example(index)) if record.found else None))
    return shown


def comparison_headline(comparison: Comparison) -> str:
    """A winner is named only where the paired test bears it out."""
    queries, norm = comparison.columns[-1][0], wording.NORM_NAMES[comparison.norm]
    cells = [
        cell for cell in comparison.cells if cell.queries == queries and cell.run and cell.minimises and cell.by_image
    ]
    if len(comparison.models) > 1 and cells:
        return _hardest_model(comparison, cells, norm)
    if rivals := [cell for cell in cells if not cell.white_box]:
        leader = min(rivals, key=lambda cell: cell.median)
        reached = f"a median {norm} of {wording.number(leader.median)}"
        if level := [cell.attack for cell in _level_with(leader, rivals)]:
            between = f"{leader.attack}, with {reached}, and {_listed(level)}"
            return f"No measurable difference at {queries:,} queries between {between}."
        return f"At {queries:,} queries, {leader.attack} comes closest, with {reached}."
    return "How often each attack fooled the model."


def _hardest_model(comparison: Comparison, cells: list[Cell], norm: str) -> str:
    collapsed = comparison.collapsed_models
    named = " ".join(f"“{model}” has collapsed, so its distances mean nothing." for model in collapsed)
    strongest: dict[str, Cell] = {}
    for cell in sorted(cells, key=lambda cell: cell.tightest.median):
        if cell.model not in collapsed and cell.trust != "void":
            strongest.setdefault(cell.model, cell.tightest)
    if len(strongest) < 2:
        return named or "Too few of the runs are evidence of anything, so the models cannot be ranked."
    *others, safest = strongest.values()
    needed = f"a median {norm} of {wording.number(safest.median)}"
    if level := _level_with(safest, others):
        rest = _listed([f"“{cell.model}”, with {wording.number(cell.median)}" for cell in level])
        return sentences(f"No measurable difference between “{safest.model}”, with {needed}, and {rest}.", named)
    against = f"against {wording.number(others[-1].median)} for “{others[-1].model}”"
    return sentences(
        f"The hardest model to fool is “{safest.model}”: the strongest search needs {needed}, {against}.", named
    )


def _level_with(leader: Cell, rivals: list[Cell]) -> list[Cell]:
    return [cell for cell in rivals if cell is not leader and sign_test(*leader.paired(cell))[2] >= SIGNIFICANT]


def _listed(names: list[str]) -> str:
    return "; ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)


def _study_plots(comparison: Comparison) -> list[Plot]:
    """For a grid of options: the first option along the axis, and a line for each setting of the rest."""
    cells = [cell for cell in comparison.cells if cell.options]
    if not cells:
        return []
    axis = next(iter(cells[0].options))
    lines: dict[str, list[Cell]] = defaultdict(list)
    varied = {name for name in ("model", "queries", "epsilon") if len({getattr(cell, name) for cell in cells}) > 1}
    attacks = {cell.attack.split(" (")[0] for cell in cells}
    for cell in cells:
        parts = [cell.attack.split(" (")[0]] * (len(attacks) > 1) + [
            f"{name} = {getattr(cell, name)}" for name in sorted(varied)
        ]
        lines[", ".join(parts + [f"{name} = {value}" for name, value in cell.options.items() if name != axis])].append(
            cell
        )
    quantities: dict[str, tuple[str, Callable[[Cell], float]]] = {
        "distance": (f"Median {wording.NORM_NAMES[comparison.norm]}", lambda cell: cell.median),
        "l0": ("Median L0 (pixels changed)", lambda cell: cell.figure("median_l0")),
        "success": ("Success rate (%)", lambda cell: cell.success_rate),
        "pp": ("PP (%)", lambda cell: cell.figure("pp")),
    }
    plots = []
    for name, (title, quantity) in quantities.items():
        plots.append(Plot(f"study-{name}", f"{title} against {axis}."))
        with drawing(plots[-1], axis, title, len(lines)) as axes:
            numeric = all(isinstance(cell.options[axis], (int, float)) for cell in cells)
            for position, (label, members) in enumerate(lines.items()):
                settings = [cell.options[axis] if numeric else str(cell.options[axis]) for cell in members]
                axes.plot(settings, list(map(quantity, members)), marker="o", label=label, **line_style(position))  # type: ignore[arg-type]
    return plots
