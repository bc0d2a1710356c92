"""One attack on one case, image by image, for paired comparisons: python benchmarks/paired.py ATTACK --case NAME

Each image's figures are added to `benchmarks/results/CASE.csv` as they come, and images that are there already are
passed over. Time is one thread's CPU time. `benchmarks/paired_table.py` turns the files into ratios.
"""

from __future__ import annotations

import csv
import time
from pathlib import Path

import numpy as np
import torch
import yaml
from cases import Case, case_parser, load_case

import robusteval
from robusteval.attacks import make_attack

RESULTS = Path(__file__).parent / "results"
COLUMNS = ("attack", "queries", "image", "l2", "pp", "seconds")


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


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("attack")
    parser.add_argument("--options", type=yaml.safe_load, default={}, help="the attack's options, in YAML")
    parser.add_argument("--label", help="the attack's name in the file")
    parser.add_argument("--targeted", action="store_true")
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    case, label = load_case(options.case, options.images), options.label or options.attack
    path = options.out / f"{options.case}{'-targeted' * options.targeted}.csv"
    targets = random_targets(case) if options.targeted else [None] * len(case.indices)
    attack = make_attack(options.attack, **options.options)
    for image, true, index, target in zip(case.images, case.labels, case.indices, targets, strict=True):
        key = (label, str(options.queries), str(index))
        if key in {tuple(row.values())[:3] for row in read_rows(path)}:
            continue
        began = time.process_time()
        result = robusteval.run_attack(
            case.model,
            image[None],
            true[None],
            attack,
            options.queries,
            targets=target,
            pool=case.pool,
            indices=[index],
            accelerate="on",
        )
        row = (*key, f"{result.l2.item():.4f}", f"{result.pp.item():.2f}", f"{time.process_time() - began:.1f}")
        add_row(path, row)
        print(*row, flush=True)


if __name__ == "__main__":
    main()
