"""Images from a folder of pictures, with an account of every file that is not among them."""

from __future__ import annotations

import functools
import os
from pathlib import Path

from robusteval.core.conventions import Conventions
from robusteval.data.depth import reader
from robusteval.data.labels.classes import ClassMatcher
from robusteval.data.options import Wanted
from robusteval.data.pictures import surveyed
from robusteval.data.sets import ImageSet, sentences
from robusteval.data.sources.layouts import Labelling, Layout
from robusteval.data.sources.listing import Listing, counted, some
from robusteval.errors import InputError
from robusteval.notes import warn


def from_folder(
    listing: Listing, labels: str | os.PathLike[str] | None, conventions: Conventions, wanted: Wanted
) -> ImageSet:
    if not listing.pictures:
        raise InputError(listing.no_pictures())
    layout = Layout(listing, ClassMatcher(conventions), wanted)
    found = layout.labelling(labels if wanted.labelled else "none")
    if found.table is None and (wanted.image_column or wanted.label_column):
        reasons = " ".join(layout.passed_over.values()) or "Give it as `labels`."
        raise InputError(f"A column is named, but no table in {listing.folder} labels its pictures. {reasons}")
    names, classes, unlisted = listing.pictures[found.span.start : found.span.stop], None, []
    if found.labels is not None:
        unlisted = [name for name, label in zip(names, found.labels, strict=True) if label is None]
        names = [name for name, label in zip(names, found.labels, strict=True) if label is not None]
        classes = [label for label in found.labels if label is not None]
    path_of = functools.partial(_path, listing.folder, names)
    conventions, profiles = surveyed(path_of, len(names), conventions)
    note = sentences(_account(listing, layout, found, unlisted), profiles)
    return ImageSet(reader(path_of, len(names), conventions, wanted.white_level), len(names), classes, names, note=note)


def _path(folder: Path, names: list[str], index: int) -> Path:
    return folder / names[index]


def _account(listing: Listing, layout: Layout, found: Labelling, unlisted: list[str]) -> str:
    """What may bias the figures is also a warning, so that it comes before the work, and in Python too."""
    lost = [f"{counted(len(unlisted), 'picture')} without a row in the table ({some(unlisted)})"] * bool(unlisted)
    lost += listing.lost()
    unused = [f"{table} was not used: {why}" for table, why in layout.passed_over.items()]
    if doubts := sentences(_left_out(lost), found.hint, *(unused[:5] if found.table is None else ())):
        warn("images-left-out", f"In {listing.folder}: {doubts}")
    elsewhere = len(listing.pictures) - len(found.span)
    harmless = [f"{counted(elsewhere, 'picture')} outside the split"] * bool(elsewhere)
    harmless += listing.ignored({found.table or "", *layout.passed_over})
    origin = f"The labels are from {found.origin}." if found.origin else ""
    return sentences(origin, found.remark, found.hint, _left_out(lost + harmless), *unused[:5])


def _left_out(parts: list[str]) -> str:
    return f"Left out: {'; '.join(parts)}." if parts else ""
