"""Settings of the whole process, which only the command line may make: a library must leave them to its caller."""

from __future__ import annotations

import contextlib
import ctypes
import io
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from robusteval.errors import RobustevalWarning
from robusteval.harness.quiet import quiet_lightning

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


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
    shown: set[object] = set()
    with quiet_lightning():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if (note := getattr(message, "note", None)) is None or not issubclass(category, RobustevalWarning):
                usual(message, category, *where, **more)
            elif (kind := note if category is RobustevalWarning else category) not in shown:
                shown.add(kind)  # Said once, not for every batch.
                print(f"robusteval: warning ({note.code}): {note.text}", file=sys.stderr)

        warnings.showwarning = show
        yield
