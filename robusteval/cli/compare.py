"""`robusteval compare`."""

from __future__ import annotations

import argparse
import itertools
import shlex
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from robusteval.cli import terminal
from robusteval.cli.configs import extended, merged, read_config, slug
from robusteval.cli.grid import Grid, plan_grid
from robusteval.cli.inputs import config_files, inputs_of
from robusteval.cli.lightning import CHECKPOINT, Command, as_arguments, run_fit, run_test
from robusteval.cli.values import typed
from robusteval.core.textfiles import as_written, parse_yaml
from robusteval.errors import InputError, choices
from robusteval.harness.plan import gather
from robusteval.report import tables
from robusteval.report.comparison import Cell, Comparison
from robusteval.report.comparison_report import comparison_headline, write_comparison
from robusteval.report.pages import COMPARISON_PAGES, RUN_PAGES
from robusteval.runs.folder import Run, load_run
from robusteval.runs.outputs import Output
from robusteval.runs.recheck import of_one_model
from robusteval.runs.resume import check_writable


def compare_command(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "robusteval compare",
        description="Run a grid on the same images, or compare finished runs. "
        "Any key of the config can be overridden, as in --model.weights FILE or --queries [1000,4000].",
        allow_abbrev=False,
    )
    parser.add_argument("runs", nargs="*", type=Path, help="finished run folders")
    parser.add_argument("-c", "--config", type=Path, help="the grid; docs/compare.md describes it")
    parser.add_argument("--out", type=Path, help="the folder to write, or to resume")
    parser.add_argument("--case", action="append", help="run only this one of the config's cases")
    parser.add_argument("--images", type=int, help="attack this many images, to scale an experiment down")
    parser.add_argument("--wandb", action="store_true", help="log every run to W&B, in one group")
    own, overrides = _split_overrides(arguments, ("--config", "--out", "--case", "--images", "--wandb", "--help"))
    options = parser.parse_args(own)
    if options.images is not None:
        overrides = merged(overrides, {"data": {"count": options.images}})
    if options.wandb:
        overrides["wandb"] = True
    if (options.config is not None and options.runs) or (options.runs and overrides):
        raise InputError("Give either finished run folders, or a grid with --config and its overrides; not both.")
    if options.runs:
        _check_free(out := options.out or Path("runs/comparison"))
        publish(_of_finished(options.runs), out)
        return 0
    if options.config is None and not overrides:
        raise InputError("Give a grid with --config, or finished run folders. See `robusteval compare --help`.")
    origin = options.config or Path("comparison")
    config = read_config(origin) if options.config else {}
    out = Path(options.out or typed(config.get("out"), str | None, "out") or f"runs/{origin.stem}")
    cases = _cases(config, origin, options.case)
    folders, read = {name: out / slug(name) if name else out for name in cases}, config_files(origin)
    for name, case in cases.items():
        _check_grid(plan_grid(case, origin, overrides), folders[name], read)
    for name, case in cases.items():
        title = as_written(case.get("title") or origin.stem) + (f": {name}" if name else "")
        if comparison := run_grid(case, origin, overrides, folders[name], title):
            publish(comparison, folders[name])
    return 0


def _check_grid(grid: Grid, out: Path, read: list[Path]) -> None:
    """No folder of the grid may replace what any of its runs reads."""
    configs = [*(planned.config for planned in grid.runs), *grid.trainings.values()]
    inputs = list(dict.fromkeys([*read, *(path for config in configs for path in inputs_of(config, out))]))
    _check_free(out, inputs)
    for planned in grid.runs:
        check_writable(Output(out / planned.folder, "run", inputs), RUN_PAGES)
    for model in grid.trainings:
        Output(out / slug(model) / "fit", "fit", inputs).check("config.yaml", CHECKPOINT)


def _check_free(folder: Path, inputs: Iterable[Path] = ()) -> None:
    if (folder / "run.json").exists():
        raise InputError(f"{folder} is a run folder, and its report would be overwritten. Choose another --out.")
    Output(folder, "comparison", inputs).check(*COMPARISON_PAGES)


def _split_overrides(arguments: list[str], own_flags: tuple[str, ...]) -> tuple[list[str], dict[str, Any]]:
    own, overrides, rest = [], [], iter(arguments)
    for argument in rest:
        flag, has_value, text = argument.partition("=")
        if not flag.startswith("--") or flag in own_flags:
            own.append(argument)
            continue
        if not (text := text if has_value else next(rest, "")):
            raise InputError(f"{flag} needs a value.")
        value = parse_yaml(text, flag)
        for key in reversed(flag[2:].split(".")):
            value = {key: value}
        overrides.append(value)
    return own, merged(*overrides)


def _cases(config: dict[str, Any], origin: Path, chosen: list[str] | None) -> dict[str, dict[str, Any]]:
    """Each case is a comparison of its own: the file that it extends, then the shared keys, then its own."""
    shared = {key: value for key, value in config.items() if key != "cases"}
    cases = config.get("cases") or {}
    if not isinstance(cases, dict) or not all(isinstance(case, dict) for case in cases.values()):
        raise InputError(f"{origin}: `cases` must map a name to that case's settings.")
    for name in chosen or ():
        if name not in cases:
            raise InputError(f"{origin} has no case '{name}'. {choices(name, cases) if cases else 'Leave --case out.'}")
    return {str(name): extended(merged(shared, cases[name]), origin) for name in chosen or cases} or {"": shared}


def run_grid(
    config: dict[str, Any], origin: Path, overrides: dict[str, Any], out: Path, title: str
) -> Comparison | None:
    """None on all processes but the first."""
    grid = plan_grid(config, origin, overrides)
    group = {"wandb_group": merged(config, overrides).get("wandb_group") or slug(f"{title}-{out.name}")}
    for model, planned in {run.model: run for run in grid.runs}.items():
        if len(grid.runs) > 1 and config.get("models") and model not in grid.trainings:
            Command("test", as_arguments(planned.config))  # Every model must load before the first is attacked.
    weights = {}
    for model, training in grid.trainings.items():
        print(f"Training {model}", flush=True)
        folder = out / slug(model) / "fit"
        weights[model] = {
            "model": {"weights": str(run_fit(Command("fit", as_arguments(training | group | {"out": str(folder)}))))}
        }
    cells, same_images = [], None
    for position, planned in enumerate(grid.runs, 1):
        folder = out / planned.folder
        own = merged(planned.config, weights.get(planned.model, {}), group, {"out": str(folder)})
        if planned.model != grid.runs[0].model:  # Another model would get other images right.
            own = merged(own, {"data": {"indices": same_images, "only_correct": False, "sample": False}})
        command = Command("test", as_arguments(own))
        if command.trainer.is_global_zero:
            print(f"[{position}/{len(grid.runs)}] {planned.folder}", flush=True)
        run = run_test(command, shlex.join(["robusteval", "test", "--config", str(folder / "config.yaml")]))
        same_images = same_images or gather(list(command.model.records))[0]
        if run:
            model = planned.model if config.get("models") else run.manifest.model_name
            pairs = itertools.product(planned.budgets, planned.epsilons)
            cells += [
                Cell.of(model, planned.attack, run, queries, epsilon, planned.options) for queries, epsilon in pairs
            ]
    return Comparison(title, cells) if cells else None


def _of_finished(folders: list[Path]) -> Comparison:
    runs = [load_run(folder) for folder in dict.fromkeys(folders)]
    models: dict[str, Run] = {}
    keys = []
    for run in runs:
        if not (name := next((name for name, first in models.items() if of_one_model(first, run)), "")):
            name = run.manifest.model_name
            models[name := f"{name} of {run.path}" if name in models else name] = run
        keys.append((name, run.settings.attack, run.settings.queries, run.settings.epsilon))
    repeated = Counter(keys)
    cells = []
    for run, key in zip(runs, keys, strict=True):
        label = run.settings.attack + (f" in {run.path}" if repeated[key] > 1 else "")
        # The white-box reference has no budget, so it stands under each of the others.
        budgets = {run.settings.queries} - {0} or {other.settings.queries for other in runs} - {0} or {0}
        cells += [Cell.of(key[0], label, run, queries, run.settings.epsilon, {}) for queries in sorted(budgets)]
    return Comparison("Comparison", cells)


def publish(comparison: Comparison, folder: Path) -> None:
    _check_free(folder)
    page = write_comparison(comparison, folder)
    print(f"\n{comparison.title}, {len(comparison.runs[0].records)} images\n\n{tables.as_text(comparison)}")
    terminal.paragraph(comparison_headline(comparison) + "\n")
    for pair in comparison.differences():
        print(
            f"{pair.second} / {pair.first} = {pair.ratio:.2f} ({pair.context}): {pair.verdict}, p = {pair.p_value:.2g}"
        )
    if selection := comparison.runs[0].manifest.selection:
        terminal.paragraph(selection)
    terminal.notes(comparison.notes())
    print(f"\nTables: {folder / 'table'}.md, .csv and .tex\nReport: {page}")
