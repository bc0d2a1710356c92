"""The recount of a run's tables from its records."""

from __future__ import annotations

import contextlib
import csv
import io
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from robusteval.core.textfiles import TextFile
from robusteval.errors import InputError
from robusteval.runs.files import read_json
from robusteval.runs.folder import COLUMNS, Run, records_csv
from robusteval.runs.outputs import Output
from robusteval.verdict.records import curves

MAX_RECORDS_BYTES = 2**32
_LAST_COLUMNS = {1: "digest", 2: "unaided_distance"}
_SINCE_FORMAT_3 = ("median_closest_distance", "median_best_known")


def table_faults(run: Run) -> Iterator[str]:
    if missing := [name for name in ("summary.json", "records.csv", "curves.npz") if not (run.path / name).is_file()]:
        yield f"{' and '.join(missing)} missing. Run the same command again."
        return
    stored = read_json(run.path / "summary.json")
    version = stored.get("format_version")
    for key, value in run.summary.items():
        is_newer = key not in stored and version in (1, 2) and key in _SINCE_FORMAT_3
        if not is_newer and (key not in stored or not same_number(stored[key], value)):
            yield f"summary.json has {key} = {stored.get(key)}, but the recount gives {value:.6g}."
    if fault := _records_fault(run, version=version):
        yield f"records.csv differs from the recount: {fault}. `robusteval report` writes the file again."
    try:
        with np.load(run.path / "curves.npz") as arrays:
            same = np.array_equal(arrays["distances"], curves(run.records).numpy())
    except Exception:  # A damaged archive raises any of half a dozen kinds.
        same = False
    if not same:
        yield "curves.npz differs from the recorded curves."


def is_annotated(run: Run) -> bool:
    """Its records.csv holds, and someone has added columns to it."""
    with contextlib.suppress(InputError, csv.Error):
        return bool(set(_saved_rows(run)[0]) - {*COLUMNS, ""}) and not _records_fault(run, version=1)
    return False


def restore_records(run: Run) -> None:
    if run.complete and not is_annotated(run):
        Output(run.path, "run").restore("records.csv", records_csv(run.records))


def _saved_rows(run: Run) -> tuple[list[str], list[dict[str, str]]]:
    """The header and the rows, however a spreadsheet has saved them."""
    lines = list(TextFile(run.path / "records.csv", MAX_RECORDS_BYTES).lines())
    lines = lines[1:] if lines and lines[0].startswith("sep=") else lines
    delimiter = max(",;\t", key="".join(lines[:1]).count)
    header, *rows = [row for row in csv.reader(lines, delimiter=delimiter) if "".join(row).strip()] or [[]]
    header = [title.strip().lower() for title in header]
    return header, [dict(zip(header, row, strict=False)) for row in rows]


def _records_fault(run: Run, *, version: Any) -> str | None:
    try:
        header, rows = _saved_rows(run)
    except (InputError, csv.Error) as error:
        return f"it cannot be read ({error})"
    needed = COLUMNS[: COLUMNS.index(_LAST_COLUMNS[version]) + 1] if version in (1, 2) else COLUMNS
    if missing := [name for name in needed if name not in header]:
        return f"it lacks the column{'s' * (len(missing) > 1)} {', '.join(missing)}"
    if len(rows) != len(run.records):
        return f"it has {len(rows)} rows for {len(run.records)} images"
    by_index = {_number(row.get("index", "")): row for row in rows}
    recount = csv.DictReader(io.StringIO(records_csv(run.records).encode(errors="backslashreplace").decode(), ""))
    for record, expected in zip(run.records, recount, strict=True):
        if (row := by_index.get(record.index)) is None:
            return f"it has no row for image {record.index}"
        for name in COLUMNS:
            saved = row.get(name, "")
            if name in header and not _same_cell(saved, expected[name], getattr(record, name)):
                is_rounded = math.isclose(_number(saved), _number(expected[name]), rel_tol=1e-3)
                cause = ", as if a spreadsheet had rounded or reformatted it" * is_rounded
                return f"`{name}` of image {record.index} is '{saved[:60]}' and should be '{expected[name]}'{cause}"
    return None


def _same_cell(saved: str, expected: str, value: object) -> bool:
    if isinstance(value, str):  # A spreadsheet may drop the apostrophe that kept it from being a formula.
        return saved in (re.sub(r"\r+\n?", "\n", text) for text in (expected, value))
    # Spreadsheets keep 15 digits.
    return saved.strip().lower() == expected.lower() or math.isclose(_number(saved), _number(expected), rel_tol=1e-12)


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def same_number(recorded: Any, value: float) -> bool:
    try:
        number = math.nan if recorded is None else float(recorded)
    except (TypeError, ValueError):
        return False
    return math.isclose(number, value, rel_tol=1e-5, abs_tol=1e-6) or (math.isnan(number) and math.isnan(value))
