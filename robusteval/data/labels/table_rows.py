"""The ways in which a file may be a table. Rows are streamed, so that memory does not grow with the file."""

from __future__ import annotations

import csv
import functools
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from robusteval.core.textfiles import TextFile
from robusteval.data.labels.choice import SAMPLE_ROWS
from robusteval.data.pictures import EXTENSIONS, has_picture_extension
from robusteval.errors import InputError, import_extra

MAX_TABLE_BYTES = 2**29
MAX_JSON_BYTES = 2**26
"""Lower, because a JSON document is parsed whole."""
MAX_SAMPLE_CELLS = 200_000
TABLE_EXTENSIONS = frozenset({".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".json", ".parquet"})
_SPACED_NAME = re.compile(rf"(\S.*?(?:{'|'.join(map(re.escape, EXTENSIONS))}))\s+(.*)", re.IGNORECASE)

Row = tuple[int, list[str]]
"""The line, and the cells."""
Dialect = Callable[[], Iterator[Row]]


def dialects(path: Path) -> tuple[list[Dialect], bool]:
    """Every reading worth trying, and whether the encoding was a guess."""
    if path.suffix.lower() == ".parquet":
        return [functools.partial(_from_objects, functools.partial(_parquet_objects, path))], False
    file = TextFile(path, MAX_TABLE_BYTES)
    start = "".join(line.strip()[:20] for line in itertools.islice(_content(file), 3))
    found: list[Dialect]
    if re.match(r'\{\s*["}]|\[\s*[\[{]', start):
        found = [functools.partial(_from_objects, functools.partial(_json_objects, file))]
    else:
        found = [*(functools.partial(_delimited, file, mark) for mark in ",;\t|"), functools.partial(_spaced, file)]
    return found, bool(file.legacy_line)


def first_rows(dialect: Dialect) -> list[Row]:
    rows, cells = [], 0
    for row in itertools.islice(dialect(), SAMPLE_ROWS):
        rows.append(row)
        if (cells := cells + len(row[1]) + sum(map(len, row[1])) // 100) > MAX_SAMPLE_CELLS and len(rows) > 2:
            break
    return rows


def _is_remark(line: str) -> bool:
    return line.startswith(("```", "// "))


def _content(file: TextFile) -> Iterator[str]:
    return (line for line in file.lines() if line.strip() and not _is_remark(line))


def _delimited(file: TextFile, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(file.lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and (len(cells) > 1 or not cells[0].startswith(("```", "# "))):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{file.path}, line {reader.line_num}: {error}. Check its quotes.") from error


def _spaced(file: TextFile) -> Iterator[Row]:
    """Caffe's lists. A file's name may hold spaces, and so may a class's."""
    for number, line in enumerate(file.lines(), 1):
        if (line := line.strip()) and not line.startswith(("```", "# ")):
            if named := len(line) < 1000 and _SPACED_NAME.fullmatch(line):
                rest = named[2].split()
                yield number, [named[1], *(rest if any(map(str.isdigit, rest)) else [named[2]])]
            else:
                yield number, line.split()


def _from_objects(objects: Callable[[], Iterator[tuple[int, Any]]]) -> Iterator[Row]:
    first = itertools.islice(objects(), SAMPLE_ROWS)
    keys = list(dict.fromkeys(key for _, item in first if isinstance(item, dict) for key in item))[:SAMPLE_ROWS]
    if keys:
        yield 0, keys
    for line, item in objects():
        values = map(item.get, keys) if isinstance(item, dict) else item if isinstance(item, list) else [item]
        yield line, [_as_cell(value) for value in values]


def _as_cell(value: Any) -> str:
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    return "" if value is None else str(value).strip()


def _json_objects(file: TextFile) -> Iterator[tuple[int, Any]]:
    """One object on each line, or one document: a list of them, or a mapping from pictures to labels."""
    first = [line.strip() for line in itertools.islice(_content(file), 2)]
    is_lines = file.path.suffix.lower() in (".jsonl", ".ndjson") and not first[0].startswith("[")
    if is_lines or (len(first) == 2 and first[0].endswith("}") and first[1].startswith("{")):
        for number, line in enumerate(file.lines(), 1):
            if line.strip() and not _is_remark(line):
                yield number, _parsed(line, f"{file.path}, line {number}")
        return
    if file.size > MAX_JSON_BYTES:
        raise InputError(f"{file.path} is over the limit of {MAX_JSON_BYTES // 2**20} MB. Save it as JSONL or CSV.")
    content = _parsed(file.text(), file.path)
    yield from enumerate(_rows_of(content) if isinstance(content, dict) else content, 1)


def _rows_of(mapping: dict[str, Any]) -> Iterable[Any]:
    """Its keys may be pictures, classes or the titles of columns."""
    values = list(mapping.values())
    if values and all(isinstance(value, dict) for value in values):
        if not all(map(str.isdigit, values[0])):
            return ({"key": key} | value for key, value in mapping.items())
        return ({title: column.get(row) for title, column in mapping.items()} for row in values[0])  # From pandas.
    if values and all(isinstance(value, list) for value in values):
        if len(values) == 1:
            return values[0]
        if all(has_picture_extension(str(item)) for value in values for item in value[:1]):
            return ([item, key] for key, value in mapping.items() for item in value)
        if len(set(map(len, values))) == 1 and not any(map(has_picture_extension, mapping)) and len(values[0]) > 1:
            return (dict(zip(mapping, row, strict=True)) for row in zip(*values, strict=True))
    return map(list, mapping.items())


def _parsed(text: str, origin: object) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin} is not valid JSON: {error}. Correct it.") from error


def _parquet_objects(path: Path) -> Iterator[tuple[int, Any]]:
    parquet = import_extra("pyarrow.parquet", "datasets")
    try:
        with parquet.ParquetFile(path) as file:
            groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
            if sum(group.total_byte_size for group in groups) > MAX_TABLE_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MAX_TABLE_BYTES // 2**20} MB")
            yield from enumerate((row for batch in file.iter_batches(1024) for row in batch.to_pylist()), 1)
    except Exception as error:  # Arrow has a dozen kinds.
        raise InputError(f"Cannot read {path}: {error}. Save the labels as CSV.") from error
