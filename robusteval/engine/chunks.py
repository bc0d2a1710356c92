"""How many rows go into one forward pass."""

from __future__ import annotations

import torch

TIMED_PASSES = 4
PATIENCE = 200


def default_rows(entries: int, device: torch.device) -> int:
    """A CPU is fastest while activations fit its cache; an accelerator wants all that it can get."""
    if device.type == "cpu":
        return max(4, min(256, 3 * 2**16 // entries))
    return max(16, min(2048, 2**24 // entries))


class ChunkSize:
    """A fixed size or, if `timed`, the fastest of a few tried on real queries. It halves when memory runs out."""

    def __init__(self, rows: int, *, timed: bool = False) -> None:
        self._untried = sorted({max(1, rows // 4), max(1, rows // 2), rows, 2 * rows, 4 * rows}) if timed else []
        self.rows = self._untried.pop(0) if timed else rows
        self.is_timing = timed
        self._rates: list[float] = []
        self._passes = 0
        self._asked_alone: set[int] = set()
        self._best = (0.0, self.rows)

    def passes(self, count: int, *, alone: bool = False) -> list[slice]:
        """Full passes, and the rest in powers of two. cuDNN and compilers tune themselves anew for every batch size.

        An image that is `alone` keeps a size that it asks for again, such as that of drift's rounds.
        """
        rest = count % self.rows
        parts = [slice(first, first + self.rows) for first in range(0, count - rest, self.rows)]
        is_kept = alone and rest in self._asked_alone
        if alone:
            self._asked_alone.add(rest)
        while rest:
            size = rest if is_kept else 1 << rest.bit_length() - 1
            parts.append(slice(count - rest, count - rest + size))
            rest -= size
        return parts

    def record(self, rows: int, seconds: float) -> None:
        if not self.is_timing:
            return
        self._passes += 1
        if rows == self.rows:
            self._rates.append(rows / max(seconds, 1e-9))
        if len(self._rates) == TIMED_PASSES or self._passes == PATIENCE:  # Few images may never fill a large chunk.
            self._best = max(self._best, (max(self._rates[1:], default=0.0), self.rows))  # The first pass is warm-up.
            self._rates, self._passes = [], 0
            self.is_timing = bool(self._untried)
            self.rows = self._untried.pop(0) if self._untried else self._best[1]

    def back_off(self, failed_rows: int) -> None:
        self.rows, self.is_timing = max(1, failed_rows // 2), False
