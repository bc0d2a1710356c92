"""A table of pictures and labels, as people save it. Its values show which column is which."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from robusteval.data.labels.choice import (
    Column,
    Labels,
    NoLabelsError,
    Title,
    choose_labels,
    find_column,
    squeezed,
    title_kind,
)
from robusteval.data.labels.classes import BOXES, ClassMatcher, as_number
from robusteval.data.labels.picture_index import PictureIndex
from robusteval.data.labels.table_rows import Dialect, Row, dialects, first_rows
from robusteval.data.options import Wanted
from robusteval.data.pictures import has_picture_extension
from robusteval.errors import InputError

FILE_TITLES = ("file", "filename", "filepath", "path", "image", "imagename", "imagepath", "imageid", "name", "id")
HEADER_ROWS = 30
_FLAGS = {"": False, "false": False, "no": False, "true": True, "yes": True, "x": True}


class NoPicturesError(NoLabelsError):
    """The file is no table of these pictures."""


@dataclass(frozen=True)
class TableLabels:
    labels: Labels
    """By position in the index; None for a picture without a row."""
    origin: str
    is_certain: bool
    """False for bare numbers under no telling title, which might be anything."""


class LabelTable:
    """`prefer` is the subfolder that is meant where several hold a picture of the written name."""

    def __init__(self, path: Path, pictures: PictureIndex, matcher: ClassMatcher, prefer: str = "") -> None:
        self.path, self._pictures, self._matcher, self._prefer = path, pictures, matcher, prefer
        self._find = functools.partial(pictures.find, table_folder=path.parent)
        candidates, self._is_legacy = dialects(path)
        self._dialect, rows = self._best_dialect(candidates)
        self._header, self._sample = self._split_header(rows)
        if not self._sample:
            fault = "has a header but no rows" if self._header else "is empty"
            raise NoPicturesError(f"{path} {fault}. Add a row for each picture.")
        self._first_line = self._sample[0][0]
        width = max(len(self._header), Counter(len(cells) for _, cells in self._sample).most_common(1)[0][0])
        self._titles = [_cell(self._header, at) or str(at + 1) for at in range(width)]

    def read(self, wanted: Wanted, *, needs_names: bool = False) -> TableLabels:
        """With `needs_names`, bare numbers are not taken for pictures: they would be those of a list of classes."""
        if wanted.image_column is None:
            files = self._file_column(needs_names)
        else:
            files = find_column(self._titles, wanted.image_column, "image_column", self.path)
        # Rows without a picture, such as a total, are reported later, and must not sway the choice of a column.
        self._sample = [row for row in self._sample if self._find(_cell(row[1], files))] or self._sample
        if wanted.label_column is None:
            column, labels = choose_labels(self._columns(files), self._matcher, self.path, self._pictures.names)
        else:
            column = self._column(files, find_column(self._titles, wanted.label_column, "label_column", self.path))
            column.kind, labels = Title.LABEL, column.read()
        is_certain = column.kind < Title.UNKNOWN or any(map(self._matcher.knows_by_name, column.sample))
        title = f"column '{column.title}'" if column.title in self._titles else f"the {column.title}"
        return TableLabels(labels, f"{title} of {self.path.name}", is_certain)

    def _best_dialect(self, candidates: list[Dialect]) -> tuple[Dialect, list[Row]]:
        readings, faults = [], []
        for dialect in candidates:
            try:
                rows = first_rows(dialect)
            except InputError as error:
                faults.append(error)
                continue
            hits = Counter(at for _, cells in rows if len(cells) > 1 for at in self._hits(cells))
            readings.append(((max(hits.values(), default=0), _titled_row(rows) is not None), dialect, rows))
        if faults and not any(any(score) for score, _, _ in readings):
            raise faults[0]
        return max(readings, key=lambda reading: reading[0])[1:]

    def _hits(self, cells: list[str]) -> list[int]:
        return [at for at, cell in enumerate(cells) if cell and self._find(cell)]

    def _split_header(self, rows: list[Row]) -> tuple[list[str], list[Row]]:
        """Titles and remarks may stand above the header, or above a table that has none."""
        if (position := _titled_row(rows)) is not None:
            return rows[position][1], [row for row in rows[position + 1 :] if row[1] != rows[position][1]]
        with_extension = (at for at, (_, cells) in enumerate(rows) if any(map(has_picture_extension, cells)))
        with_hit = (at for at, (_, cells) in enumerate(rows) if len(cells) > 1 and self._hits(cells))
        start = next(with_extension, None)
        start = next(with_hit, 0) if start is None or start > HEADER_ROWS else start
        for position in reversed(range(start)):
            cells = rows[position][1]
            names = sum(map(self._matcher.knows_by_name, cells))
            is_titled = any(squeezed(cell) in FILE_TITLES for cell in cells)
            if len(cells) > 1 and (is_titled or names > 1 or not any(map(self._matcher.knows, cells))):
                return cells, [row for row in rows[position + 1 :] if row[1] != cells]
        return [], rows[start:]

    def _values(self, at: int) -> list[str]:
        return [_cell(cells, at) for _, cells in self._sample]

    def _file_column(self, needs_names: bool) -> int:
        def title_rank(at: int) -> int:
            title = squeezed(self._titles[at])
            return FILE_TITLES.index(title) if title in FILE_TITLES else len(FILE_TITLES)

        found = {}
        for at, title in enumerate(self._titles):
            values = self._values(at)
            fits = [fit[0] if value and (fit := self._find(value)) else None for value in values]
            hits = [value for value, fit in zip(values, fits, strict=True) if fit is not None]
            are_numbers = all(as_number(value) is not None for value in hits)
            is_plausible = not are_numbers or (not needs_names and 2 * len(hits) >= len(values))
            if hits and is_plausible and title_kind(title) > Title.LABEL:
                found[at] = fits
        if not found:
            raise self._no_pictures(min(range(len(self._titles)), key=title_rank))
        spelt_out = [at for at in found if any(map(has_picture_extension, self._values(at)))]
        titled = min(found, key=title_rank)
        if title_rank(titled) < len(FILE_TITLES):
            is_id = squeezed(self._titles[titled]) in ("id", "imageid", "name") and titled not in spelt_out
            finalists = [titled, *(spelt_out if is_id else ())]
        else:
            distinct = {at: len(set(found[at]) - {None}) for at in spelt_out or found}
            finalists = [at for at, count in distinct.items() if count == max(distinct.values())]
        if other := next((at + 1 for at in finalists if found[at] != found[finalists[0]]), None):
            first, second = (f"'{self._titles[at]}' ({self._values(at)[0]}, …)" for at in (finalists[0], other - 1))
            raise InputError(f"{self.path}: the pictures could be {first} or {second}. Choose with `image_column`.")
        return finalists[0]

    def _no_pictures(self, titled: int) -> NoPicturesError:
        line, cells = self._sample[0]
        written = next(filter(has_picture_extension, cells), None)
        if written is None and squeezed(self._titles[titled]) in FILE_TITLES:
            written = _cell(cells, titled)
        if written and len(cells) > 1:
            return NoPicturesError(self._row_fault(line, written, []))
        return NoPicturesError(
            f"{self.path} has no header with a file and a label column, nor a column that names pictures in "
            f"{self._pictures.folder}. Give each picture a row, under the line: file,label"
        )

    def _columns(self, files: int) -> list[Column]:
        others = [at for at in range(len(self._titles)) if at != files]
        flags = [at for at in others if self._is_flag(at)]
        by_class = {at: name for at in flags if (name := self._class_of(_cell(self._header, at)))}
        columns = [self._column(files, at) for at in others if at not in by_class]
        if len(by_class) < 2:  # One column called `dog` does not say what 0 is.
            return columns
        for column in columns:  # Flags beside them are classes that the model lacks, or bookkeeping.
            if column.kind is Title.UNKNOWN and self._is_flag(self._titles.index(column.title)):
                column.kind = Title.OTHER

        def marked(cells: list[str]) -> str:
            ones = [name for at, name in by_class.items() if _as_flag(_cell(cells, at)) is not False]
            return ones[0] if len(ones) == 1 else f"{len(ones)} classes"

        sample = [marked(cells) for _, cells in self._sample]
        read = functools.partial(self._read_column, files, marked, one_hot=by_class.values())
        return [*columns, Column("one-hot columns", Title.MENTION, sample, read)]

    def _class_of(self, title: str) -> str | None:
        """`cat`, or `label_cat` as pandas calls a one-hot column."""
        bare = re.sub(r"^[^\W\d_]+[_ ]", "", title) if title_kind(title) < Title.OTHER else ""
        if title and self._matcher.knows(title):
            return title
        is_class = self._matcher.knows_by_name(bare) or (
            title_kind(title) <= Title.MENTION and self._matcher.knows(bare)
        )
        return bare if bare and is_class else None

    def _is_flag(self, at: int) -> bool:
        return all(_as_flag(value) is not None for value in set(self._values(at)))

    def _column(self, files: int, at: int) -> Column:
        sample, kind = self._values(at), title_kind(_cell(self._header, at))
        is_pandas_index = at == 0 and self._header and not self._header[0]
        counts_past_classes = kind is Title.UNKNOWN and 0 < len(self._matcher.names) < len(sample)
        if BOXES.fullmatch(sample[0]):  # ImageNet calls its labels "PredictionString".
            kind = Title.MENTION
        elif is_pandas_index or (counts_past_classes and _counts_rows(sample)):
            kind = Title.OTHER
        read = functools.partial(self._read_column, files, functools.partial(_cell, at=at))
        return Column(self._titles[at], kind, sample, read)

    def _read_column(self, files: int, label_of: Callable[[list[str]], str], one_hot: Collection[str] = ()) -> Labels:
        texts: list[str | None] = [None] * len(self._pictures.names)
        classes: dict[str, int] = {}
        for line, cells in self._dialect():
            if line < self._first_line or cells == self._header:
                continue
            written, label = _cell(cells, files), label_of(cells)
            if not (written and label):
                raise InputError(
                    f"{self.path}, line {line}: the file name or the label is missing. Fill it in or remove the row."
                )
            fits = self._find(written)
            if len(fits) > 1 and self._prefer:
                fits = [at for at in fits if self._pictures.names[at].startswith(self._prefer)] or fits
            if len(fits) != 1:
                raise InputError(self._row_fault(line, written, fits))
            if label not in classes:
                if one_hot and label not in one_hot:
                    raise InputError(
                        f"{self.path}, line {line} marks {label} of the model. Each picture needs exactly one; "
                        "multi-label data is not supported."
                    )
                classes[label] = self._matcher.index(label, f"{self._origin}, line {line}")
            if (earlier := texts[fits[0]]) is None:
                texts[fits[0]] = label
            elif classes[earlier] != classes[label]:
                raise InputError(f"{self.path}, line {line}: '{written}' already has another label. Keep one row.")
        classes = self._matcher.match(classes, self.path)
        return [None if text is None else classes[text] for text in texts]

    @property
    def _origin(self) -> str:
        return f"{self.path}{' (not UTF-8, so read as Windows-1252)' * self._is_legacy}"

    def _row_fault(self, line: int, written: str, fits: list[int]) -> str:
        if not fits:
            fault = f"is no picture in {self._pictures.folder}. Correct or remove the row"
            fault += ", or save the file as UTF-8: it was read as Windows-1252" * self._is_legacy
        else:
            fault = f"fits several pictures, {[self._pictures.names[at] for at in fits[:3]]}. Write its whole path, "
            fault += "or give only the table's own pictures as `source` and the table as `labels`"
        return f"{self.path}, line {line}: '{written[:200]}' {fault}."


def _cell(cells: list[str], at: int) -> str:
    return cells[at] if at < len(cells) else ""


def _as_flag(cell: str) -> bool | None:
    number = as_number(cell)
    return number == 1 if number in (0, 1) else _FLAGS.get(cell.lower())


def _counts_rows(values: list[str]) -> bool:
    return any(values == [str(first + at) for at in range(len(values))] for first in (0, 1))


def _titled_row(rows: list[Row]) -> int | None:
    """The first row with the usual titles for both a file and a label."""
    for position, (_, cells) in enumerate(rows[:HEADER_ROWS]):
        titles = set(map(squeezed, cells[:2000]))
        has_label = any(title_kind(title) <= Title.LABEL or title == "target" for title in titles)
        if has_label and titles & set(FILE_TITLES) and not any(map(has_picture_extension, cells)):
            return position
    return None
