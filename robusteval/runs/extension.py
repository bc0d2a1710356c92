"""Going on from a finished run's examples to a larger budget."""

from __future__ import annotations

import bisect
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset

from robusteval.core.batch import Batch
from robusteval.engine.ledger import curve_queries
from robusteval.errors import InputError
from robusteval.models.remote.options import holds_url
from robusteval.runs.folder import Run
from robusteval.settings import WHITE_BOX, Settings
from robusteval.verdict.records import Record

SECOND_FREE_ROWS = 2
"""An image has had its free prediction and confirmation, so the extension's own are charged."""

Evaluate = Callable[[Batch, Settings], tuple[list[Record], Tensor]]


class StoredImages(Dataset[dict[str, Any]]):
    """A run's originals, so that its source of images is not needed again."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.labels = [record.label for record in run.records]
        self.predicted = self.labels if run.manifest.self_labelled else None
        self.class_names, self.note = run.manifest.class_names, run.manifest.selection

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, position: int) -> dict[str, Any]:
        record = self._run.records[position]
        image = self._run.original(record.index)
        item = {"image": image, "label": record.label, "index": record.index, "name": record.name}
        return item if record.target is None else item | {"target": record.target}


def check_extendable(run: Run, queries: int) -> None:
    settings = run.settings
    if settings.attack == WHITE_BOX:
        raise InputError(f"{run.path} holds the white-box reference, which has no budget of queries to raise.")
    if not run.complete:
        raise InputError(f"{run.path} is unfinished. Run its command again to finish it, and then extend it.")
    if queries <= (least := settings.queries + SECOND_FREE_ROWS):
        raise InputError(
            f"--queries is the new total for each image, and {run.path} has had {settings.queries:,} already. "
            f"Give more than {least:,}."
        )
    if holds_url(settings.stored()):
        raise InputError(f"The settings of {run.path} hold a URL, and an address in a folder is never called.")
    for name, value in settings.attack_options.items():
        if isinstance(value, str) and value.startswith("<"):
            raise InputError(
                f"The option '{name}' of {run.path} was an object, {value}, which a folder cannot hold. "
                "Go on in Python, by giving run_attack the examples as `starts`."
            )


class Extension:
    """Attacks from the earlier examples, and joins both parts into records that are no worse."""

    def __init__(self, run: Run, settings: Settings) -> None:
        """`settings` are the run's, with the new total."""
        self._run, self._before = run, {record.index: record for record in run.records}
        spent = run.settings.queries
        self.settings = dataclasses.replace(settings, extended_from=[*(run.settings.extended_from or ()), spent])
        self.further = dataclasses.replace(
            settings,
            queries=settings.queries - spent - SECOND_FREE_ROWS,
            # With the same seed, the same random starts and probes would be paid for again.
            seed=int(np.random.SeedSequence([settings.seed, spent]).generate_state(1)[0]),
            targets=None if settings.targets is None else "batch",
            reference=False,
        )
        """The settings of the second part alone."""

    def attack(
        self, batch: Batch, evaluate: Evaluate, others: dict[tuple[str, int], Tensor]
    ) -> tuple[list[Record], Tensor]:
        """`evaluate` puts its closest examples into `others`. The earlier run's are added where they still count."""
        before, examples = [self._before[index] for index in batch.indices], batch.images.clone()
        for row, record in enumerate(before):
            if record.found:
                examples[row] = self._run.example(record.index).to(examples)
        targets = [record.target for record in before if record.target is not None] or None
        rows = [row for row, record in enumerate(before) if self._can_gain(record)]
        records, found = evaluate(dataclasses.replace(batch, starts=examples, targets=targets).only(rows), self.further)
        after, joined = dict(zip(rows, zip(records, found, strict=True), strict=True)), []
        for row, old in enumerate(before):
            new, example = after.get(row, (None, None))
            better = new is not None and new.attacked and self._distance(new) <= self._distance(old)
            closest = self._closest(old, new, example, others)
            if better and example is not None:
                examples[row] = example
            kept = dataclasses.replace(new if new and better else old, digest=batch.digests[row])
            joined.append(self._joined(dataclasses.replace(kept, closest_distance=closest), old, new))
        return joined, examples

    def _closest(
        self, old: Record, new: Record | None, example: Tensor | None, others: dict[tuple[str, int], Tensor]
    ) -> float:
        """The distance of the closest example of both parts. That example, and the reference's, go into `others`."""
        norm, key = self.settings.norm, ("closest", old.index)
        earlier = {(kind, old.index): self._run.example(old.index, kind) for kind in self._run.other_examples(old)}
        if new is not None and example is not None and new.found and new.closest(norm) <= old.closest(norm):
            others.update(earlier | {key: others.get(key, example)})
            return new.closest(norm)
        others.update(earlier)
        return old.closest(norm)

    def _can_gain(self, record: Record) -> bool:
        return record.attacked and not (record.found and self.settings.fixed_epsilon)

    def _distance(self, record: Record) -> float:
        return getattr(record, self.settings.norm) if record.found else math.inf

    def _joined(self, kept: Record, old: Record, new: Record | None) -> Record:
        later_success = old.queries + new.first_success if new and new.first_success else None
        return dataclasses.replace(
            kept,
            queries=old.queries + (new.queries + new.free_queries if new else 0),
            free_queries=old.free_queries,
            abstentions=old.abstentions + (new.abstentions if new else 0),
            first_success=old.first_success or later_success,
            reference_distance=old.reference_distance,
            unaided_distance=old.unaided_distance,
            reference_rounded=old.reference_rounded,
            reference_steadiness=old.reference_steadiness,
            reference_rows=old.reference_rows,
            curve=self._curve(old, new),
        )

    def _curve(self, old: Record, new: Record | None) -> NDArray[np.float32]:
        marks, spent = curve_queries(self.settings.queries), self._run.settings.queries
        curve = _sampled(old.curve, self._run.curve_queries, marks)
        if new is None:
            return curve
        later = _sampled(new.curve, curve_queries(self.further.queries), [mark - spent for mark in marks])
        return np.minimum(curve, later)


def _sampled(curve: NDArray[np.float32], known: list[int], wanted: list[int]) -> NDArray[np.float32]:
    """At each wanted count, the last value that is known by then."""
    return np.array([math.inf, *curve], np.float32)[[bisect.bisect_right(known, mark) for mark in wanted]]
