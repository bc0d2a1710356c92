"""A model's output as it comes: tensors, arrays and plain values, in any nest of tuples, lists and dicts."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor


def parts_of(output: Any) -> Mapping[Any, Any] | None:
    """The parts of an output that has several, by name or position. A list is taken to hold one entry for each row."""
    if isinstance(output, Mapping):
        return output
    if hasattr(output, "_asdict"):
        return dict(output._asdict())
    if dataclasses.is_dataclass(output):
        return {part.name: getattr(output, part.name) for part in dataclasses.fields(output)}
    return dict(enumerate(output)) if isinstance(output, tuple) else None


def leaves(output: Any) -> Iterator[Any]:
    parts = dict(enumerate(output)) if isinstance(output, list) else parts_of(output)
    if parts is not None:
        for part in parts.values():
            yield from leaves(part)
    elif output is not None:
        yield output


def some_rows(output: Any, rows: slice | Sequence[int], total: int, one_row: Any) -> Any:
    """Those of an output for `total` rows, in its own form. That for `one_row` shows which lists go by row."""
    if isinstance(output, (Tensor, np.ndarray)):
        return output[rows] if output.shape[:1] == (total,) else output  # type: ignore[index]
    if isinstance(output, list) and len(output) == total and len(one_row) == 1:
        return output[rows] if isinstance(rows, slice) else [output[row] for row in rows]
    parts, alike = (dict(enumerate(side)) if isinstance(side, list) else parts_of(side) for side in (output, one_row))
    if parts is None or alike is None:
        return output
    cut: dict[Any, Any] = {name: some_rows(part, rows, total, alike[name]) for name, part in parts.items()}
    if dataclasses.is_dataclass(output) or hasattr(output, "_asdict"):
        return type(output)(**cut)
    return cut if isinstance(output, Mapping) else type(output)(cut.values())


def outline(output: Any) -> str:
    """For a message."""
    if hasattr(output, "shape"):
        return f"shape {tuple(output.shape)}"
    if (parts := parts_of(output)) is not None:
        return "(" + ", ".join(f"{name}: {outline(part)}" for name, part in parts.items() if part is not None) + ")"
    return f"a list of {outline(output[0])}" if isinstance(output, list) and output else type(output).__name__
