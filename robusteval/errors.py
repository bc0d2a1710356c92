"""The errors and warnings that users are meant to read."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy."""


class RobustevalWarning(UserWarning):
    """The run goes on, but its figures may not mean what the user expects."""

    def __init__(self, *arguments: object, note: Any = None) -> None:
        super().__init__(*arguments)
        self.note = note
        """The `Note` that it shows, with its stable `code`."""


def choices(word: str, known: Iterable[str]) -> str:
    """The remedy for a mistyped name."""
    names = list(known)
    close = difflib.get_close_matches(word, names, n=1)
    return (f"Did you mean '{close[0]}'? " if close else "") + f"Choose from: {', '.join(names)}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package '{module}', which could not be imported ({error}). "
            f'Install it: pip install ".[{extra}]" in the robusteval checkout, or pip install {module}'
        ) from error


def import_object(path: str) -> Any:
    """The object that a path such as `package.module.Name` or `package.module:Name` names."""
    module, _, name = path.replace(":", ".").rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot import '{path}': {error}. Write it as module.Name, with the module installed or in this folder."
        ) from error
