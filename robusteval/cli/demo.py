"""`robusteval demo`."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path
from typing import Any

from robusteval.cli import terminal
from robusteval.cli.lightning import Command, as_arguments, run_test
from robusteval.report import tables
from robusteval.report.comparison import Cell, Comparison
from robusteval.report.comparison_report import write_comparison
from robusteval.report.pages import COMPARISON_PAGES, RUN_PAGES
from robusteval.runs.outputs import Output
from robusteval.runs.resume import check_writable

PAPER_ATTACK = "lp-efficient"
OWN_ATTACK = "sparse-drift"
EPSILON = 1.5


def demo_command(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "robusteval demo",
        description=f"Attack a bundled digit classifier with {OWN_ATTACK}, and with the paper's attack.",
    )
    parser.add_argument("--out", type=Path, default=Path("runs/demo"), help="the run folder, to write or to resume")
    parser.add_argument("--images", type=int, default=100, help="how many digits to attack, up to 300")
    parser.add_argument("--queries", type=int, default=2000, help="the budget per digit")
    options = parser.parse_args(arguments)
    Output(options.out / "comparison", "comparison").check(*COMPARISON_PAGES)
    check_writable(Output(options.out / PAPER_ATTACK, "run"), RUN_PAGES)
    cells = []
    for attack, folder in ((OWN_ATTACK, options.out), (PAPER_ATTACK, options.out / PAPER_ATTACK)):
        config: dict[str, Any] = {
            "model": {"source": "demo", "attack": attack, "queries": options.queries, "epsilon": EPSILON},
            "data": {"source": "demo", "count": options.images, "batch_size": 25},
            "trainer": {"accelerator": "cpu"},
            "out": str(folder),
        }
        if run := run_test(Command("test", as_arguments(config)), shlex.join(["robusteval", "demo", *arguments])):
            cells.append(Cell.of(run.manifest.model_name, attack, run, options.queries, EPSILON, {}))
    comparison = Comparison("The demo", cells)
    page = write_comparison(comparison, options.out / "comparison")
    terminal.print_run(comparison.runs[0])
    print(f"\nBeside the paper's attack, on the same digits:\n\n{tables.as_text(comparison)}")
    print(f"\nComparison: {page}\nReport: {options.out / 'report.html'}")
    return 0
