"""Settings of the whole process, which only the command line may make: a library must leave them to its caller."""

from __future__ import annotations

import contextlib
import ctypes
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from robusteval.errors import RobustevalWarning

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# Advice from Lightning that does not apply here, or that the user cannot act on.
_NOISE = (
    ".*does not have many workers",
    ".*args parameter is intended",
    ".*is smaller than the logging interval",
    ".*exists and is not empty",
    ".*Using `DistributedSampler` with the dataloaders",
    ".*Total length of `list` across ranks is zero",
    ".*LeafSpec",
)


def keep_freed_memory() -> None:
    """glibc hands large blocks back after every forward pass, and faulting them in again can halve the speed."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_TRIM_THRESHOLD, 2**29)
        mallopt(_M_MMAP_THRESHOLD, 2**25)


@contextlib.contextmanager
def prepared_process() -> Iterator[None]:
    keep_freed_memory()
    if os.getcwd() not in sys.path:  # Class paths may name the user's own files.
        sys.path.append(os.getcwd())
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    shown: set[object] = set()
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if (note := getattr(message, "note", None)) is None or not issubclass(category, RobustevalWarning):
                usual(message, category, *where, **more)
            elif (kind := note if category is RobustevalWarning else category) not in shown:
                shown.add(kind)  # Said once, not for every batch.
                print(f"robusteval: warning ({note.code}): {note.text}", file=sys.stderr)

        warnings.showwarning = show
        for pattern in _NOISE:
            warnings.filterwarnings("ignore", pattern)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
