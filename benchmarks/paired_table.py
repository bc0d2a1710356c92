"""Paired ratios from the files of `paired.py`: python benchmarks/paired_table.py CASE... --against ATTACK QUERIES"""

from __future__ import annotations

import argparse
from collections import defaultdict
from pathlib import Path
from statistics import fmean, geometric_mean

from paired import RESULTS, read_rows
from tabulate import tabulate

from robusteval.report.wording import number


def table(path: Path, against: tuple[str, str]) -> str:
    """Each ratio is over the images that both attacks have."""
    groups: dict[tuple[str, str], dict[str, dict[str, str]]] = defaultdict(dict)
    for row in read_rows(path):
        groups[row["attack"], row["queries"]][row["image"]] = row
    lines = []
    for (attack, queries), rows in groups.items():
        line = {"Attack": attack, "Queries": f"{int(queries):,}", "Images": len(rows)}
        line["Distance"] = number(geometric_mean(float(row["distance"]) for row in rows.values()))
        line["PP %"] = f"{fmean(float(row['pp']) for row in rows.values()):.1f}"
        if pairs := [(row, groups[against][image]) for image, row in rows.items() if image in groups.get(against, ())]:
            ratios = [float(own["distance"]) / float(other["distance"]) for own, other in pairs]
            own_time, other_time = (sum(float(row["seconds"]) for row in side) for side in zip(*pairs, strict=True))
            line |= {"Ratio": f"{geometric_mean(ratios):.3f}", "Farther": sum(ratio > 1 for ratio in ratios)}
            line["Time ratio"] = f"{own_time / max(other_time, 1e-9):.3f}"
        lines.append(line)
    return tabulate(lines, "keys", "github", disable_numparse=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help="names of files in the folder, without .csv")
    parser.add_argument("--against", nargs=2, required=True, metavar=("ATTACK", "QUERIES"))
    parser.add_argument("--folder", type=Path, default=RESULTS)
    options = parser.parse_args()
    for case in options.cases:
        print(f"{case}\n{table(options.folder / f'{case}.csv', tuple(options.against))}\n")


if __name__ == "__main__":
    main()
