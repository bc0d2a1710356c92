"""Each image's last perturbation, kept for replay."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from robusteval.core.pixels import from_levels, to_levels
from robusteval.harness.ranks import gather

ENTRY_OVERHEAD = 300


class Entry(NamedTuple):
    """Arrays, since a tensor's own bookkeeping would outweigh a small perturbation."""

    positions: Any
    values: Any
    made_at: int
    view: Any = None
    """The augmented image that the perturbation was made for, where augmenting changes the size."""

    @property
    def size(self) -> int:
        return self.positions.nbytes + self.values.nbytes + getattr(self.view, "nbytes", 0) + ENTRY_OVERHEAD


class PerturbationStore:
    """Keyed by the image's content, so it needs no index and survives shuffling. When full, the oldest goes."""

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes, self.used_bytes = limit_bytes, 0
        self._entries: dict[str, Entry] = {}
        self._unshared: set[str] = set()

    def __len__(self) -> int:
        return len(self._entries)

    def made_at(self, key: str) -> int | None:
        return self._entries[key].made_at if key in self._entries else None

    def get(self, key: str, like: Tensor) -> Tensor:
        """Zeros for an image without an entry."""
        delta = torch.zeros(like.numel(), device="cpu")
        if entry := self._entries.get(key):
            delta[torch.from_numpy(entry.positions).long()] = torch.from_numpy(entry.values).float()
        return delta.view(like.shape).to(like.device)

    def view(self, key: str) -> Tensor | None:
        entry = self._entries.get(key)
        if entry is None or entry.view is None:
            return None
        view = torch.from_numpy(entry.view)
        return from_levels(view) if view.dtype == torch.uint8 else view

    def put(self, key: str, delta: Tensor, step: int, view: Tensor | None = None) -> None:
        flat = delta.flatten().cpu()
        positions = flat.nonzero()[:, 0]
        if view is not None:
            view = view.cpu()
            view = levels if torch.equal(from_levels(levels := to_levels(view)), view) else view
        entry = Entry(positions.int().numpy().copy(), flat[positions].half().numpy().copy(), step)
        self._insert(key, entry if view is None else entry._replace(view=view.numpy().copy()))
        self._unshared.add(key)

    def _insert(self, key: str, entry: Entry) -> None:
        if old := self._entries.pop(key, None):
            self.used_bytes -= old.size
        self._entries[key] = entry
        self.used_bytes += entry.size
        while self.used_bytes > self.limit_bytes:
            self.used_bytes -= self._entries.pop(next(iter(self._entries))).size

    def share(self) -> None:
        """Swap new entries with the other processes: shuffling moves an image from one to another."""
        parts = gather({key: tuple(entry) for key, entry in self._entries.items() if key in self._unshared})
        self._unshared.clear()
        for part in parts if len(parts) > 1 else ():
            for key, fields in part.items():
                self._insert(key, Entry(*fields))

    def clear(self) -> None:
        self._entries.clear()
        self._unshared.clear()
        self.used_bytes = 0

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that the checkpoint loads with `weights_only=True`."""
        entries = self._entries.values()
        return {
            "keys": list(self._entries),
            "made_at": [entry.made_at for entry in entries],
            "counts": [len(entry.values) for entry in entries],
            "positions": torch.cat(
                [torch.zeros(0, dtype=torch.int32), *(torch.from_numpy(e.positions) for e in entries)]
            ),
            "values": torch.cat([torch.zeros(0, dtype=torch.float16), *(torch.from_numpy(e.values) for e in entries)]),
            "views": [None if entry.view is None else torch.from_numpy(entry.view) for entry in entries],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.clear()
        if state["keys"]:
            parts = (state[name].cpu().split(state["counts"]) for name in ("positions", "values"))
            views = [
                None if view is None else view.cpu().numpy()
                for view in state.get("views") or [None] * len(state["keys"])
            ]
            for key, step, view, positions, values in zip(state["keys"], state["made_at"], views, *parts, strict=True):
                self._insert(key, Entry(positions.numpy().copy(), values.numpy().copy(), step, view))
