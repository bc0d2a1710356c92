"""A batch on the model's device, with its goals: the first and last step of every attack, white-box included."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from robusteval.core.answers import Model
from robusteval.core.batch import Batch, checked_batch
from robusteval.core.decisions import OwnDecision
from robusteval.core.facts import ModelFacts, facts_of
from robusteval.core.labels import check_in_range, numbered
from robusteval.core.pixels import LEVELS, ROUNDING_SLACK, is_eight_bit, is_large, round_to_levels, to_levels
from robusteval.engine.judge import Judge
from robusteval.engine.oracle import Oracle
from robusteval.engine.pool import Pool, as_pool
from robusteval.engine.replay import Journal, clean_predictions
from robusteval.engine.result import IS_TARGET, MISCLASSIFIED, AttackResult, Outcome, measure_outcomes
from robusteval.engine.targets import given_targets, listed_targets, random_targets, target_setting
from robusteval.errors import InputError
from robusteval.notes import NearChanceWarning as NearChanceWarning
from robusteval.notes import Note, collecting, inform, warn
from robusteval.settings import Settings, check_aim, checked_settings


def near_chance_note(correct: int, total: int, classes: int | None) -> str | None:
    if not classes or total < 4 or (total < 16 and (correct or classes < 5)):
        return None
    if correct / total > 1 / classes + 0.1 * (1 - 1 / classes):
        return None
    return (
        f"The model gets only {correct} of {total} clean images right, which is near chance for {classes} classes. "
        "Likely causes: the normalisation is missing or applied twice (it belongs inside the model), "
        "or the labels follow another class order than the model's. `robusteval check` looks for both."
    )


def warn_if_near_chance(correct: int, total: int, classes: int | None) -> None:
    if note := near_chance_note(correct, total, classes):
        warn("near-chance", note)


def blind_note(shape: tuple[int, ...], norm: str) -> list[Note]:
    """For an attack without a guide."""
    text = (
        f"This attack probed blindly, which learns little about {shape[-1]}×{shape[-2]} images, so these figures "
        "probably overstate robustness several times. `--model.attack guided-drift`, or `auto`, uses a public "
        "backbone as a guide."
    )
    return [Note("probed-blindly", "warning", text)] if is_large(shape) and norm != "l0" else []


def check_some_unchanged(facts: ModelFacts, predictions: list[int]) -> None:
    if isinstance(facts.conventions.fooled, OwnDecision) and predictions and all(predictions):
        raise InputError(
            "`fooled` is true for the model's own output for every original, so there is nothing to attack. "
            "It must be true where the model is fooled, and false where its answer stands."
        )


def whole_test(
    search: Callable[[ModelFacts, Batch, Settings], AttackResult],
    model: Model,
    images: Any,
    labels: Any,
    targets: Any,
    given: dict[str, Any],
    chosen: dict[str, Any],
) -> AttackResult:
    """A call whose one batch is the whole test: `given` is the rest of that batch, and `chosen` its settings."""
    with collecting() as notes:
        facts = facts_of(model)
        labels = None if facts.conventions.fooled else numbered(labels, facts.conventions.class_names)
        batch = checked_batch(images, labels, targets=listed_targets(targets), **given)
        result = search(facts, batch, checked_settings(**chosen, targets=target_setting(targets)).suited_to(facts))
        if result.queries.any() and facts.untrained:
            warn("no-trained-head", facts.untrained)
        check_some_unchanged(facts, result.predictions.tolist())
        warn_if_near_chance(int(result.predictions.eq(result.labels).sum()), len(result.labels), result.classes)
    return dataclasses.replace(result, notes=(*facts.notes, *notes))


def _warn_if_unreachable(settings: Settings, eight_bit: bool) -> None:
    least, step = (
        (1, "one pixel") if settings.norm == "l0" else (eight_bit / LEVELS, "one 8-bit level, 1/255 or 0.0039")
    )
    if settings.epsilon is not None and settings.epsilon + ROUNDING_SLACK < least:
        remedy = "Raise it" if settings.norm == "l0" else "Raise it, or set `quantize` to off to allow finer changes"
        warn(
            "epsilon-unreachable",
            f"ε is {settings.epsilon:g}, and the smallest possible change is {step}. So every image would count as "
            f"robust, whatever the model. {remedy}.",
        )


class PlacedBatch:
    def __init__(self, model: Model | ModelFacts, batch: Batch, settings: Settings, pool: Any = None) -> None:
        if (decision := facts_of(model).conventions.fooled) is not None:
            check_aim(settings)
            batch = dataclasses.replace(batch, labels=[0] * len(batch))
        if batch.labels is None:
            raise InputError("The labels are None; give one class index per image, such as the model's predictions.")
        images, quantize = batch.images, settings.quantize
        self.given, self.settings = batch, settings
        self.labels, self.names = batch.labels, batch.names
        self.targeted = settings.targets is not None
        self.targets = given_targets(batch, self.labels, settings)
        self.oracle = Oracle(model, images)
        on_grid = is_eight_bit(images).to(self.oracle.device)
        exact = images.to(self.oracle.device, torch.float32).contiguous()
        # k * (1 / 255) and half precision miss the levels by a rounding error, which would count as a change.
        self.originals = exact if quantize == "off" else exact.where(~on_grid.view(-1, 1, 1, 1), round_to_levels(exact))
        self.eight_bit = [quantize == "queries" or (quantize == "auto" and flag) for flag in on_grid.tolist()]
        pool = (self.originals, self.labels) if pool is None else pool
        self.pool = as_pool(pool if decision is None else _without_labels(pool))
        if self.pool.images.shape[1:] != images.shape[1:]:
            raise InputError(
                f"The pool images are {tuple(self.pool.images.shape[1:])}, but the attacked images are "
                f"{tuple(images.shape[1:])}. Give them the same size and channels."
            )
        self.predictions: list[int] = []
        _warn_if_unreachable(settings, any(self.eight_bit))

    def classify(self, batch_size: int, journal: Journal | None = None) -> dict[int, Outcome]:
        """Make the free clean prediction, and return the outcomes of the images that are not to be attacked."""
        if journal is None:
            self.predictions = self.oracle.predict(self.originals, self.names, batch_size)
        else:
            self.predictions = clean_predictions(self.oracle, self.originals, self.names, batch_size, journal)
        if self.oracle.judge:
            return self._fooled_already(self.oracle.judge)
        classes = self.oracle.classes
        check_in_range(self.labels, classes, "labels")
        check_in_range(self.targets or [], classes, "targets")
        if self.targeted and self.targets is None:
            known = range(classes) if classes else sorted(set(self.pool.labels or self.labels))
            self.targets = random_targets(self.labels, self.given.indices, known, self.settings.seed)
        skipped = {}
        for position, (name, label) in enumerate(zip(self.names, self.labels, strict=True)):
            if (predicted := self.predictions[position]) != label:
                reason = f"The model already takes image {name} for class {predicted}, not {label}."
                reason = f"The model abstains on image {name}." if predicted < 0 else reason
                skipped[position] = Outcome(MISCLASSIFIED, reason)
            elif self.target(position) == label:
                skipped[position] = Outcome(IS_TARGET, f"Image {name} belongs to the target class.")
        return skipped

    def _fooled_already(self, judge: Judge) -> dict[int, Outcome]:
        inform("decision", f"An image counts as fooled when {judge.decision.meaning}. Labels are not used.")
        self.oracle.keys = self.oracle.keys_of(self.originals)
        if len(self.originals):
            judge.decision.check([judge.originals[key] for key in self.oracle.keys.tolist()])
        reason = "Image {} counts as fooled as it is. The model's answer: {}."
        return {
            at: Outcome(MISCLASSIFIED, reason.format(self.names[at], self.oracle.described(original, original)))
            for at, original in enumerate(self.originals)
            if self.predictions[at]
        }

    def target(self, position: int) -> int | None:
        return None if self.targets is None else self.targets[position]

    def result(self, outcomes: dict[int, Outcome], marks: list[int]) -> AttackResult:
        device, norm = self.given.images.device, self.settings.norm
        fields = measure_outcomes([outcomes[at] for at in range(len(self.labels))], self.originals, norm, marks)
        if self.oracle.judge:
            pairs = zip(self.originals, fields["adversarial"], fields["found"].tolist(), strict=True)
            fields["answers"] = [
                (self.oracle.described(original, original), self.oracle.described(example, original) if found else "")
                for original, example, found in pairs
            ]
        fields["adversarial"] = self._like_given(fields["adversarial"])
        for name, classes in (("labels", self.labels), ("predictions", self.predictions), ("targets", self.targets)):
            fields[name] = None if classes is None else torch.tensor(classes, dtype=torch.long, device=device)
        moved: dict[str, Any] = {
            name: part.to(device) if isinstance(part, Tensor) else part for name, part in fields.items()
        }
        return AttackResult(norm=norm, classes=self.oracle.classes, **moved)

    def _like_given(self, examples: Tensor) -> Tensor:
        """In the caller's type where it can hold the example, with untouched entries exactly as they were given."""
        given = self.given.images.to(examples.device)
        if self.given.given_as_bytes:
            return to_levels(examples) if all(self.eight_bit) else examples
        if given.dtype not in (torch.float32, torch.float64):
            return examples
        return given.where(examples == self.originals, examples.to(given.dtype))


def _without_labels(pool: Any) -> Any:
    """Only the model can tell which images differ enough from an original."""
    if isinstance(pool, Pool):
        return pool.images
    return pool[0] if isinstance(pool, (tuple, list)) and getattr(pool[0], "ndim", 0) == 4 else pool
