"""The recount of a run's tables from its records."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from robusteval.records import curves
from robusteval.runs.files import read_json
from robusteval.runs.folder import COLUMNS, Run, records_csv


def table_faults(run: Run) -> Iterator[str]:
    if missing := [name for name in ("summary.json", "records.csv", "curves.npz") if not (run.path / name).is_file()]:
        yield f"{' and '.join(missing)} missing. Run the same command again."
        return
    stored = read_json(run.path / "summary.json")
    for key, value in run.summary.items():
        if key not in stored or not same_number(stored[key], value):
            yield f"summary.json has {key} = {stored.get(key)}, but the recount gives {value:.6g}."
    texts = (run.path / "records.csv").read_bytes(), records_csv(run.records).encode(errors="backslashreplace")
    written, expected = (list(csv.reader(io.StringIO(text.decode(errors="replace"), newline=""))) for text in texts)
    if stored.get("format_version") == 1:
        expected = [row[: COLUMNS.index("digest") + 1] for row in expected]
    if written != expected:
        row = next((at for at, pair in enumerate(zip(written, expected, strict=False)) if pair[0] != pair[1]), None)
        yield f"records.csv differs from the recount {'in its number of rows' if row is None else f'in row {row + 1}'}."
    try:
        with np.load(run.path / "curves.npz") as arrays:
            same = np.array_equal(arrays["distances"], curves(run.records).numpy())
    except Exception:  # A damaged archive raises any of half a dozen kinds.
        same = False
    if not same:
        yield "curves.npz differs from the recorded curves."


def same_number(recorded: Any, value: float) -> bool:
    try:
        number = math.nan if recorded is None else float(recorded)
    except (TypeError, ValueError):
        return False
    return math.isclose(number, value, rel_tol=1e-5, abs_tol=1e-6) or (math.isnan(number) and math.isnan(value))
