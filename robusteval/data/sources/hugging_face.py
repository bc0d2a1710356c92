"""Images from the `datasets` library: Parquet files, a saved data set, a name on the hub, or an object."""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from robusteval.core.conventions import Conventions
from robusteval.data.depth import reader
from robusteval.data.labels.choice import (
    SAMPLE_ROWS,
    Column,
    NoLabelsError,
    Title,
    choose_labels,
    find_column,
    title_kind,
)
from robusteval.data.labels.classes import ClassMatcher
from robusteval.data.options import Wanted, split_of
from robusteval.data.pictures import Embedded, Picture, has_picture_extension, surveyed
from robusteval.data.sets import ImageSet, sentences, warn_of_no_labels
from robusteval.data.sources.listing import Listing, some
from robusteval.errors import InputError, import_extra

HUB_PREFIX = "hf:"
_WHOLE = "all"


def is_dataset(source: object) -> bool:
    """Without importing the library, which is slow and optional."""
    return any(kind.__module__.startswith("datasets.") for kind in type(source).__mro__)


def holds_dataset(listing: Listing) -> bool:
    is_saved = {"state.json", "dataset_dict.json"} & set(listing.others) and _files(listing, ".arrow")
    shards = [name for name in _files(listing, ".parquet") if re.search(r"-\d{5}-of-\d{5}", name)]
    return bool(is_saved or shards or (not listing.pictures and _files(listing, ".parquet")))


def _files(listing: Listing, suffix: str) -> list[str]:
    return sorted(name for name in listing.others if name.lower().endswith(suffix))


def from_datasets(source: Any, conventions: Conventions, wanted: Wanted) -> ImageSet:
    """`source` is the library's own object, a name after `hf:`, a Parquet file, or a folder's listing."""
    origin = source.folder if isinstance(source, Listing) else "the data set" if is_dataset(source) else source
    with _explained(origin):
        parts = _parts(source)
        if list(parts) == [_WHOLE]:
            wanted.refuse_split(origin)
        readings = []
        for split in wanted.splits(parts, origin):
            reading = _Reading(parts[split](), origin, ClassMatcher(conventions), wanted)
            readings.append((split, reading))
            if reading.labels is not None:
                break
        split, reading = readings[-1] if readings[-1][1].labels is not None else readings[0]
        names = reading.names()
    if reading.labels is None and reading.filled:
        warn_of_no_labels(origin, some(reading.filled))
    pictures, profiles = functools.partial(_picture, reading.images, reading.folder, names), ""
    if not conventions.input_shape:
        conventions, profiles = surveyed(pictures, len(names), conventions)
    note = sentences(reading.note, "" if split == _WHOLE else wanted.split_note(split, parts), profiles)
    read = reader(pictures, len(names), conventions, wanted.white_level)
    return ImageSet(read, len(names), reading.labels, names, reading.class_names, note)


@contextlib.contextmanager
def _explained(origin: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The library, Arrow and the hub's client raise dozens of kinds.
        cause = (str(error.__cause__ or error).splitlines() or [type(error).__name__])[0]
        is_hub = str(origin).startswith(HUB_PREFIX)
        remedy = "Check the name and the network, or download its files" if is_hub else "Check that it is complete"
        raise InputError(f"Cannot read {origin}: {cause.rstrip('.')}. {remedy}.") from error


def _parts(source: Any) -> Mapping[str, Any]:
    """For each split, a function that opens it."""
    datasets = import_extra("datasets", "datasets")
    if isinstance(source, str):
        name, _, config = source.removeprefix(HUB_PREFIX).partition(":")
        if openers := _hub_splits(datasets, name, config or None):
            return openers
        source = datasets.load_dataset(name, config or None)
    elif isinstance(source, Path):
        return {_WHOLE: functools.partial(datasets.Dataset.from_parquet, _literal(source))}
    elif isinstance(source, Listing) and not _files(source, ".parquet"):
        source = datasets.load_from_disk(str(source.folder))
    elif isinstance(source, Listing):
        shards = defaultdict(list)
        for name in _files(source, ".parquet"):
            # `data/test-00000-of-00002.parquet` and `plain/test/0000.parquet` are shards of one split each.
            part = re.sub(r"[-_/]?\d+(-of-\d+.*)?$", "", name[: -len(".parquet")]).removeprefix("data/")
            is_named = split_of(part) or re.search(r"[^/]-\d{5}-of-\d{5}", name)
            shards[part if is_named else os.path.dirname(name) or _WHOLE].append(_literal(source.folder / name))
        return {part: functools.partial(datasets.Dataset.from_parquet, files) for part, files in shards.items()}
    splits = {str(name): part for name, part in source.items()} if isinstance(source, Mapping) else {_WHOLE: source}
    if not all(isinstance(part, datasets.Dataset) for part in splits.values()):
        raise InputError("A streamed data set has no fixed order. Load it without streaming=True.")
    return {name: (lambda part=part: part) for name, part in splits.items()}


def _hub_splits(datasets: Any, name: str, config: str | None) -> Mapping[str, Any] | None:
    """Each from its own files, since the library downloads and prepares all splits whichever it is asked for."""
    builder = datasets.load_dataset_builder(name, config)
    files = builder.config.data_files
    if not files or len(files) == 1 or os.path.exists(os.path.join(builder.cache_dir, "dataset_info.json")):
        return None
    if builder.name == "imagefolder" and builder.info.features is None:
        # Its classes are numbered by the folders of all splits together.
        pictures = [[path for path in paths if has_picture_extension(path)] for paths in files.values()]
        folders = [{os.path.basename(os.path.dirname(path)) for path in paths} for paths in pictures]
        if not all(folders) or any(own != folders[0] for own in folders):
            return None
    load = functools.partial(
        datasets.load_dataset, name, config, features=builder.info.features, verification_mode="no_checks"
    )
    return {
        str(split): functools.partial(load, data_files={str(split): list(map(_escaped, paths))}, split=str(split))
        for split, paths in files.items()
    }


def _literal(path: Path) -> str:
    return _escaped(str(path.resolve()))


def _escaped(path: str) -> str:
    """The library takes a path as a pattern."""
    return re.sub(r"[\[*?]", lambda found: f"[{found[0]}]", path)


class _Reading:
    """One split's pictures and labels. Arrow's format bypasses the library's decoding, and the user's transforms."""

    def __init__(self, dataset: Any, origin: object, matcher: ClassMatcher, wanted: Wanted) -> None:
        self._dataset, self._origin, self._matcher = dataset.with_format("arrow"), origin, matcher
        if not len(dataset):
            raise InputError(f"{origin} has no rows. Check the path and the split.")
        self.folder = Path(origin if isinstance(origin, Path) and origin.is_dir() else os.path.dirname(str(origin)))
        titles, first = dataset.column_names, self._dataset[:1].to_pylist()[0]
        if wanted.image_column is None:
            image = self._image_column([title for title in titles if _is_picture(first[title])])
        else:
            image = titles[find_column(titles, wanted.image_column, "image_column", origin)]
            if not _is_picture(first[image]):
                raise InputError(f"{origin}: '{image}' holds no pictures. Choose another `image_column`.")
        self.images = self._dataset.select_columns([image])
        self.labels: list[int] | None = None
        self.class_names: list[str] | None = None
        self.filled: list[str] = []
        """The columns that might be labels."""
        others = [title for title in titles if title != image]
        self.note = f"Columns not used: {some(others)}." if others else ""
        if not wanted.labelled:
            return
        if wanted.label_column is not None:
            title = titles[find_column(titles, wanted.label_column, "label_column", origin)]
            self._take(title, self._classes(title))
            return
        columns = [self._column(title) for title in others if not _is_picture(first[title])]
        columns = [column for column in columns if any(column.sample)]
        self.filled = [column.title for column in columns]
        with contextlib.suppress(NoLabelsError):
            column, labels = choose_labels(columns, matcher, origin)
            self._take(column.title, [label or 0 for label in labels])

    def _image_column(self, titles: list[str]) -> str:
        usual = [title for title in titles if title.lower() in ("image", "img")]
        if not titles:
            raise InputError(
                f"{self._origin} has no column of pictures among {some(self._dataset.column_names)}. Store them as "
                "datasets.Image, or save arrays with np.savez(images=..., labels=...)."
            )
        if len(usual or titles) > 1:
            raise InputError(
                f"{self._origin}: the pictures could be {' or '.join(titles)}. Choose with `image_column`."
            )
        return (usual or titles)[0]

    def _take(self, title: str, labels: list[int]) -> None:
        self.labels, own = labels, self._own_names(title)
        self.note = f"The labels are from column '{title}' of {Path(str(self._origin)).name}."
        if own and self._matcher.renumbering(own) is None and self._matcher.shares_numbering(own):
            self.class_names = own
            self.note += " Its class names are not the model's, so its numbers are taken." * bool(self._matcher.names)

    def _own_names(self, title: str) -> list[str] | None:
        feature = self._dataset.features[title]
        inner = feature[0] if isinstance(feature, list) else getattr(feature, "feature", feature)
        return getattr(inner, "names", None)

    def _texts(self, title: str, count: int | None = None) -> list[str]:
        """A hidden label, which the library writes as -1, is blank."""
        values = self._dataset.select_columns([title])[:count].column(0).to_pylist()
        values = [value[0] if isinstance(value, list) and len(value) == 1 else value for value in values]
        texts = [
            "" if value in (None, -1) else str(value * 1 if isinstance(value, bool) else value) for value in values
        ]
        own = self._own_names(title)
        if not own or (self._matcher.renumbering(own) is None and self._matcher.shares_numbering(own)):
            return texts
        return [own[int(text)] if text.isdigit() else text for text in texts]

    def _column(self, title: str) -> Column:
        kind = title_kind(title)
        kind = min(kind, Title.MENTION) if self._own_names(title) and kind < Title.OTHER else kind
        return Column(title, kind, self._texts(title, SAMPLE_ROWS), functools.partial(self._classes, title))

    def _classes(self, title: str) -> list[int]:
        texts, own = self._texts(title), self._own_names(title)
        if "" in texts:
            raise InputError(f"{self._origin}: row {texts.index('')} has no '{title}'. Filter such rows out.")
        if several := next((text for text in texts if text.startswith("[") and not self._matcher.knows(text)), None):
            raise InputError(f"{self._origin}: a row's '{title}' is {several[:40]}. Multi-label data is not supported.")
        if own and self._matcher.renumbering(own) is None and self._matcher.shares_numbering(own):
            return list(map(int, texts))
        return list(map(self._matcher.match(texts, f"{self._origin}, column '{title}'").__getitem__, texts))

    def names(self) -> list[str]:
        """The pictures' file names where they are stored and tell them apart, else the row numbers."""
        paths: list[Any] = []
        if isinstance(self.images[:1].column(0)[0].as_py(), dict):
            for batch in self.images.iter(1000):
                paths += [path for chunk in batch.column(0).chunks for path in chunk.field("path").to_pylist()]
        names = [os.path.basename(path) for path in paths if path]
        return names if len(set(names)) == len(self.images) else list(map(str, range(len(self.images))))


def _is_picture(value: Any) -> bool:
    is_path = isinstance(value, str) and has_picture_extension(value) and os.path.isfile(value)
    return is_path or isinstance(value, bytes) or (isinstance(value, dict) and value.keys() == {"bytes", "path"})


def _picture(images: Any, folder: Path, names: list[str], index: int) -> Picture:
    value = images[index].column(0)[0].as_py()
    content = (value["bytes"] or value["path"]) if isinstance(value, dict) else value
    if not isinstance(content, str):
        return Embedded(f"Picture {names[index]}", content or b"")
    return Path(content) if os.path.exists(content) else folder / content
