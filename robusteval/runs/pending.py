"""Which images of a batch are still to be attacked."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from robusteval.core.batch import Batch
from robusteval.errors import InputError
from robusteval.verdict.records import Record


def pending(batch: Batch, positions: list[int | None], records: Mapping[int, Record]) -> tuple[Batch, set[int]]:
    """The rows without a record, under their data-set indices; and every index that the batch brings.

    A position of None is tested elsewhere.
    """
    rows: dict[int, int] = {}
    for row, position in enumerate(positions):
        if position is None:
            continue
        index = batch.own_indices[row] if batch.own_indices else position
        if batch.digests[rows.setdefault(index, row)] != batch.digests[row]:
            raise shared_index_error(index)
        if index in records:
            _check_same(records[index], batch, row)
    todo = {index: row for index, row in rows.items() if index not in records}
    return dataclasses.replace(batch.only(list(todo.values())), own_indices=list(todo)), set(rows)


def shared_index_error(index: int) -> InputError:
    return InputError(f"Two different images have the index {index}. Give each its own 'index', or leave that key out.")


def _check_same(record: Record, batch: Batch, row: int) -> None:
    if record.digest != batch.digests[row]:
        change = "differs from the one"
    elif record.label != (label := batch.labels[row] if batch.labels else record.prediction):
        change = f"has the label {label}, not {record.label} like the one"
    elif batch.targets and record.target != batch.targets[row]:
        change = f"has the target {batch.targets[row]}, not {record.target} like the one"
    else:
        return
    raise InputError(
        f"Image {record.index} {change} already attacked under that index. Start a new run in another folder; "
        "or, to resume a stream, give it in its earlier order, with the same batch size, workers and processes."
    )
