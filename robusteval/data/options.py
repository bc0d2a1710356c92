"""What the user has said about a source, and the choice of a split that follows from it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from robusteval.core.textfiles import title_words
from robusteval.errors import InputError, choices

_SPLIT_WORDS = {
    "test": ("test", "testing", "testset", "xtest", "ytest"),
    "val": ("val", "valid", "validation", "valset", "dev", "eval"),
    "train": ("train", "training", "trainset", "xtrain", "ytrain"),
}


def split_of(name: str) -> str | None:
    """The split that a name such as `Testing`, `X_test` or `LOC_val_solution.csv` belongs to."""
    words = set(title_words(name))
    splits = [split for split, known in _SPLIT_WORDS.items() if words.intersection(known)]
    return splits[0] if len(splits) == 1 else None


@dataclass(frozen=True)
class Wanted:
    """The arguments of `load_images` that settle what content alone may leave open."""

    split: str | None = None
    train: bool = False
    image_column: str | None = None
    label_column: str | None = None
    white_level: float | None = None
    labelled: bool = True
    """False for a model that is compared with its own output."""

    def splits(self, names: Collection[str], origin: object) -> Iterator[str]:
        """The parts to try, best first: for a test, the held-out ones. The caller takes the first with labels."""
        if self.split in names or (self.split is None and len(names) == 1):
            yield self.split or next(iter(names))
            return
        if len(alike := [name for name in names if name.rpartition("/")[2] == self.split]) == 1:
            yield alike[0]
            return
        kinds = [split_of(self.split)] if self.split else ["train"] if self.train else list(_SPLIT_WORDS)
        groups = [group for kind in kinds if kind and (group := [name for name in names if split_of(name) == kind])]
        if not groups and self.split:
            remedy = choices(self.split, names) if names else "Leave `split` out."
            raise InputError(f"{origin} has no split '{self.split}'. {remedy}")
        for group in groups or [list(names)]:
            if len(group) > 1:
                option = "Give it as `train_source`" if self.train else "Choose it with `split`"
                raise InputError(f"{origin} holds {' and '.join(sorted(group))}, and either could be meant. {option}.")
            yield group[0]

    def refuse_split(self, origin: object) -> None:
        if self.split is not None:
            raise InputError(f"{origin} has no splits. Leave `split` out.")

    def split_note(self, taken: str, names: Collection[str]) -> str:
        others = sorted(set(names) - {taken})
        note = f"The split is {taken}" + (f", not {' or '.join(others)}." if others else ".")
        if split_of(taken) == "train" and not self.train:
            note += " A model that was trained on these images does better on them than on new ones."
        return note
