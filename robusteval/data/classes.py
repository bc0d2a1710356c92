"""Matching folder names and CSV labels to the model's own classes."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from robusteval.errors import InputError, choices
from robusteval.models import imagenet


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def match_classes(labels: Iterable[str], class_names: Sequence[str] | None, origin: object) -> dict[str, int]:
    """Each label's index in the model: by name, by index or by WordNet id. Never by alphabetical order."""
    exact, synonyms = defaultdict(list), defaultdict(list)
    for index, name in enumerate(class_names or ()):
        exact[_plain(name)].append(index)
        for synonym in {_plain(part) for part in name.split(",")}:
            synonyms[synonym].append(index)
    matched = {}
    for label in sorted(set(labels)):
        plain = _plain(label)
        named = exact.get(plain) or synonyms.get(plain)
        if named and len(named) > 1:
            raise InputError(f"{origin}: the label '{label}' fits classes {named}. Use the index or the WordNet id.")
        matched[label] = named[0] if named else _unnamed(label, class_names, origin)
    return matched


def _unnamed(label: str, class_names: Sequence[str] | None, origin: object) -> int:
    text = unicodedata.normalize("NFKC", label).strip().lower()
    if number := re.fullmatch(r"(\d+)([.,]0{1,2})?", text):
        if class_names and int(number[1]) >= len(class_names):
            raise InputError(f"{origin}: the label {label} is past the model's last class, {len(class_names) - 1}.")
        return int(number[1])
    if (class_names is None or len(class_names) == 1000) and text in imagenet.wordnet_ids():
        return imagenet.wordnet_ids().index(text)
    if class_names is None:
        raise InputError(
            f"{origin}: the label '{label}' is a name, but the model has no class names. Give them in the model's "
            "order with `classes` (a list, a file or 'imagenet'), or label by index."
        )
    remedy = (
        choices(label, class_names).split("Choose from")[0] if len(class_names) > 20 else choices(label, class_names)
    )
    raise InputError(
        f"{origin}: the label '{label}' is none of the model's classes. {remedy or 'Use its name or index.'}"
    )
