"""A model's class names, from a list or a file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from robusteval.models import imagenet
from robusteval.textfiles import read_text


def read_class_names(classes: str | Sequence[str] | None) -> list[str] | None:
    if classes == "imagenet":
        return imagenet.class_names()
    if isinstance(classes, str):
        return [line.strip() for line in read_text(Path(classes), 2**24).split("\n") if line.strip()]
    return None if classes is None else [str(name) for name in classes]
