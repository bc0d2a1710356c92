"""Every attack on one case, at one budget and rounding: median L2, success rate, PP and queries per second.

The runs go to `runs/all-attacks/CASE` and resume. Speed is counted in one thread's CPU time, so other work on the
machine disturbs it little.
"""

from __future__ import annotations

import math
import shlex
import time
from pathlib import Path
from typing import Any

import torch
from cases import CONFIGS, case_parser
from pytorch_lightning import Callback, LightningModule, Trainer
from tabulate import tabulate

from robusteval.attacks.registry import ATTACKS
from robusteval.cli.configs import merged, read_config
from robusteval.cli.lightning import Command, as_arguments, run_test
from robusteval.cli.process import keep_freed_memory
from robusteval.metrics import median, success_rate, within_epsilon
from robusteval.runs.files import csv_text, json_safe, read_json, write_atomically, write_json
from robusteval.runs.folder import Run, load_run
from robusteval.verdict.records import column
from robusteval.verdict.statistics import UNKNOWN, median_interval, rate_interval
from robusteval.whitebox.reference import WHITE_BOX

SPEED_FILE = "speed.json"
ORDER = (*ATTACKS, WHITE_BOX)


class Stopwatch(Callback):
    """Adds each batch's queries and CPU time to a file, so that a resumed run keeps its count."""

    def __init__(self, path: Path) -> None:
        self._path, self._began = path, 0.0

    def on_test_batch_start(self, *args: Any, **kwargs: Any) -> None:
        self._began = time.process_time()

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        if queries := sum(record.queries for record in outputs["records"]):
            before = read_json(self._path) if self._path.is_file() else {"queries": 0, "seconds": 0.0}
            seconds = time.process_time() - self._began
            write_json(self._path, {"queries": before["queries"] + queries, "seconds": before["seconds"] + seconds})


def row_of(run: Run) -> dict[str, Any]:
    """In L2, whichever norm the attack works in."""
    settings, l2 = run.settings, column(run.records, "l2")
    speed = read_json(run.path / SPEED_FILE) if (run.path / SPEED_FILE).is_file() else None
    low, high = UNKNOWN if settings.fixed_epsilon else median_interval(l2)
    fewest, most = rate_interval(int(within_epsilon(l2, settings.epsilon).sum()), len(l2))
    return {
        "model": run.manifest.model_name,
        "attack": settings.attack,
        "queries": settings.queries,
        "attacked": len(l2),
        "median": math.nan if settings.fixed_epsilon else float(median(l2)),
        "median_low": low,
        "median_high": high,
        "success_rate": float(success_rate(l2, settings.epsilon)),
        "success_low": fewest,
        "success_high": most,
        "pp": run.summary["pp"],
        "queries_per_second": speed["queries"] / speed["seconds"] if speed else math.nan,
    }


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("--attacks", nargs="*", default=ORDER, choices=ORDER, help="the table also shows earlier ones")
    parser.add_argument("--out", type=Path, default=Path("runs/all-attacks"))
    options = parser.parse_args()
    keep_freed_memory()
    torch.set_num_threads(1)
    config, folder = read_config(CONFIGS / f"{options.case}.yaml"), options.out / options.case
    for attack in options.attacks:
        own = {"model": {"attack": attack, "queries": options.queries}, "out": str(folder / attack)}
        count = {"data": {"count": options.images}} if options.images else {}
        command = Command("test", as_arguments(merged(config, own, count)))
        command.trainer.callbacks.append(Stopwatch(command.out / SPEED_FILE))
        run_test(command, shlex.join(["robusteval", "test", "--config", str(command.out / "config.yaml")]))
    runs = [load_run(folder / attack) for attack in ORDER if (folder / attack / "run.json").is_file()]
    if rows := [row_of(run) for run in runs if run.complete]:
        write_atomically(folder / "table.csv", csv_text(list(rows[0]), (json_safe(list(row.values())) for row in rows)))
        print(tabulate(rows, "keys", floatfmt=".4g"))


if __name__ == "__main__":
    main()
