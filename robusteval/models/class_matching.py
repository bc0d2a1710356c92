"""Matching folder names, written labels and a service's answers to the model's own classes."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from robusteval.core.conventions import Conventions
from robusteval.errors import InputError, choices
from robusteval.models import imagenet
from robusteval.models.class_names import WORDNET_ID

BOXES = re.compile(r"(n\d{8})(?: \d+){4}(?: \1(?: \d+){4})*")
"""A label in ImageNet's LOC_*_solution.csv: the class, with a box for each object."""
# As spreadsheets and np.savetxt write whole numbers. 1.000 is missing, since it may be a thousand.
_NUMBER = re.compile(r"\d{1,15}(?:[.,](?:00?|0{4,}))?|\d(?:[.,]\d+)?[eE]\+\d\d?")
_PREFIXED = re.compile(r"(n\d{8}|\d+)[ .:,]+(\D.*)")


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def as_number(label: str) -> int | None:
    text = unicodedata.normalize("NFKC", label).strip()
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
    return int(number) if number is not None and number.is_integer() else None


@functools.cache
def _imagenet_classes() -> dict[str, tuple[int, str]]:
    """By WordNet id: the index, and the name unless two classes share it."""
    names = list(map(_plain, imagenet.class_names()))
    counts = Counter(names)
    return {
        wordnet_id: (index, name if counts[name] == 1 else "")
        for index, (wordnet_id, name) in enumerate(zip(imagenet.wordnet_ids(), names, strict=True))
    }


class ClassMatcher:
    """A label's index in the model: by name, by index or by WordNet id. Never by alphabetical order."""

    def __init__(self, conventions: Conventions) -> None:
        self.names = list(conventions.class_names or ())
        ids = conventions.class_ids or ()
        self._counts_from_one = "1" in ids
        exact, synonyms, bare = defaultdict(list), defaultdict(list), defaultdict(list)
        for index, name in enumerate(self.names):
            exact[_plain(name)].append(index)
            for synonym in {_plain(part) for part in name.split(",")}:
                synonyms[synonym].append(index)
            if prefixed := _PREFIXED.fullmatch(_plain(name)):
                for part in filter(lambda part: not part.isdigit(), prefixed.groups()):
                    bare[part].append(index)
        wordnet = {entry: [index] for index, entry in enumerate(ids) if not self._counts_from_one}
        self._named = {**bare, **wordnet, **synonyms, **exact}

    def knows(self, label: str) -> bool:
        return bool(self._fits(label))

    def knows_by_name(self, label: str) -> bool:
        return as_number(label) is None and self.knows(label)

    def own_name(self, label: str) -> str | None:
        """The model's spelling, if the label is the name of just one class."""
        names = {self.names[index] for index in self._by_name(label)} if self.names else set()
        return names.pop() if len(names) == 1 else None

    def index(self, label: str, origin: object) -> int:
        fits = self._fits(label)
        if len(fits) == 1:
            return fits[0]
        if fits:
            raise InputError(f"{origin}: the label '{label}' fits classes {fits}. Use the index or the WordNet id.")
        if as_number(label) is not None:
            raise InputError(
                f"{origin}: the label {label} is past the model's last class, {len(self.names) - 1}. "
                "Classes are counted from 0."
            )
        if not self.names:
            raise InputError(
                f"{origin}: the label '{label}' is a name, but the model has no class names. Give them in the model's "
                "order with `classes`: a list, a file, 'imagenet', or the folder that it was trained on, if "
                "ImageFolder numbered them. Or label by index."
            )
        remedy = choices(label, self.names)
        remedy = remedy.split("Choose from")[0] if len(self.names) > 20 else remedy
        raise InputError(
            f"{origin}: the label '{label}' is none of the model's classes. {remedy or 'Use its name or index.'}"
        )

    def match(self, labels: Iterable[str], origin: object) -> dict[str, int]:
        """All the labels of one source, since only together do they show what their numbers count."""
        matched = {label: self.index(label, origin) for label in sorted(set(labels))}
        numbers = {label: number for label in matched if (number := as_number(label)) is not None}
        indices = {label: number for label, number in numbers.items() if not self._by_name(label)}
        renamed = next((label for label, number in numbers.items() if matched[label] != number), None)
        if indices and renamed is not None:
            raise InputError(
                f"{origin}: the label {renamed} is the name of class {matched[renamed]}, but {min(indices)} is no name "
                "and can only be an index. Label all images by name, or leave out `classes` to label them by index."
            )
        has_first, has_last = 0 in indices.values(), len(self.names) in indices.values()
        if not (self._counts_from_one and indices) or (has_first and not has_last):
            return matched
        if has_first == has_last:
            number = min(set(indices.values()) - {0}, default=1)
            raise InputError(
                f"{origin}: the label {number} is '{self.names[number - 1]}' as the file of class names counts, "
                "from 1, but the model counts from 0. Label by name, or give `classes` as a list and count from 0."
            )
        return matched | {label: number - 1 for label, number in indices.items()}

    def renumbering(self, own_names: Sequence[str]) -> list[int] | None:
        """The model's index for each of a data set's classes, if the model has every one of them by name."""
        fits = [self._by_name(name) for name in own_names]
        return [fit[0] for fit in fits] if fits and all(len(fit) == 1 for fit in fits) else None

    def shares_numbering(self, own_names: Sequence[str]) -> bool:
        """Nothing speaks against a data set's own numbers being the model's: other words for the same classes."""
        if not self.names:
            return True
        spellings = ((name, name.removesuffix("s"), f"{name}s") for name in own_names)
        found = (next(filter(None, map(self._by_name, names)), None) for names in spellings)
        fits = [(index, fit) for index, fit in enumerate(found) if fit]
        misplaced = sum(index not in fit for index, fit in fits)
        return len(own_names) == len(self.names) and misplaced <= len(fits) // 50  # ImageNet has a few homonyms.

    def _fits(self, label: str) -> list[int]:
        if named := self._by_name(label):
            return named
        number = as_number(label)
        in_range = number is not None and (not self.names or number < len(self.names) + self._counts_from_one)
        return [number] if in_range and number is not None else []

    def _by_name(self, label: str) -> list[int]:
        plain = _plain(label)
        if plain in self._named:
            return self._by_case(self._named[plain], label)
        if (number := as_number(label)) is not None:
            return self._named.get(str(number), [])
        if boxes := BOXES.fullmatch(plain):
            return self._by_name(boxes[1])
        if WORDNET_ID.fullmatch(plain):
            index, name = _imagenet_classes().get(plain, (None, ""))
            if index is not None and len(self.names) in (0, 1000):
                return [index]
            return self._named.get(name, []) if name else []
        if prefixed := _PREFIXED.fullmatch(plain):  # Such numbers only sort folders, and often count from 1.
            by_id = [] if prefixed[1].isdigit() else self._by_name(prefixed[1])
            return by_id or self._named.get(prefixed[2], [])
        return self._by_synonyms(label) if "," in plain else []

    def _by_synonyms(self, label: str) -> list[int]:
        """`tench, Tinca tinca`, but not `cat, dog`."""
        if joined := self._named.get(_plain(label.replace(",", " "))):
            return joined
        first, *others = (self._named.get(_plain(part), []) for part in label.split(","))
        # Some of ImageNet's synonyms are the names of other classes: `projectile, missile`.
        is_one = len(self.names) == 1000 or all(other in ([], first) for other in others)
        return self._by_case(first, label.partition(",")[0]) if is_one else []

    def _by_case(self, fits: list[int], label: str) -> list[int]:
        """ImageNet's `Cardigan` is a dog, and its `cardigan` is knitted."""
        firsts = {index: self.names[index].partition(",")[0] for index in fits}
        are_twins = len(set(map(_plain, firsts.values()))) == 1
        return [index for index in fits if are_twins and firsts[index] == label] or fits
