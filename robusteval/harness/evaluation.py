"""The test of one loader: its batches, attacked as the settings say and turned into records."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from robusteval.core.batch import Batch
from robusteval.core.facts import ModelFacts
from robusteval.core.images import checked_images
from robusteval.data.sets import Selection, notes_of
from robusteval.engine.oracle import Oracle
from robusteval.engine.pool import Pool
from robusteval.engine.probing import Behaviour
from robusteval.engine.replay import Journal
from robusteval.engine.result import AttackResult
from robusteval.engine.scheduler import Progress
from robusteval.errors import InputError
from robusteval.harness.batches import read_batch
from robusteval.harness.masks import Masks, check_one_each
from robusteval.harness.opening import opening_check
from robusteval.harness.plan import Plan
from robusteval.harness.pools import pool_of
from robusteval.harness.ranks import gather
from robusteval.harness.references import are_sampled, full_references, short_references
from robusteval.models.guides import attack_with_networks, with_loaded_networks
from robusteval.notes import tell, warn
from robusteval.runs.findings import FindingsLog
from robusteval.runs.pending import pending, shared_index_error
from robusteval.settings import RunSettings, Settings
from robusteval.verdict.classes import coverage_notes
from robusteval.verdict.evidence import Evidence
from robusteval.verdict.judge import Verdict, judge
from robusteval.verdict.records import Record, Reference, make_records
from robusteval.whitebox.reference import reference_batch

COMPARED_ROWS = 4


class Evaluation:
    """Everything that belongs to one loader in one test. Every process makes one, and finishes it."""

    def __init__(
        self, facts: ModelFacts, plan: Plan, settings: Settings, given_pool: Pool | None, records: dict[int, Record]
    ) -> None:
        self.facts, self.plan, self.settings = facts, plan, settings
        self.guides: list[dict[str, Any]] = []
        self.pool = given_pool or pool_of(plan.feed, settings.seed)
        self.records = records
        """By data-set index. One that was stored earlier counts only if this test meets its image and label."""
        self.summary: dict[str, float] = {}
        self.journal: Journal | None = None
        self.findings = FindingsLog()
        self.after_opening: Callable[[Behaviour], None] | None = None
        self.check_rows = 0
        """Those of the opening check on all processes, once the test is finished."""
        self._pool_is_ours, self._pool_is_compared = given_pool is None, False
        self._met: set[int] = set()
        self._masks: Masks | None = None
        self.other_examples: dict[tuple[str, int], Tensor] = {}
        """The closest and the reference's examples of the batch at hand, by kind and index."""
        self._positions: dict[int, int] = {}
        self._may_have_gradients = True
        self._shape: tuple[int, ...] | None = None
        self._classes = 0
        self.verdict: Verdict | None = None

    @property
    def class_names(self) -> Any:
        dataset = getattr(self.plan.loader, "dataset", None)
        return getattr(getattr(dataset, "source", dataset), "class_names", None)

    def prepare(self, masks: Masks | None) -> None:
        """A missing mask or guide is an error before any work."""
        if fault := self.facts.untrained:
            raise InputError(fault)
        self._masks, dataset = masks, getattr(self.plan.loader, "dataset", None)
        check_one_each(self.plan.feed, masks.count if masks else None, "masks")
        if isinstance(self.settings.targets, list):
            check_one_each(self.plan.feed, len(self.settings.targets), "targets")
        if masks and isinstance(dataset, Selection):
            names = dataset.source.names
            masks.check(dataset.indices, [names[index] if names else str(index) for index in dataset.indices])
        shape = tuple(self.pool.images.shape[1:]) if self.pool else self.facts.conventions.input_shape
        self.findings.add([*self.facts.notes, *notes_of(dataset)])
        if self.settings.method:
            with self.findings.listening():
                method, self.guides = with_loaded_networks(self.settings.method, self.facts.model, shape, self.pool)
            self.settings = dataclasses.replace(self.settings, method=method)

    @property
    def run_settings(self) -> RunSettings:
        return RunSettings(**vars(self.settings), guides=self.guides or None)

    def open(self, todo: Batch, rows: int) -> None:
        """The opening check, before the first image that is still to be attacked."""
        if len(todo) and rows and not self.findings.is_checked:
            plan = self.plan if self.pool and self._pool_is_ours else None  # Else its images may not be the test's.
            seen = opening_check(self.facts.model, todo, plan, self.settings, rows)
            self.findings.note_check(seen.rows, varies=seen.varies)
            if self.after_opening:
                self.after_opening(seen)
        self.facts = self.facts.having_seen(varies=self.findings.own.varies)

    def pending(self, batch: Any, batch_index: int) -> tuple[Batch, int]:
        """The rows to attack, and how many are passed over."""
        given = read_batch(self.plan.feed.fields(batch), with_targets=self.settings.targets == "batch")
        positions = self.plan.rows(batch_index, given)
        if self.pool and self._pool_is_ours and not self._pool_is_compared:
            self._compare_feeds(given, positions)
        todo, met = pending(given, positions, self.records)
        self._met |= met
        placed = [(row, position) for row, position in enumerate(positions) if position is not None]
        self._positions = {given.own_indices[row] if given.own_indices else at: at for row, at in placed}
        self.other_examples, self._shape = {}, self._shape or tuple(given.images.shape[1:])
        return self._masks.given_to(todo) if self._masks else todo, len(given) - len(todo)

    def pool_for(self, batch: Batch) -> Pool | None:
        """None lets the batch be its own pool."""
        fits = self.pool is not None and self.pool.images.shape[1:] == batch.images.shape[1:]
        return self.pool if fits or not self._pool_is_ours else None

    def attack(self, batch: Batch, settings: Settings, progress: Progress | None) -> tuple[list[Record], Tensor]:
        """The batch's records, and its examples as floats. Without labels, the model's own predictions stand in."""
        if not len(batch):
            return [], batch.images
        facts = self.facts
        batch = dataclasses.replace(batch, labels=batch.labels or _own_labels(facts, batch), given_as_bytes=False)
        # First, so that a model without gradients is refused before hours of queries.
        unaided = dataclasses.replace(batch, starts=None)
        searches = [reference_batch(facts, unaided, settings)] if settings.reference else []
        if settings.method is None:
            result = searches[0] if searches else reference_batch(facts, batch, settings)
        else:
            result = attack_with_networks(facts, batch, settings, self.pool_for(batch), progress, self.journal)
        self._classes = result.classes or 0
        references = self._references(batch, settings, result, searches)
        records = make_records(result, batch, settings, references)
        for row, record in enumerate(records):
            for kind in record.other_examples(settings.norm):
                example = result.closest[row] if kind == "closest" else references[row].example
                self.other_examples[kind, record.index] = example
        return records, result.adversarial

    def _references(
        self, batch: Batch, settings: Settings, result: AttackResult, searches: list[AttackResult]
    ) -> dict[int, Reference]:
        if searches:
            if settings.method:
                found = dataclasses.replace(batch, starts=result.closest)
                searches = [*searches, reference_batch(self.facts, found, settings, only_starts=True)]
            return full_references(self.facts, batch, settings, searches, result)
        if not (settings.short_reference and settings.method and self._may_have_gradients) or settings.decision:
            return {}
        positions = [self._positions[index] for index in batch.indices]
        sampled = are_sampled(positions, self.plan.positions, settings, batch.images.shape)
        rows = [row for row, attacked in enumerate(result.attacked.tolist()) if attacked and sampled[row]]
        references = short_references(self.facts, batch, settings, result, rows) if rows else {}
        self._may_have_gradients = references is not None
        return references or {}

    def _compare_feeds(self, given: Batch, positions: list[int | None]) -> None:
        """An edit in `on_test_batch_start`, or one that depends on the whole batch, cannot be repeated on the pool."""
        self._pool_is_compared = True
        for image, position in list(zip(given.images, positions, strict=True))[:COMPARED_ROWS]:
            if position is None or _alike(image, first := self._read(position)):
                continue
            if _alike(first, self._read(position)):  # Else the data set varies its images, the pool's among them.
                self.pool = None
                warn(
                    "batch-as-pool",
                    "The test's images are changed on a way that start images from the data set cannot take, such as "
                    "on_test_batch_start. Each batch now serves as its own pool, so results depend on the batch size. "
                    "Make the change image by image in on_after_batch_transfer, or give `pool`.",
                )
            return

    def _read(self, position: int) -> Tensor:
        return checked_images(self.plan.feed.read(position).images)[0]

    def finish(self, class_names: list[str] | None) -> None:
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
        with self.findings.listening():
            if not self.plan.feed.is_indexable:
                _warn_of_repeats(records)
            if not self.settings.decision:
                tell(*coverage_notes(records, *self._known_classes(class_names)))
        self.check_rows = sum(gather(self.findings.own.check_rows))
        notes = tuple(dict.fromkeys(note for part in gather(self.findings.own.notes) for note in part))
        shape = next(filter(None, gather(self._shape)), None)
        self.verdict = judge(Evidence(records, self.run_settings, shape, class_names, self.plan.self_labelled, notes))
        self.summary = self.verdict.summary
        tell(*(note for note in self.verdict.notes if note not in notes))

    def _known_classes(self, class_names: list[str] | None) -> tuple[int, bool]:
        """How many classes there are, and whether that is known of the images' source or only of the model."""
        dataset = getattr(self.plan.loader, "dataset", None)
        of_model = max(len(class_names or ()), *gather(self._classes))
        labels = dataset.source.labels if isinstance(dataset, Selection) else None
        return (len(set(labels)), True) if labels else (of_model, False)


def _alike(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first.float().cpu(), second.float().cpu(), atol=2e-3)


def _warn_of_repeats(records: list[Record]) -> None:
    if repeats := len(records) - len({(record.digest, record.label, record.target) for record in records}):
        warn(
            "images-repeat",
            f"Images repeat in this stream: {repeats} of its {len(records)} are copies, and each copy is counted. "
            "An IterableDataset must split itself between workers and processes, or each gives all of it.",
        )


def _own_labels(facts: ModelFacts, batch: Batch) -> list[int]:
    oracle = Oracle(facts, batch.images)
    with oracle.ready():
        # An abstention gets class 0, and so counts as wrong.
        return [max(label, 0) for label in oracle.predict(batch.images, batch.names, len(batch))]
