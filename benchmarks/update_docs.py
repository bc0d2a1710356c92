"""Fill the docs' tables from comparisons: python benchmarks/update_docs.py [runs]

A table stands between `<!-- EXPERIMENT/CASE ... -->` and `<!-- end -->`. It is made anew if all those folders hold a
comparison, and otherwise stays as it is, so tables can be measured one at a time. `EXPERIMENT-seed1/CASE` repeats
`EXPERIMENT/CASE` with another seed, and shares its rows.
"""

from __future__ import annotations

import csv
import re
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import yaml
from tabulate import tabulate

from robusteval.report.wording import number
from robusteval.whitebox.reference import WHITE_BOX

ROOT = Path(__file__).parent.parent
PAPER = yaml.safe_load((ROOT / "benchmarks" / "paper_figures.yaml").read_text(encoding="utf-8"))
BLOCK = re.compile(r"(<!-- (?!end)(\S+/.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
OPTIONS = re.compile(r"dense_share=(.+), entries_per_trial=(\d+)")
SEED = re.compile(r"-seed\d+")
CASE_WORDS = {
    "mnist": "MNIST",
    "cifar10": "CIFAR-10",
    "imagenet": "ImageNet",
    "photos": "Photographs",
    "untuned": "The demo's model",
    "defended": "Defended",
    "resnet50": "ResNet-50",
    "vgg16": "VGG-16",
    "vit": "ViT",
    "128": "128 pixels",
    "bn": "batch norm",
    "linf": "L∞",
    "rounded": "rounded queries",
}
"""For each part of a case's name. Other parts, such as `targeted`, are words already."""
CAPTIONS = {"Case": "", "Images": " images", "Queries": " queries"}
"""In the paper's tables, these columns go above the table where all rows agree."""

Row = dict[str, str]


def read_cells(folder: Path) -> list[Row]:
    if not (folder / "table.csv").is_file():
        return []
    with (folder / "table.csv").open(encoding="utf-8", newline="") as file:
        return [cell for cell in csv.DictReader(file) if cell["attack"] != "best per image"]


def case_in_words(folder: str) -> str:
    parts = SEED.sub("", folder).rpartition("/")[2].split("-")
    return ", ".join(CASE_WORDS.get(part, part) for part in parts).replace("Defended,", "Defended")


def figures(seeds: list[Row]) -> Row:
    """Each figure's range over the seeds, and an interval that covers all of theirs."""

    def values(key: str) -> list[float]:
        return [float(cell[key]) for cell in seeds if cell.get(key)]

    def spread(key: str, shown: Callable[[float], str]) -> str:
        found = values(key)
        return "–".join(dict.fromkeys(map(shown, (min(found), max(found))))) if found else "–"

    def with_interval(key: str, stem: str, shown: Callable[[float], str]) -> str:
        lows, highs = values(f"{stem}_low"), values(f"{stem}_high")
        return spread(key, shown) + (f" ({shown(min(lows))} to {shown(max(highs))})" if lows and highs else "")

    from_curve = any(cell.get("from_curve") == "True" for cell in seeds)
    return {
        "Images": seeds[0]["attacked"],
        "Seeds": str(len(seeds)),
        "Median (95 %)": with_interval("median", "median", number) + "†" * from_curve,
        "Success % (95 %)": with_interval("success_rate", "success", "{:.0f}".format),
        "PP %": spread("pp", "{:.1f}".format),
        "Queries/s": spread("queries_per_second", "{:,.0f}".format),
    }


def budget(cell: Row, *, with_epsilon: bool) -> str:
    queries = "–" if cell["attack"] == WHITE_BOX else f"{int(cell['queries']):,}"
    return f"{queries}, ε {float(cell['epsilon']):g}" if with_epsilon else queries


def beside_the_paper(folder: str, cells: list[Row]) -> list[Row]:
    rows = []
    for heading, attacks in PAPER[folder].items():
        queries, _, epsilon = str(heading).partition(", ε ")
        fitting = [
            cell
            for cell in cells
            if cell["queries"] == queries and (not epsilon or float(cell["epsilon"]) == float(epsilon))
        ]
        for attack, printed in attacks.items():
            if cell := next((cell for cell in fitting if cell["attack"] == attack), None):
                theirs = " / ".join("–" if value is None else f"{value:g}" for value in printed)
                what = {"Case": case_in_words(folder), "Attack": attack}
                what["Queries"] = budget(cell, with_epsilon=bool(epsilon))
                rows.append(what | figures([cell]) | {"The paper": theirs})
    return rows


def parameter_study(cells: list[Row]) -> list[Row]:
    """Median / PP, with the dense stage's queries down and the entries per trial across."""
    rows: dict[str, Row] = {}
    for cell in cells:
        ((share, entries),) = OPTIONS.findall(cell["attack"])
        row = rows.setdefault(share, {"Dense queries": f"{float(share) * int(cell['queries']):.0f}"})
        row[f"P = {entries}"] = f"{number(float(cell['median']))} / {float(cell['pp']):.0f}"
    return list(rows.values())


def plain(cells_by_folder: dict[str, list[Row]]) -> list[Row]:
    groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for folder, cells in cells_by_folder.items():
        several_models, several_epsilons = (len({cell.get(key) for cell in cells}) > 1 for key in ("model", "epsilon"))
        for cell in cells:
            case = case_in_words(folder) + f": {cell['model']}" * several_models
            queries = budget(cell, with_epsilon=several_epsilons)
            groups[case, cell["attack"], queries, SEED.sub("", folder), cell["queries"], cell["attacked"]].append(cell)
    rows = [
        {"Case": case, "Attack": attack, "Queries": queries} | figures(seeds)
        for (case, attack, queries, *_), seeds in groups.items()
    ]
    return list({tuple(row.values()): row for row in rows}.values())  # The white-box row stands under every budget.


def table(cells: dict[str, list[Row]]) -> str:
    first = next(iter(cells))
    if first in PAPER:
        rows = beside_the_paper(first, cells[first])
    else:
        rows = parameter_study(cells[first]) if first.startswith("parameter-study") else plain(cells)
    idle = {key for key, usual in (("Seeds", "1"), ("Queries/s", "–")) if all(row.get(key) == usual for row in rows)}
    rows = [{key: text for key, text in row.items() if key not in idle} for row in rows]
    shared = [key for key in CAPTIONS if first in PAPER and len({row[key] for row in rows}) == 1]
    caption = ", ".join(rows[0][key] + CAPTIONS[key] for key in shared) + ":\n\n" * bool(shared)
    rows = [{key: text for key, text in row.items() if key not in shared} for row in rows]
    return caption + tabulate(rows, "keys", "github", disable_numparse=True)


def update(page: Path, runs: Path) -> None:
    def filled(block: re.Match[str]) -> str:
        cells = {name: read_cells(runs / name) for name in block[2].split()}
        missing = [name for name, found in cells.items() if not found]
        if not missing and (text := table(cells)):
            print(f"{page.name}: filled {block[2]}")
            return f"{block[1]}{text}\n{block[3]}"
        if len(missing) < len(cells):
            print(f"{page.name}: kept a table, for lack of {', '.join(missing) or 'its rows'}")
        return block[0]

    before = page.read_text(encoding="utf-8")
    if (after := BLOCK.sub(filled, before)) != before:
        page.write_text(after, encoding="utf-8")


if __name__ == "__main__":
    for page in sorted((ROOT / "docs").glob("*.md")):
        update(page, Path(sys.argv[1] if len(sys.argv) > 1 else "runs"))
