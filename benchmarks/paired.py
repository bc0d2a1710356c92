"""Attacks on one case, with each image's figure kept: python benchmarks/paired.py ATTACK... --case NAME

Figures are added to `benchmarks/results/CASE.csv` as they come, and images that are there already are passed over.
Time is one thread's CPU time. `benchmarks/paired_table.py` turns the files into ratios. Besides the registered
attacks there are `white-box`, and `white-box-8-bit`, which goes on from it to a confirmed 8-bit image.
"""

from __future__ import annotations

import argparse
import csv
import time
from pathlib import Path

import numpy as np
import torch
import yaml
from cases import Case, case_parser, load_case
from eight_bit_floor import eight_bit_example
from torch import Tensor

import robusteval
from robusteval.attacks import make_attack
from robusteval.core.pixels import lengths, unattacked_share
from robusteval.whitebox import WHITE_BOX

RESULTS = Path(__file__).parent / "results"
COLUMNS = ("attack", "queries", "image", "distance", "pp", "seconds")


def read_rows(path: Path) -> list[dict[str, str]]:
    if not path.is_file():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def add_row(path: Path, row: tuple) -> None:
    path.parent.mkdir(exist_ok=True)
    rows = [row] if path.is_file() else [COLUMNS, row]
    with path.open("a", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def random_targets(case: Case) -> list[int]:
    """Drawn from the classes in which the model recognises a pool image, so that every search has a start."""
    images, labels = case.pool
    with torch.no_grad():
        known = labels[torch.cat([case.model(some).argmax(1) for some in images.split(8)]) == labels].unique()
    draws = zip(case.indices, case.labels, strict=True)
    return [int(np.random.default_rng(index).choice(known[known != label].numpy())) for index, label in draws]


def measured(name: str, case: Case, rows: list[int], options: argparse.Namespace) -> dict[str, tuple[Tensor, Tensor]]:
    """Distances and PP, by the attack's name in the file."""
    images, labels = case.images[rows], case.labels[rows]
    if name == WHITE_BOX:
        floats = robusteval.run_reference(case.model, images, labels, options.norm, **options.options)
        examples = [
            eight_bit_example(case.model, *parts) for parts in zip(images, labels, floats.adversarial, strict=True)
        ]
        changes = torch.stack(examples) - images
        rounded = lengths(changes, "l2"), unattacked_share(changes)
        return {name: (floats.distance, floats.pp), f"{name}-8-bit": rounded}
    result = robusteval.run_attack(
        (lambda shown: case.model(shown).argmax(1)) if options.bare else case.model,
        images,
        labels,
        make_attack(name, **options.options),
        options.queries,
        options.norm,
        targets=[options.targets[row] for row in rows] if options.targeted else None,
        pool=[part[: options.pool] for part in case.pool],
        quantize="auto" if options.norm == "l2" else "off",
        indices=[case.indices[row] for row in rows],
        accelerate="on",
    )
    if any(note.code == "guide-is-model" for note in result.notes):
        raise SystemExit("The guide is the model itself, which no benchmark counts. Name another in --options.")
    return {options.label or name: (result.distance, result.pp)}


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("attacks", nargs="+")
    parser.add_argument("--options", type=yaml.safe_load, default={}, help="the attack's options, in YAML")
    parser.add_argument("--label", help="the attack's name in the file")
    parser.add_argument("--targeted", action="store_true")
    parser.add_argument("--norm", default="l2", choices=["l2", "linf"], help="L∞ is measured on floats")
    parser.add_argument("--together", type=int, default=1, help="images in a batch, which share its time")
    parser.add_argument("--pool", type=int, help="use only so many of the pool's images")
    parser.add_argument("--bare", action="store_true", help="give the model as a function that returns labels")
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    case = load_case(options.case, options.images)
    path = options.out / f"{options.case}{'-targeted' * options.targeted}{'-linf' * (options.norm == 'linf')}.csv"
    options.targets = random_targets(case) if options.targeted else None
    for name in options.attacks:
        queries = "0" if name == WHITE_BOX else str(options.queries)
        done = {
            row["image"]
            for row in read_rows(path)
            if (row["attack"], row["queries"]) == (options.label or name, queries)
        }
        todo = [row for row, index in enumerate(case.indices) if str(index) not in done]
        for first in range(0, len(todo), options.together):
            rows, began = todo[first : first + options.together], time.process_time()
            figures = measured(name, case, rows, options)
            seconds = (time.process_time() - began) / len(rows)
            for label, (distances, pp) in figures.items():
                for at, row in enumerate(rows):
                    line = (
                        label,
                        queries,
                        case.indices[row],
                        f"{distances[at]:.5g}",
                        f"{pp[at]:.2f}",
                        f"{seconds:.1f}",
                    )
                    add_row(path, line)
                    print(*line, flush=True)


if __name__ == "__main__":
    main()
