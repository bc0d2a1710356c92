"""The journal: the answers for batches that are not yet saved, appended as they come."""

from __future__ import annotations

import os
import threading
import time
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

FOLDER, _FILES = "journal", "[0-9]*-*.bin"
# The seal tells an entry from what a power cut may leave at the end of a file.
ENTRY = np.dtype([("key", "<i8"), ("label", "<f4"), ("seal", "<u4")])


class FileJournal:
    """Reads what all earlier processes left in a run folder, and writes a file of its own."""

    def __init__(self, run_folder: Path, *, is_vouched_for: bool = False) -> None:
        self.is_vouched_for = is_vouched_for
        self._folder = run_folder / FOLDER
        self._earlier_files = sorted(self._folder.glob(_FILES))
        earlier = np.concatenate([np.zeros(0, ENTRY), *map(_entries, self._earlier_files)])
        order = earlier["key"].argsort(kind="stable")
        self._keys, self._labels = earlier["key"][order], earlier["label"][order]
        self._given = np.zeros(len(order), np.int32)
        """At a key's first place: how many of its answers have been given out."""
        self._file: BinaryIO | None = None
        self._lock = threading.Lock()

    def recall(self, keys: NDArray[np.int64]) -> NDArray[np.float32]:
        labels = np.full(len(keys), np.nan, np.float32)
        if len(self._keys):
            firsts, ends = self._keys.searchsorted(keys), self._keys.searchsorted(keys, "right")
            for row in np.flatnonzero(firsts < ends):
                if (place := firsts[row] + self._given[firsts[row]]) < ends[row]:
                    labels[row] = self._labels[place]
                    self._given[firsts[row]] += 1
        return labels

    def note(self, keys: NDArray[np.int64], labels: NDArray[np.float32]) -> None:
        entries = np.empty(len(keys), ENTRY)
        entries["key"], entries["label"] = keys, labels
        entries["seal"] = _seals(entries)
        with self._lock:
            if self._file is None:
                self._folder.mkdir(exist_ok=True)
                self._file = (self._folder / f"{time.time_ns()}-{os.urandom(4).hex()}.bin").open("xb")
            self._file.write(entries.tobytes())
            self._file.flush()  # Once the system has it, it outlives the process.

    def forget(self) -> None:
        self._keys = self._keys[:0]
        for path in self._earlier_files:
            path.unlink(missing_ok=True)

    def batch_saved(self) -> None:
        """The records now hold all that this process's file does."""
        if (file := self._file) is not None:
            self.close()
            Path(file.name).unlink(missing_ok=True)

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()


def holds_answers(run_folder: Path) -> bool:
    return any(len(_entries(path)) for path in (run_folder / FOLDER).glob(_FILES))


def discard_journal(run_folder: Path) -> None:
    """For a run that is complete, and for a folder that another run takes over."""
    folder = run_folder / FOLDER
    for path in folder.glob(_FILES):
        path.unlink(missing_ok=True)
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


def _entries(path: Path) -> NDArray[np.void]:
    try:
        content = path.read_bytes()
    except FileNotFoundError:  # Another process has saved its batch meanwhile.
        content = b""
    entries = np.frombuffer(content, ENTRY, len(content) // ENTRY.itemsize)
    # A NaN stopped the run, and is asked for again.
    return entries[(entries["seal"] == _seals(entries)) & ~np.isnan(entries["label"])]


def _seals(entries: NDArray[np.void]) -> NDArray[np.uint32]:
    return ~(entries["key"].astype(np.uint32) ^ entries["label"].view("<u4"))
