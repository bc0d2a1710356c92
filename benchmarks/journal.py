"""The journal's share of an attack's CPU time. It is timed within one run, since two runs differ by more than that."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from cases import case_parser, load_case

from robusteval.engine import batch as placing
from robusteval.engine.oracle import Oracle
from robusteval.engine.replay import Question
from robusteval.engine.run import attack_batch, checked_call
from robusteval.runs.journal import FileJournal


class Stopwatch:
    seconds = 0.0

    def on(self, owner: object, name: str) -> Any:
        method: Callable[..., Any] = getattr(owner, name)

        def timed(*arguments: Any, **options: Any) -> Any:
            began = time.process_time()
            try:
                return method(*arguments, **options)
            finally:
                self.seconds += time.process_time() - began

        return mock.patch.object(owner, name, timed)


def main() -> None:
    options = case_parser(__doc__).parse_args()
    case, asking, model = load_case(options.case, options.images), Stopwatch(), Stopwatch()
    call = {"images": case.images, "labels": case.labels, "targets": None, "accelerate": "on"}
    batch, settings = checked_call(call | {"attack": "sparse-drift", "queries": options.queries})
    with (
        tempfile.TemporaryDirectory() as folder,
        asking.on(Question, "__init__"),
        asking.on(Question, "__call__"),
        asking.on(placing, "clean_predictions"),
        model.on(Oracle, "labels"),
    ):
        journal, began = FileJournal(Path(folder)), time.process_time()
        rows = int(attack_batch(case.model, batch, settings, case.pool, None, journal).queries.sum())
        seconds = time.process_time() - began
        journal.close()
        size = sum(path.stat().st_size for path in Path(folder).rglob("*.bin"))
    share = 100 * (asking.seconds - model.seconds) / seconds
    print(f"{rows:,} queries in {seconds:.1f} CPU-seconds. The journal took {share:.2f} % and {size / 1e6:.1f} MB.")


if __name__ == "__main__":
    main()
