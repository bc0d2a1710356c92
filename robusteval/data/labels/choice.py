"""Which column of a table, array of a file or feature of a data set holds the labels."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

from robusteval.core.textfiles import title_words
from robusteval.data.labels.classes import ClassMatcher, as_number
from robusteval.errors import InputError, choices

SAMPLE_ROWS = 2000
LABEL_TITLES = ("label", "labels", "class", "classname", "classid", "category", "wnid")
_CLASS = "(?:label|class|category|y)s?(?:id|name|index|idx)?"
_TRUE = "(?:true|truth|groundtruth|gt|actual)"
_TRUTH = re.compile(f"{_TRUE}(?:{_CLASS})?|{_CLASS}{_TRUE}|correct{_CLASS}")
_ANOTHER_LABEL = re.compile(f"(?:orig|original|corrected|clean|real|verified|gold){_CLASS}")
_MENTION = re.compile("label|class|categor|synset|target")
_ANSWER = re.compile(
    r"\b(?:(?:pred|adv|conf|prob|proba)s?\b|predict|guess|output|adversarial|score|confiden|probab|logit|pseudo)"
)
_BOOKKEEPING = re.compile(r"(?:k ?)?folds?|split|(?:is )?(?:train|test|val|valid)|width|height|size|weights?|correct")
_COUNTER = re.compile(r"(?:\w+ )?(?:ids?|idx|index|indices)|unnamed|row|no")

Labels = Sequence[int | None]


class Title(IntEnum):
    """What a header says of its column."""

    TRUTH = 0
    LABEL = 1
    MENTION = 2
    """Such as `fine_label`; or `target`, which to an attack is the class that the image is not."""
    UNKNOWN = 3
    OTHER = 4


class NoLabelsError(InputError):
    """Nothing here looks like labels. Whether that is a fault depends on who asked."""


def squeezed(title: str) -> str:
    return re.sub(r"[\W_]", "", title).lower()


def title_kind(title: str) -> Title:
    words = " ".join(title_words(title))
    if _TRUTH.fullmatch(squeezed(title)):
        return Title.TRUTH
    if squeezed(title) in LABEL_TITLES or _ANOTHER_LABEL.fullmatch(squeezed(title)):
        return Title.LABEL
    if _ANSWER.search(words) or re.fullmatch(f"y?pred{_CLASS}|ypred", squeezed(title)):
        return Title.OTHER
    if _MENTION.search(words):
        return Title.MENTION
    return Title.OTHER if _BOOKKEEPING.fullmatch(words) or _COUNTER.fullmatch(words) else Title.UNKNOWN


@dataclass(eq=False)
class Column:
    title: str
    kind: Title
    sample: list[str]
    """The first values, as text."""
    read: Callable[[], Labels]
    """Every image's class index, or an error that names the first value that is none."""


def find_column(titles: Sequence[str], wanted: str, option: str, origin: object) -> int:
    """By title, or else by position, counted from 1."""
    for spelling in (str, squeezed):
        if spelling(wanted) in (spelt := list(map(spelling, titles))):
            return spelt.index(spelling(wanted))
    if 1 <= (as_number(wanted) or 0) <= len(titles):
        return (as_number(wanted) or 0) - 1
    raise InputError(f"{origin} has nothing called '{wanted}' for `{option}`. {choices(wanted, titles[:30])}")


def choose_labels(
    columns: list[Column], matcher: ClassMatcher, origin: object, names: Sequence[str] | None = None
) -> tuple[Column, Labels]:
    """The column whose values name classes. Titles decide among several; if they cannot, the user is asked."""
    titles = ", ".join(f"'{column.title[:40]}'" for column in columns[:8])
    columns = sorted((column for column in columns if column.kind < Title.OTHER), key=_precedence)
    named = {column for column in columns if any(map(matcher.knows_by_name, set(column.sample)))}
    usable = [column for column in columns if _mostly_classes(column, matcher)]
    if not usable:
        for column in columns:
            if column.kind <= Title.LABEL or squeezed(column.title) in ("target", "targets"):
                return column, column.read()
        for column in columns:
            if column in named or (not matcher.names and _is_categorical(column)):
                return column, column.read()
        raise NoLabelsError(
            f"{origin}: nothing in it is clearly the label. Check the model's `classes`, or set `label_column`"
            f"{f' to one of {titles}' if titles else ''}."
        )
    leader = min(usable, key=lambda column: (column.kind, column.kind is Title.UNKNOWN and column not in named))
    if not (leader in named and leader.kind is Title.UNKNOWN) and (matcher.names or leader.kind > Title.LABEL):
        for column in columns[: columns.index(leader)]:
            if column.kind <= Title.LABEL and any(column.sample):  # Called the label, so its fault is the news.
                return column, column.read()
    if leader.kind is Title.UNKNOWN and leader not in named:
        for column in columns:
            if column not in usable and (column in named or _is_categorical(column)):
                raise _doubt(origin, leader, column, f"'{leader.sample[0]}'", f"'{column.sample[0]}'")
    labels = leader.read()
    for rival in usable:
        if rival is not leader and _is_rival(rival, leader, named):
            _compare(leader, labels, rival, matcher, origin, names)
    return leader, labels


def first_difference(one: Labels, other: Labels) -> int | None:
    pairs = enumerate(zip(one, other, strict=True))
    return next((at for at, (a, b) in pairs if a != b and a is not None and b is not None), None)


def shown(label: int | None, matcher: ClassMatcher) -> str:
    return f"'{matcher.names[label]}'" if label is not None and label < len(matcher.names) else f"class {label}"


def _precedence(column: Column) -> tuple[int, int]:
    title = squeezed(column.title)
    return column.kind, LABEL_TITLES.index(title) if title in LABEL_TITLES else len(LABEL_TITLES)


def _mostly_classes(column: Column, matcher: ClassMatcher) -> bool:
    """A few strays are typing errors to be reported, and no reason to take another column."""
    known = {value for value in set(column.sample) if matcher.knows(value)}
    return bool(known) and 2 * sum(value in known for value in column.sample) >= len(column.sample)


def _is_categorical(column: Column) -> bool:
    values = set(column.sample)
    return 1 < len(values) < len(column.sample) and all(re.search(r"[^\W\d_]", value) for value in values)


def _is_rival(other: Column, leader: Column, named: set[Column]) -> bool:
    pairs = set(zip(leader.sample, other.sample, strict=False))
    if other.kind is leader.kind:
        return leader.kind is Title.MENTION or other in named or leader not in named
    if leader.kind is Title.MENTION:  # An attack's target differs from the label in every row.
        return other in named or ("target" in leader.title.lower() and all(one != two for one, two in pairs))
    # Numbers beside the names that they stand for may be the data set's own numbering, and not the model's.
    spells_out = len(pairs) == len(set(leader.sample)) == len(set(other.sample)) > 1
    return spells_out and other in named and leader not in named and "target" not in other.title.lower()


def _compare(
    leader: Column, labels: Labels, rival: Column, matcher: ClassMatcher, origin: object, names: Sequence[str] | None
) -> None:
    try:
        others = rival.read()
    except InputError as error:
        if leader.kind is not Title.UNKNOWN:
            return
        raise _doubt(origin, leader, rival, f"'{leader.sample[0]}'", f"'{rival.sample[0]}'") from error
    if (at := first_difference(labels, others)) is not None:
        image = f" for {names[at] if names else f'image {at}'}"
        raise _doubt(origin, leader, rival, shown(labels[at], matcher) + image, shown(others[at], matcher))


def _doubt(origin: object, one: Column, other: Column, first: str, second: str) -> InputError:
    return InputError(
        f"{origin}: the labels could be '{one.title}', which gives {first}, or '{other.title}', which gives {second}. "
        "Choose one with `label_column`."
    )
