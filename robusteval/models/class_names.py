"""A model's class names, from a list, a mapping or a file."""

from __future__ import annotations

import csv
import json
import os
import re
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any, NamedTuple

from robusteval.core.checks import in_index_order
from robusteval.core.textfiles import TextFile, as_written, parse_yaml, title_words
from robusteval.errors import InputError
from robusteval.models import imagenet
from robusteval.notes import warn

MAX_BYTES = 2**24
TITLE_ROWS = 10
WORDNET_ID = re.compile(r"n\d{8}")
_NUMBER = re.compile(r"([0-9]{1,9})(?:\.0+)?")
_NAME_TITLES = {"class", "classes", "classname", "classnames", "label", "labels", "name", "names"}
_NAME_TITLES |= {"category", "categories"}
_COUNT_TITLES = {"count", "images", "samples", "total", "size", "frequency"}
_REMEDY = "Write one name on each line, in the order of the model's outputs."

ClassSource = str | os.PathLike[str] | Sequence[Any] | Mapping[Any, Any] | None


class Classes(NamedTuple):
    names: list[str]
    ids: list[str] | None = None
    """What else the file calls each class: its WordNet id, or its number where those count from 1."""


def read_class_names(classes: ClassSource) -> list[str] | None:
    return None if classes is None else read_classes(classes).names


def read_classes(classes: ClassSource) -> Classes:
    if classes is None:
        return Classes([])
    if not isinstance(classes, (str, os.PathLike)):
        return _from_value(classes, "`classes`")
    if classes == "imagenet":
        return Classes(imagenet.class_names())
    path = Path(os.path.expanduser(classes))
    if isinstance(classes, str) and re.fullmatch(r"[^./\\]+,[^./\\]+", classes) and not os.path.exists(path):
        return Classes(_cells(classes, ","))
    if path.is_dir():
        return _from_folder(path)
    file = TextFile(path, MAX_BYTES)
    lines = [line.rstrip() for line in file.lines() if line.strip() and not line.startswith(("# ", "// ", "```"))]
    if file.legacy_line:
        warn("legacy-encoding", f"{path} is not UTF-8, so its names are read as Windows-1252.")
    try:
        found = _from_document(lines, path) or _from_lines([line.strip() for line in lines], path)
    except (csv.Error, RecursionError) as error:
        raise InputError(f"{path} is no list of class names ({error}). {_REMEDY}") from error
    if not found.names:
        raise InputError(f"{path} holds no class names. {_REMEDY}")
    return found


def _from_folder(path: Path) -> Classes:
    """The training folder, numbered as torchvision's ImageFolder numbers it, hidden folders included."""
    names = sorted(entry.name for entry in path.iterdir() if entry.is_dir())
    if "train" in names and {"test", "val", "valid", "validation"} & set(names):
        return _from_folder(path / "train")
    if len(names) < 2:
        raise InputError(f"`classes` is the folder {path}, which holds no folder for each class. {_REMEDY}")
    return Classes(names)


def _from_document(lines: list[str], path: Path) -> Classes | None:
    """JSON, YAML, or a list or dict as Python prints it."""
    text = re.sub(r"^[\w.]+ *= *(?=[\[({])", "", "\n".join(lines))
    if quoted := re.fullmatch(r"""(?s)\((\s*['"].*)\)|('[^\n]*', *'[^\n]*')""", text):
        text = f"[{quoted[1] or quoted[2]}]"
    is_yaml = all(line.startswith("- ") for line in lines) or re.search(
        r"(?im)^(names|classes|labels): *(\[|\n *-)", text
    )
    is_declared = path.suffix.lower() in (".json", ".yaml", ".yml")
    if not (is_declared or re.fullmatch(r"(?s)\s*(\[.*\]|\{.*\})", text) or is_yaml):
        return None
    try:
        content = json.loads(text)
    except ValueError:
        try:
            content = parse_yaml(text, path)
        except InputError:
            if is_declared or text.lstrip().startswith("{"):
                raise
            return None  # Names in brackets, such as [unknown].
    return _from_value(content, path) if isinstance(content, (list, dict)) else None


def _from_value(value: Any, origin: object) -> Classes:
    if isinstance(value, Mapping):
        return _from_mapping(value, origin)
    if isinstance(value, Set) and not hasattr(value, "mapping"):
        raise InputError(f"{origin} is a set, which has no order. Give a list, in the order of the model's outputs.")
    try:
        items = list(value.tolist() if hasattr(value, "tolist") else value)
    except TypeError as error:
        raise InputError(f"{origin} is {value!r}; give the classes' names as a list, or a file of them.") from error
    if items and all(isinstance(item, Mapping) for item in items):
        rows = [[as_written(item.get(key, "")) for key in items[0]] for item in items]
        return _from_table([list(map(str, items[0])), *rows], origin) or Classes([])
    if items and all(isinstance(item, (list, tuple)) and item for item in items):
        rows = [list(map(as_written, item)) for item in items]
        return _from_table(rows, origin) or Classes([", ".join(row) for row in rows])
    return Classes(list(map(as_written, items)))


def _from_mapping(mapping: Mapping[Any, Any], origin: object) -> Classes:
    if (items := in_index_order(mapping)) is not None:
        return _from_value(items, origin)
    inner = {
        key: _from_value(item, origin)
        for key, item in mapping.items()
        if isinstance(item, (list, Mapping)) and _NAME_TITLES & set(title_words(str(key)))
    }
    if "id2label" in inner or len({tuple(found.names) for found in inner.values()}) == 1:
        return inner.get("id2label") or next(iter(inner.values()))
    if inner:
        readings = "; ".join(f"'{key}' gives {_some(found.names)}" for key, found in inner.items())
        raise InputError(f"{origin} holds several lists: {readings}. Give the right one as `classes`.")
    if table := _from_table([[as_written(key), as_written(item)] for key, item in mapping.items()], origin):
        return table
    raise InputError(f"{origin} does not map class numbers to names. Give a list, or {{0: cat, 1: dog}}.")


def _from_lines(lines: list[str], path: Path) -> Classes:
    lines = [line for line in lines if line.strip(",;|") and not re.fullmatch("sep=.?", line)]
    if len(lines) == 1:
        delimiter = next((mark for mark in "\t;|," if mark in lines[0]), " ")
        return Classes([name for name in _cells(lines[0], delimiter) if name])
    for delimiter in "\t;|,":
        if any(delimiter in line for line in lines[-2:]) and (
            table := _from_table([_cells(line, delimiter) for line in lines], path, delimiter)
        ):
            return table
    # `0 cat`, `0: cat`, `n02123045 cat` and `cat 0`; but `20 mph` and `type 1` are names.
    for pattern in (r"(n\d{8}|\d+)(?:\s*[:=]\s*|\s+-\s+|[.)]?\s+)(.+)", r"(.*[^\s:=])[\s:=]+(\d+)"):
        rows = [list(found.groups()) if (found := re.fullmatch(pattern, line[:1000])) else [] for line in lines]
        rows = rows[1:] if rows and not rows[0] and _is_header(lines[0].split()) else rows
        if rows and all(rows) and (table := _from_table(rows, path, is_certain=False)):
            return table
    names = [re.sub(r"""^(["'])(.*)\1$""", r"\2", line.rstrip(",;")) for line in lines]
    if names and (words := set(title_words(names[0]))) and words <= _NAME_TITLES and not re.search(r"\d", names[0]):
        if words <= {"label", "name", "category"} and len(words) == 1:  # A class could be called that.
            message = f"The first line of {path}, '{names[0]}', is taken as a header. If it is a class, give a list."
            warn("header-guessed", message)
        names = names[1:]
    return Classes(names)


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _is_header(cells: list[str]) -> bool:
    return any((words := set(title_words(cell))) and words <= _NAME_TITLES | {"id", "index"} for cell in cells)


def _is_key(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or WORDNET_ID.fullmatch(cell))


def _from_table(rows: list[list[str]], origin: object, delimiter: str = ",", is_certain: bool = True) -> Classes | None:
    """None unless a header, or a column of numbers or WordNet ids, shows that the rows are more than names."""
    keys = [at for at, cell in enumerate(rows[-1]) if _is_key(cell)] if rows else []
    if keys:
        misfits = [at for at, row in enumerate(rows) if not all(key < len(row) and _is_key(row[key]) for key in keys)]
        start = len(misfits)
        if misfits != list(range(start)) or start > TITLE_ROWS or (start and len(rows) - start < 2):
            if sum(len(row) > keys[0] and _is_key(row[keys[0]]) for row in rows) > max(2, len(rows) / 2):
                raise InputError(f"{origin}: the row {_some(rows[misfits[-1]])} lacks its number. Fill it in.")
            return None
    elif len(rows) > 1 and len(rows[0]) > 1 and _is_header(rows[0]):
        start = 1
    else:
        return None
    header, body = rows[start - 1] if start else [], rows[start:]
    titles = [set(title_words(header[at])) if at < len(header) else set() for at in range(min(map(len, body)))]
    columns = [[row[at] for row in body] for at in range(len(titles))]
    wordnet = next((columns[at] for at in keys if all(map(WORDNET_ID.fullmatch, columns[at]))), None)
    texts = [at for at in range(len(titles)) if at not in keys and any(columns[at])]
    if not header and len(keys) == 1 and texts and texts[0] > keys[0] and len(set(map(len, body))) > 1:
        columns[texts[0]] = [f"{delimiter} ".join(row[texts[0] :]) for row in body]  # `0,tench, Tinca tinca`
    texts.sort(key=lambda at: (-len(set(columns[at])), not titles[at] & _NAME_TITLES))
    names = columns[texts[0]] if texts else wordnet
    if names is None or (not is_certain and not wordnet and len(set(names)) < 0.9 * len(names)):
        return None
    numbered = [
        [int(float(cell)) for cell in columns[at]]
        for at in keys
        if all(map(_NUMBER.fullmatch, columns[at])) and not titles[at] & _COUNT_TITLES
    ]
    counting = [numbers for numbers in numbered if sorted(numbers) in _countings(len(body))]
    if numbered and not counting:
        if not is_certain:
            return None
        raise InputError(
            f"{origin}: the classes are numbered {_some(sorted(numbered[0]))}, not 0 to {len(body) - 1} once each. "
            f"{_REMEDY}"
        )
    if "" in names:
        raise InputError(f"{origin}: the row {_some(body[names.index('')])} has no name. Fill it in.")
    orders = [sorted(range(len(body)), key=numbers.__getitem__) for numbers in counting] or [list(range(len(body)))]
    if other := next((order for order in orders if order != orders[0]), None):
        first, second = (_some([names[at] for at in order]) for order in (orders[0], other))
        raise InputError(f"{origin} numbers its classes in two ways: {first} and {second}. Give a list as `classes`.")
    from_one = counting and all(min(numbers) == 1 for numbers in counting)
    ids = wordnet or ([str(number) for number in counting[0]] if from_one else None)
    return Classes([names[at] for at in orders[0]], [ids[at] for at in orders[0]] if ids else None)


def _countings(count: int) -> tuple[list[int], list[int]]:
    return list(range(count)), list(range(1, count + 1))


def _some(items: Sequence[object]) -> str:
    return f"[{', '.join(str(item)[:40] for item in items[:5])}{', …' * (len(items) > 5)}]"
