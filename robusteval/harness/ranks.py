"""What the processes of one run tell each other."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from robusteval.errors import InputError

T = TypeVar("T")


def process_lost(which: str = "Another process", cause: str = "it no longer answers") -> ConnectionError:
    error = ConnectionError(f"{which} of this run has stopped ({cause}), so this one stops too")
    error.add_note("Start every process again to go on from what was saved.")
    return error


def gather(value: Any, group: Any = None) -> list[Any]:
    """The value of every process, in rank order."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return [value]
    values = [None] * torch.distributed.get_world_size()
    try:
        with torch.inference_mode(False):  # gloo fails on inference tensors.
            torch.distributed.all_gather_object(values, value, group)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise process_lost() from error
    return values


def together(action: Callable[[], T]) -> T:
    """Run by every process. If one refuses, all do: the others would wait for it for ever."""
    try:
        result = action()
    except (InputError, OSError) as error:
        gather(error)
        raise
    if refusal := next((error for error in gather(None) if error is not None), None):
        raise refusal
    return result
