"""`robusteval report`, `verify` and `export`: the commands that read a run folder."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from robusteval.cli import terminal
from robusteval.errors import InputError
from robusteval.report import write_report
from robusteval.report.comparison_report import LAYOUT_FILE, load_comparison, write_comparison
from robusteval.report.pages import RUN_PAGES
from robusteval.runs.export import KINDS, export_run
from robusteval.runs.folder import load_run
from robusteval.runs.outputs import Output
from robusteval.runs.stored_model import check_attacked, stored_model
from robusteval.runs.survival import measure_survival
from robusteval.runs.verify import faults_of
from robusteval.runs.verify_tables import restore_records
from robusteval.verdict.words import counted

SHOWN_FAULTS = 30


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", help="the model's source, if it is a URL, has moved, or the run was made in Python")
    parser.add_argument("--weights", help="the weights file, likewise")


def say_rechecked(folder: Path, rows: int) -> None:
    if rows:
        text = f"the model still answers as it did for {folder}. That took {rows} rows, which count as no queries."
        print(f"robusteval: {text}", file=sys.stderr)


def report_command(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "robusteval report", description="Write report.html again, also for an unfinished run."
    )
    parser.add_argument("run", type=Path, help="a run folder, or a comparison's folder")
    parser.add_argument(
        "--jpeg_survival", action="store_true", help="ask the model which examples survive JPEG: two rows each"
    )
    add_model_flags(parser)
    options = parser.parse_args(arguments)
    folder = options.run
    if (options.model or options.weights) and not options.jpeg_survival:
        raise InputError("Only --jpeg_survival asks the model. Add it, or leave --model and --weights out.")
    if (folder / "run.json").is_file():
        Output(folder, "run").check(*RUN_PAGES)
    if options.jpeg_survival:
        run = load_run(folder)
        model = stored_model(run, options.model, options.weights)
        say_rechecked(folder, check_attacked(run, model, named=bool(options.model or options.weights)))
        measure_survival(run, model)
    if (folder / LAYOUT_FILE).is_file():
        page = write_comparison(load_comparison(folder), folder)
    else:
        run = load_run(folder)
        restore_records(run)
        page = write_report(run)
        terminal.print_run(run)
    print(f"\nReport: {page}")
    return 0


def export_command(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "robusteval export",
        description="Write a run's confirmed examples as PNG files, in a folder for each true class. "
        "torchvision's ImageFolder and `robusteval fit` open the result.",
    )
    parser.add_argument("run", type=Path, help="a run folder")
    parser.add_argument("--out", type=Path, required=True, help="the folder to write")
    parser.add_argument("--kind", choices=KINDS, default=KINDS[0], help="which of an image's examples to take")
    options = parser.parse_args(arguments)
    files = export_run(options.run.expanduser(), options.out, options.kind)
    classes = len({file.parent for file in files})
    print(f"Wrote {counted(len(files), 'example')} of {counted(classes, 'class')} into {options.out}.")
    return 0


def verify_command(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "robusteval verify",
        description="Ask the model about every saved image again and recount every figure. Exits with 1 on a mismatch. "
        "It imports the model class that the folder names.",
    )
    parser.add_argument("run", type=Path, help="a run folder, or a folder of them, such as a comparison's")
    add_model_flags(parser)
    options = parser.parse_args(arguments)
    given = {key: value for key, value in (("source", options.model), ("weights", options.weights)) if value}
    folders = sorted(manifest.parent for manifest in options.run.rglob("run.json")) or [options.run]
    if given and options.run in folders:  # Runs further down may be of other models.
        folders = [options.run]
    return max([_verify(folder, given) for folder in folders])


def _verify(folder: Path, given: dict[str, Any]) -> int:
    run = load_run(folder)
    faults = faults_of(run, stored_model(run, **given) if given else None)
    for fault in faults[:SHOWN_FAULTS]:
        print(fault, file=sys.stderr)
    if faults:
        print(f"{folder} does not hold: {len(faults)} mismatch{'es' * (len(faults) > 1)}.", file=sys.stderr)
        return 1
    print(f"Verified {folder}: all {run.summary['found']} examples fool the model, and every figure holds.")
    return 0
