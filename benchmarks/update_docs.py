"""Fill the docs' tables from comparisons: python benchmarks/update_docs.py [runs]

A table stands between `<!-- FOLDER ... -->` and `<!-- end -->`. It is made anew if all those folders hold a
comparison, and otherwise stays as it is, so tables can be measured one at a time.
"""

from __future__ import annotations

import csv
import re
import sys
from pathlib import Path

import yaml
from tabulate import tabulate

from robusteval.report.wording import number, span

ROOT = Path(__file__).parent.parent
PAPER = yaml.safe_load((ROOT / "benchmarks" / "paper_figures.yaml").read_text(encoding="utf-8"))
BLOCK = re.compile(r"(<!-- (?!end)(.+?) -->\n).*?(<!-- end -->)", re.DOTALL)

OPTIONS = re.compile(r"dense_share=(.+), entries_per_trial=(\d+)")

Row = dict[str, str]


def read_cells(folder: Path) -> list[Row]:
    if not (folder / "table.csv").is_file():
        return []
    with (folder / "table.csv").open(encoding="utf-8", newline="") as file:
        return [cell for cell in csv.DictReader(file) if cell["attack"] != "best per image"]


def figures(cell: Row) -> dict[str, str]:
    value = {
        key: float(text or "nan") for key, text in cell.items() if key not in ("model", "attack", "norm", "from_curve")
    }
    median = f"{number(value['median'])} ({span((value['median_low'], value['median_high']))})"
    row = {
        "N": cell["attacked"],
        "Median (95 %)": (median if cell["median"] else "–") + "†" * (cell.get("from_curve") == "True"),
        "SR % (95 %)": f"{value['success_rate']:.0f} ({value['success_low']:.0f} to {value['success_high']:.0f})",
        "PP %": f"{value['pp']:.1f}" if cell["pp"] else "–",
    }
    if "queries_per_second" in cell:
        row["Queries/s"] = f"{value['queries_per_second']:,.0f}" if cell["queries_per_second"] else "–"
    return row


def beside_the_paper(name: str, cells: list[Row]) -> list[Row]:
    rows = []
    for budget, attacks in PAPER[name].items():
        for attack, printed in attacks.items():
            headings = [(cell, (cell["queries"], f"{cell['queries']}, ε {float(cell['epsilon']):g}")) for cell in cells]
            cell = next(cell for cell, names in headings if cell["attack"] == attack and str(budget) in names)
            theirs = " / ".join("–" if value is None else f"{value:g}" for value in printed)
            rows.append({"Queries": str(budget), "Attack": attack, **figures(cell), "The paper": theirs})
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
    rows = [
        {"Run": folder, "Model": cell["model"], "Attack": cell["attack"], "Queries": cell["queries"], **figures(cell)}
        for folder, cells in cells_by_folder.items()
        for cell in cells
    ]
    if len(cells_by_folder) > 1 or len({row["Model"] for row in rows}) == 1:
        rows = [{key: text for key, text in row.items() if key != "Model"} for row in rows]
    same = {key for key in ("Run", "Attack", "Queries", "N") if len({row[key] for row in rows}) == 1}
    return [{key: text for key, text in row.items() if key not in same} for row in rows]


def main(runs: Path) -> None:
    def filled(block: re.Match[str]) -> str:
        cells = {name: read_cells(runs / name) for name in block[2].split()}
        if not all(cells.values()):
            return block[0]
        if block[2] in PAPER:
            rows = beside_the_paper(block[2], cells[block[2]])
        else:
            rows = parameter_study(cells[block[2]]) if block[2].startswith("parameter-study") else plain(cells)
        return f"{block[1]}{tabulate(rows, 'keys', 'github', disable_numparse=True)}\n{block[3]}"

    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(BLOCK.sub(filled, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs"))
