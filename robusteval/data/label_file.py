"""A CSV of file names and labels, as spreadsheets save it."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path

from robusteval.data.pictures import EXTENSIONS
from robusteval.errors import InputError
from robusteval.textfiles import read_text

MAX_CSV_BYTES = 2**29
FILE_COLUMNS = ("file", "filename", "filepath", "path", "image", "imagename", "imagepath", "imageid", "name", "id")
LABEL_COLUMNS = ("label", "labels", "class", "classname", "classid", "category", "wnid", "target")
HEADER_ROWS = 30

Row = tuple[int, list[str]]


def read_labels(path: Path) -> list[tuple[int, str, str]]:
    """(line, file name, label) for every row that is not blank."""
    text = read_text(path, MAX_CSV_BYTES)
    tables = [_rows(text, delimiter, path) for delimiter in ",;\t|"]
    for locate in (_by_header, _without_header):
        for rows in tables:
            if layout := locate(rows):
                first, file_column, label_column = layout
                header = rows[first - 1][1] if first else None
                return [_entry(row, file_column, label_column, path) for row in rows[first:] if row[1] != header]
    raise InputError(f"{path} has no header with a file and a label column. Begin it with the line: file,label")


def _rows(text: str, delimiter: str, path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, cells) for row in reader if any(cells := [cell.strip() for cell in row])]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from error


def _by_header(rows: list[Row]) -> tuple[int, int, int] | None:
    for position, (_, cells) in enumerate(rows[:HEADER_ROWS]):
        titles = [re.sub(r"[\W_]", "", cell).lower() for cell in cells]
        files, labels = (
            [titles.index(name) for name in names if name in titles] for names in (FILE_COLUMNS, LABEL_COLUMNS)
        )
        if files and labels:
            return position + 1, files[0], labels[0]
    return None


def _without_header(rows: list[Row]) -> tuple[int, int, int] | None:
    return (0, 0, 1) if rows and len(rows[0][1]) == 2 and Path(rows[0][1][0]).suffix.lower() in EXTENSIONS else None


def _entry(row: Row, file_column: int, label_column: int, path: Path) -> tuple[int, str, str]:
    line, cells = row
    if len(cells) <= max(file_column, label_column) or not (cells[file_column] and cells[label_column]):
        raise InputError(f"{path}, line {line}: the file name or the label is missing. Fill it in or remove the row.")
    return line, cells[file_column], cells[label_column]
