"""Which pictures of a folder are meant, and what labels them: subfolders, a table, their names or nothing."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from robusteval.data.labels.choice import Labels, NoLabelsError, first_difference, shown
from robusteval.data.labels.classes import ClassMatcher
from robusteval.data.labels.picture_index import PictureIndex
from robusteval.data.labels.table import LabelTable, NoPicturesError, TableLabels
from robusteval.data.labels.table_rows import TABLE_EXTENSIONS
from robusteval.data.options import Wanted, split_of
from robusteval.data.sources.listing import Listing, some
from robusteval.errors import InputError

MOST_TABLES = 30
_SAYS_LABELS = re.compile("label|metadata|annotation|truth|solution", re.IGNORECASE)
_SAYS_ANSWERS = re.compile("submission|pred(?:ict|s?(?![a-z]))|result|records", re.IGNORECASE)
_SAYS_CLASSES = re.compile("class|categor|synset|map", re.IGNORECASE)


@dataclass(frozen=True)
class Labelling:
    span: range
    """The positions of the pictures that were looked at."""
    labels: Labels | None = None
    """One for each of them; None for one that has no row."""
    origin: str = ""
    table: str | None = None
    remark: str = ""
    hint: str = ""
    """Where labels may be had, if there are none."""


def _is_aside(table: str) -> bool:
    """By its name, a file that is not expected to label pictures."""
    is_prose = table.lower().endswith((".txt", ".json")) and not split_of(Path(table).name)
    return not _SAYS_LABELS.search(table) and (is_prose or bool(_SAYS_CLASSES.search(table)))


class Layout:
    def __init__(self, listing: Listing, matcher: ClassMatcher, wanted: Wanted) -> None:
        self._listing, self._matcher, self._wanted = listing, matcher, wanted
        self._folder, self._names = listing.folder, listing.pictures
        self._tables: dict[str, TableLabels | InputError] = {}
        self.passed_over: dict[str, str] = {}
        """Tables that might have been the labels, each with the reason why it is not."""
        self._base, self._above = self._descend("", stop_at_split=True)
        self._splits = self._split_folders(self._base)

    def labelling(self, labels: str | os.PathLike[str] | None) -> Labelling:
        """`labels` is a table, one of the words folders, filenames and none, or None to go by what is there."""
        if labels is not None and (os.path.isfile(labels) or labels not in ("folders", "filenames", "none")):
            return self._from_given_table(Path(labels).expanduser())
        way = None if labels is None else str(labels)
        if not self._splits:
            return self._labelled(self._base, self._above, way)
        # The first split with labels is taken: a competition's test pictures have none.
        unlabelled: list[Labelling | InputError] = []
        for name in self._wanted.splits(self._splits, self._folder):
            base, inside = self._descend(f"{self._base}{name}/", stop_at_split=False)
            tables = [table for table in self._above if split_of(Path(table).name) in (None, split_of(name))]
            try:
                found = self._labelled(base, tables + inside, way)
            except NoLabelsError as error:
                unlabelled.append(error)
                continue
            remark = self._wanted.split_note(name, self._splits)
            if found.labels is not None:
                return dataclasses.replace(found, remark=remark + " Those held out have no labels." * bool(unlabelled))
            unlabelled.append(dataclasses.replace(found, remark=remark))
        if len(self._splits) < len(self._listing.children(self._base)[0]) and self._wanted.split is None and not way:
            return self._from_folders(self._base)  # `train` was a class after all, beside `car`.
        if isinstance(unlabelled[0], InputError):
            raise unlabelled[0]
        return unlabelled[0]

    def _descend(self, base: str, *, stop_at_split: bool) -> tuple[str, list[str]]:
        """Through the folders that only wrap another, as unpacked archives have them; with the tables on the way."""
        tables = self._listing.tables(base)
        while True:
            folders, loose = self._listing.children(base)
            if loose or len(folders) != 1 or self._matcher.knows(folders[0]):
                return base, tables
            inner = f"{base}{folders[0]}/"
            is_split = stop_at_split and split_of(folders[0]) and len(self._split_folders(inner)) < 2
            if is_split:
                return base, tables
            tables = tables + self._listing.tables(inner)
            if not self._listing.children(inner)[0]:  # `images/`, or a class that the model lacks.
                return base, tables
            base = inner

    def _split_folders(self, base: str) -> list[str]:
        folders, loose = self._listing.children(base)
        splits = [name for name in folders if split_of(name)]
        classes = set(filter(self._matcher.knows, folders))
        return splits if classes < set(splits) and not (loose and len(splits) < 2) else []

    def _labelled(self, base: str, tables: list[str], way: str | None) -> Labelling:
        span, (folders, loose) = self._listing.span(base), self._listing.children(base)
        from_tables = [] if way else self._from_tables(span, tables)
        if not self._splits and self._wanted.split is not None and not from_tables:
            self._wanted.refuse_split(self._folder)
        if way == "filenames":
            return self._from_file_names(span)
        if way == "none":
            return Labelling(span)
        picks_rows = self._wanted.label_column or (self._wanted.split and not self._splits)
        if folders and not loose and all(map(self._matcher.knows, folders)) and not (picks_rows and from_tables):
            return self._checked_against(self._from_folders(base), from_tables, tables)
        found = self._one_table(from_tables, tables)
        if found is not None:
            return found
        # With no labels at all, any table may have been meant.
        self.passed_over |= {
            table: str(fault)
            for table in tables
            if isinstance(fault := self._tables.get(table), InputError) and not _is_aside(table)
        }
        return self._from_folders(base) if folders or way else Labelling(span, hint=self._hint(span))

    def _from_folders(self, base: str) -> Labelling:
        span, (folders, loose) = self._listing.span(base), self._listing.children(base)
        if loose:
            raise InputError(
                f"{self._folder / base} has class folders, but '{loose[0]}' lies outside them. Move it into one."
                if folders
                else f"{self._folder / base} has no class folders. Leave `labels` out, or give a table."
            )
        try:
            classes = self._matcher.match(folders, self._folder / base)
        except InputError as error:
            reasons = "".join(f" {table} was not used: {why}" for table, why in self.passed_over.items())
            message = f"{error} If the folders are no classes, give a table as `labels`, or `labels: none`.{reasons}"
            raise (NoLabelsError if len(folders) == 1 else InputError)(message) from error
        labels = [classes[self._names[at][len(base) :].partition("/")[0]] for at in span]
        return Labelling(span, labels, f"the names of the folders in {base or self._folder.resolve().name}")

    def _file_name_starts(self, span: range) -> list[str]:
        """`cat` of cat.12.jpg, and `golden_retriever` of golden_retriever_7.png."""
        stems = (self._names[at].rpartition("/")[2].rpartition(".")[0] for at in span)
        return [stem.rstrip("0123456789._- ()") or stem for stem in stems]

    def _from_file_names(self, span: range) -> Labelling:
        texts = self._file_name_starts(span)
        classes = self._matcher.match(texts, f"The file names in {self._folder}")
        return Labelling(span, [classes[text] for text in texts], "the pictures' names")

    def _hint(self, span: range) -> str:
        if all(map(self._matcher.knows_by_name, set(self._file_name_starts(span)))):
            return "The pictures' names begin with class names; `labels: filenames` would use them."
        beside = sorted(path.name for path in self._folder.resolve().parent.glob("*[lL]abels.csv"))
        return f"If {beside[0]} beside the folder labels it, give that as `labels`." if beside else ""

    @cached_property
    def _index(self) -> PictureIndex:
        return PictureIndex(self._folder, self._names)

    def _split_base(self, table: str, split: str | None = None) -> str:
        """The split's folder that a table belongs to, by its place or by its name."""
        bases = {name: f"{self._base}{name}/" for name in self._splits}
        if split is not None:
            return bases[next(self._wanted.splits(self._splits, self._folder))]
        by_name = [base for name, base in bases.items() if split_of(name) == split_of(Path(table).name)]
        return next(
            (base for base in bases.values() if table.startswith(base)), by_name[0] if len(by_name) == 1 else ""
        )

    def _from_given_table(self, path: Path) -> Labelling:
        inside, outer = path.resolve(), self._folder.resolve()
        table = inside.relative_to(outer).as_posix() if inside.is_relative_to(outer) else path.name
        base = self._split_base(table, self._wanted.split)
        read = LabelTable(path, self._index, self._matcher, base).read(self._wanted)
        span = self._listing.span(base)
        count = sum(label is not None for label in read.labels[span.start : span.stop])
        if self._wanted.split is None and count < sum(label is not None for label in read.labels):
            base, span = "", self._listing.span("")  # The table's name was no guide to its rows.
        elif not count:
            raise InputError(f"{path} has no row for a picture in {self._folder / base}. Choose another `split`.")
        remark = self._wanted.split_note(base[len(self._base) : -1], self._splits) if base else ""
        return Labelling(span, read.labels[span.start : span.stop], read.origin, table, remark)

    def _from_tables(self, span: range, tables: list[str]) -> list[Labelling]:
        found = []
        if len(tables) > MOST_TABLES:
            tables = sorted(tables, key=lambda table: (not _SAYS_LABELS.search(Path(table).name), _is_aside(table)))
        for table in tables[:MOST_TABLES]:
            if table not in self._tables:
                self._tables[table] = self._read(table)
            if isinstance(read := self._tables[table], TableLabels):
                labels = read.labels[span.start : span.stop]
                if any(label is not None for label in labels):
                    found.append(Labelling(span, labels, read.origin, table))
        return found

    def _read(self, table: str) -> TableLabels | InputError:
        """A table that nobody named is read with suspicion: the folder may hold any other file."""
        name = Path(table).name
        if _SAYS_ANSWERS.search(name) and not _SAYS_LABELS.search(name):
            return NoLabelsError("Its name says that it holds answers, not labels.")
        if Path(name).suffix.lower() not in TABLE_EXTENSIONS:
            return NoPicturesError("Tables of that kind are not read. Save it as CSV.")
        try:
            opened = LabelTable(self._folder / table, self._index, self._matcher, self._split_base(table))
        except InputError as error:
            is_telling = _SAYS_LABELS.search(name) and not isinstance(error, NoLabelsError)
            return error if is_telling else NoPicturesError(str(error))
        try:
            return opened.read(self._wanted, needs_names=bool(_SAYS_CLASSES.search(name)))
        except InputError as error:
            return error

    def _faults(self, tables: list[str]) -> dict[str, InputError]:
        """Without the files that have nothing to do with labels."""
        return {
            table: fault
            for table in tables
            if isinstance(fault := self._tables.get(table), InputError)
            and (not isinstance(fault, NoPicturesError) or (_SAYS_LABELS.search(table) and table[-4:] != ".txt"))
        }

    def _one_table(self, found: list[Labelling], tables: list[str]) -> Labelling | None:
        faults = self._faults(tables)
        usual = min((table for table in tables if Path(table).name.lower() == "labels.csv"), key=len, default=None)
        if usual in faults:
            raise InputError(str(faults[usual]))
        chosen = [one for one in found if one.table == usual and self._wanted.split is None]
        by_split = {one.table or "": one for one in found if split_of(Path(one.table or "").name)}
        if not chosen and not self._splits and (self._wanted.split or len(set(map(split_of, by_split))) > 1):
            table = next(self._wanted.splits(by_split, self._folder))
            chosen = [dataclasses.replace(by_split[table], remark=self._wanted.split_note(table, by_split))]
        chosen = chosen or [one for one in found if self._is_certain(one)] or found
        for table, fault in faults.items():
            if not isinstance(fault, NoLabelsError) and not (chosen and self._is_certain(chosen[0])):
                raise InputError(f"{fault} To do without this table, set `labels` to another or to none.")
            self.passed_over[table] = str(fault)
        if not chosen:
            return None
        best = max(chosen, key=lambda one: sum(label is not None for label in one.labels or ()))
        for other in found:
            if other in chosen:
                self._refuse_difference(best, other, f"`labels: {self._folder / (other.table or '')}`")
            if other.table != best.table and not best.remark:
                self.passed_over[other.table or ""] = f"The labels are in {best.table}."
        return best

    def _is_certain(self, found: Labelling) -> bool:
        read = self._tables[found.table or ""]
        return isinstance(read, TableLabels) and read.is_certain

    def _checked_against(self, folders: Labelling, found: Sequence[Labelling], tables: list[str]) -> Labelling:
        self.passed_over |= {
            table: str(fault) for table, fault in self._faults(tables).items() if not isinstance(fault, NoLabelsError)
        }
        for one in filter(self._is_certain, found):
            self._refuse_difference(one, folders, "`labels: folders`")
        agreeing = [Path(one.table or "").name for one in found if self._is_certain(one)]
        return (
            dataclasses.replace(folders, origin=f"{folders.origin}, which agree with {some(agreeing)}")
            if agreeing
            else folders
        )

    def _refuse_difference(self, table: Labelling, other: Labelling, option: str) -> None:
        ones, others = table.labels or (), other.labels or ()
        if (at := first_difference(ones, others)) is not None:
            raise InputError(
                f"{self._folder}: {self._names[table.span[at]]} is {shown(ones[at], self._matcher)} by {table.origin}, "
                f"but {shown(others[at], self._matcher)} by {other.origin}. "
                f"Choose with `labels: {self._folder / (table.table or '')}` or {option}."
            )
