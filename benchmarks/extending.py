"""A run with a quarter of the budget, extended to all of it, beside a run that had it from the start."""

from __future__ import annotations

import contextlib
import io
import math
import statistics
import sys
import tempfile

from cases import CONFIGS, case_parser

from robusteval import load_run
from robusteval.cli import main as robusteval


def distances(folder: str, *command: str) -> list[float]:
    with contextlib.redirect_stdout(io.StringIO()):
        if status := robusteval([*command, f"--out={folder}"]):
            sys.exit(status)
    return [record.l2 for record in load_run(folder).records]


def main() -> None:
    parser = case_parser(__doc__)
    options, flags = parser.parse_known_args()
    test = ["test", f"--config={CONFIGS / options.case}.yaml", "--model.attack=sparse-drift", *flags]
    test += [f"--data.count={options.images}"] if options.images else []
    with tempfile.TemporaryDirectory() as folder:
        short = distances(f"{folder}/short", *test, f"--model.queries={options.queries // 4}")
        extended = distances(f"{folder}/extended", "extend", f"{folder}/short", f"--queries={options.queries}")
        straight = distances(f"{folder}/straight", *test, f"--model.queries={options.queries}")
    for name, found in (("short", short), ("extended", extended), ("straight", straight)):
        middle = statistics.median(found)
        paired = statistics.geometric_mean(a / b for a, b in zip(found, straight, strict=True) if a + b < math.inf)
        print(f"{name:9} median L2 {middle:.3f}: {middle / statistics.median(straight):.3f}, by image {paired:.3f}")
    print(f"Images that got worse: {sum(new > old for new, old in zip(extended, short, strict=True))} of {len(short)}")


if __name__ == "__main__":
    main()
