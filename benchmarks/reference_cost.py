"""The short reference's share of a command's CPU time: python benchmarks/reference_cost.py demo

The arguments are those of `robusteval`. The share is of the rest of the same run, start-up included.
"""

from __future__ import annotations

import sys
import tempfile
import time
from typing import Any

from robusteval.cli import main
from robusteval.harness import evaluation

if __name__ == "__main__":
    search, seconds = evaluation.short_references, []

    def timed(*arguments: Any) -> Any:
        began = time.process_time()
        found = search(*arguments)
        seconds.append(time.process_time() - began)
        return found

    evaluation.short_references = timed
    with tempfile.TemporaryDirectory() as folder:
        main([*sys.argv[1:], "--out", f"{folder}/run"])
    rest = time.process_time() - sum(seconds)
    print(f"\nThe reference adds {sum(seconds):.1f} s to {rest:.1f} s: {100 * sum(seconds) / rest:.0f} %.")
