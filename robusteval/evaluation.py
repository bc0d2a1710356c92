"""The test of one loader: its batches, attacked as the settings say and turned into records."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any

import torch
from torch import Tensor

from robusteval.data.batches import read_batch
from robusteval.data.masks import Masks
from robusteval.data.plan import Plan
from robusteval.data.pools import pool_of
from robusteval.data.ranks import gather
from robusteval.data.sets import Selection
from robusteval.engine.batch import NearChanceWarning, near_chance_note, warn_if_near_chance
from robusteval.engine.oracle import Oracle
from robusteval.engine.pool import Pool
from robusteval.engine.replay import Journal
from robusteval.engine.run import attack_batch
from robusteval.engine.scheduler import Progress
from robusteval.errors import RobustevalWarning
from robusteval.forms.answers import Model
from robusteval.forms.batch import Batch
from robusteval.forms.images import checked_images
from robusteval.guides import with_loaded_networks, with_networks
from robusteval.models.classifier import preprocessing_of
from robusteval.opening import opening_check
from robusteval.records import Record, clean_counts, make_records, summarise
from robusteval.runs.findings import FindingsLog
from robusteval.runs.pending import pending, shared_index_error
from robusteval.settings import Settings
from robusteval.whitebox.reference import reference_batch

COMPARED_ROWS = 4


class Evaluation:
    """Everything that belongs to one loader in one test. Every process makes one, and finishes it."""

    def __init__(self, plan: Plan, settings: Settings, given_pool: Pool | None, records: dict[int, Record]) -> None:
        self.plan, self.settings = plan, settings
        self.pool = given_pool or pool_of(plan.road, settings.seed)
        self.records = records
        """By data-set index. One that was stored earlier counts only if this test meets its image and label."""
        self.summary: dict[str, float] = {}
        self.journal: Journal | None = None
        self.findings = FindingsLog()
        self.check_rows = 0
        """Those of the opening check on all processes, once the test is finished."""
        self._pool_is_ours, self._pool_is_compared = given_pool is None, False
        self._met: set[int] = set()
        self._masks: Masks | None = None

    @property
    def class_names(self) -> Any:
        dataset = getattr(self.plan.loader, "dataset", None)
        return getattr(getattr(dataset, "source", dataset), "class_names", None)

    def prepare(self, model: Model, masks: Masks | None) -> None:
        """A missing mask or guide is an error before any work."""
        self._masks, dataset = masks, getattr(self.plan.loader, "dataset", None)
        if masks and isinstance(dataset, Selection):
            names = dataset.source.names
            masks.check(dataset.indices, [names[index] if names else str(index) for index in dataset.indices])
        shape = tuple(self.pool.images.shape[1:]) if self.pool else preprocessing_of(model).input_shape
        with self.findings.listening():
            self.settings = with_loaded_networks(self.settings, model, shape)

    def open(self, model: Model, todo: Batch, rows: int) -> None:
        """The opening check, before the first image that is still to be attacked."""
        if len(todo) and rows and not self.findings.is_checked:
            plan = self.plan if self.pool and self._pool_is_ours else None  # Else its images may not be the test's.
            seen = opening_check(model, todo, plan, self.settings, rows)
            self.findings.note_check(seen.rows, varies=seen.varies)
        self.settings = dataclasses.replace(self.settings, seen_to_vary=self.findings.own.varies)

    def pending(self, batch: Any, batch_index: int) -> tuple[Batch, int]:
        """The rows to attack, and how many are passed over."""
        given = read_batch(self.plan.road.fields(batch), with_targets=self.settings.targets == "batch")
        positions = self.plan.rows(batch_index, given)
        if self.pool and self._pool_is_ours and not self._pool_is_compared:
            self._compare_roads(given, positions)
        todo, met = pending(given, positions, self.records)
        self._met |= met
        return self._masks.given_to(todo) if self._masks else todo, len(given) - len(todo)

    def pool_for(self, batch: Batch) -> Pool | None:
        """None lets the batch be its own pool."""
        fits = self.pool is not None and self.pool.images.shape[1:] == batch.images.shape[1:]
        return self.pool if fits or not self._pool_is_ours else None

    def _compare_roads(self, given: Batch, positions: list[int | None]) -> None:
        """An edit in `on_test_batch_start`, or one that depends on the whole batch, cannot be repeated on the pool."""
        self._pool_is_compared = True
        for image, position in list(zip(given.images, positions, strict=True))[:COMPARED_ROWS]:
            if position is None or _alike(image, first := self._read(position)):
                continue
            if _alike(first, self._read(position)):  # Else the data set varies its images, the pool's among them.
                self.pool = None
                warnings.warn(
                    "The test's images are changed on a way that start images from the data set cannot take, such as "
                    "on_test_batch_start. Each batch now serves as its own pool, so results depend on the batch size. "
                    "Make the change image by image in on_after_batch_transfer, or give `pool`.",
                    RobustevalWarning,
                    stacklevel=2,
                )
            return

    def _read(self, position: int) -> Tensor:
        return checked_images(self.plan.road.read(position).images)[0]

    def finish(self, known_classes: int) -> None:
        merged: dict[int, Record] = {}
        for part in gather([self.records[index] for index in self._met if index in self.records]):
            for record in part:
                if merged.setdefault(record.index, record).digest != record.digest:
                    raise shared_index_error(record.index)
        self.records = dict(sorted(merged.items()))
        due = max(len(self.plan.positions or ()), len(set().union(*gather(self._met))))
        if len(merged) < due:
            raise RuntimeError(
                f"The test ended with {len(merged)} of {due} images done. "
                "Either the data set repeats an index, or a stray StopIteration ended the loop."
            )
        records = list(self.records.values())
        self.summary = summarise(records, self.settings)
        if not self.plan.road.is_indexable:
            with self.findings.listening():
                _warn_of_repeats(records)
        self.check_rows = sum(gather(self.findings.own.check_rows))
        correct, total, classes = clean_counts(records, known_classes)
        if total and not correct and not near_chance_note(correct, total, classes):
            warnings.warn(f"The model gets all {total} images wrong, so none was attacked.", NearChanceWarning, 2)
        warn_if_near_chance(correct, total, classes)


def _alike(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first.float().cpu(), second.float().cpu(), atol=2e-3)


def _warn_of_repeats(records: list[Record]) -> None:
    if repeats := len(records) - len({(record.digest, record.label, record.target) for record in records}):
        warnings.warn(
            f"Images repeat in this stream: {repeats} of its {len(records)} are copies, and each copy is counted. "
            "An IterableDataset must split itself between workers and processes, or each gives all of it.",
            RobustevalWarning,
            stacklevel=2,
        )


def evaluate(
    model: Model,
    batch: Batch,
    settings: Settings,
    pool: Pool | None,
    progress: Progress | None,
    journal: Journal | None = None,
) -> tuple[list[Record], Tensor]:
    """The batch's records, and its examples as floats. Without labels, the model's own predictions stand in."""
    if not len(batch):
        return [], batch.images
    batch = dataclasses.replace(batch, labels=batch.labels or _own_labels(model, batch), given_as_bytes=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NearChanceWarning)  # One batch says little; the whole test is judged.
        if settings.method is None:
            result = reference_batch(model, batch, settings)
            references = [result] if settings.reference else []
        else:
            # First, so that a model without gradients is refused before hours of queries.
            unaided = dataclasses.replace(batch, starts=None)
            references = [reference_batch(model, unaided, settings)] if settings.reference else []
            result = attack_batch(model, batch, with_networks(settings, model, batch.images), pool, progress, journal)
            if settings.reference:
                found = dataclasses.replace(batch, starts=result.adversarial)
                references.append(reference_batch(model, found, settings, only_starts=True))
    return make_records(result, batch, settings, references), result.adversarial


def _own_labels(model: Model, batch: Batch) -> list[int]:
    oracle = Oracle(model, batch.images)
    with oracle.ready():
        # An abstention gets class 0, and so counts as wrong.
        return [max(label, 0) for label in oracle.predict(batch.images, batch.names, len(batch))]
