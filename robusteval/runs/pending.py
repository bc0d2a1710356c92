"""Which images of a batch are still to be attacked."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from robusteval.errors import InputError
from robusteval.forms.batch import Batch
from robusteval.records import Record


def pending(batch: Batch, positions: list[int | None], records: Mapping[int, Record]) -> Batch:
    """The rows without a record, under their data-set indices. A position of None is tested elsewhere."""
    rows: dict[int, int] = {}
    for row, position in enumerate(positions):
        if position is None or (index := batch.own_indices[row] if batch.own_indices else position) in rows:
            continue
        if index not in records:
            rows[index] = row
        elif records[index].digest != batch.digests[row]:
            raise InputError(f"Image {index} differs from the one already attacked under that index. Start a new run.")
    return dataclasses.replace(batch.only(list(rows.values())), own_indices=list(rows))
