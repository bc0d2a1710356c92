"""The white-box search beside a test's attack: which images get it, and what it found for each."""

from __future__ import annotations

import dataclasses
import heapq
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from robusteval.core.batch import Batch
from robusteval.core.facts import ModelFacts
from robusteval.core.pixels import lengths
from robusteval.engine.batch import PlacedBatch
from robusteval.engine.chunks import default_rows
from robusteval.engine.ledger import is_adversarial
from robusteval.engine.oracle import is_out_of_memory
from robusteval.engine.result import AttackResult
from robusteval.errors import InputError
from robusteval.notes import inform
from robusteval.settings import Settings
from robusteval.verdict.records import Reference
from robusteval.whitebox.gradients import input_gradient
from robusteval.whitebox.short import Effort, ShortDescent

SHORT_NORMS = ("l2", "linf")
COST_SHARE = 0.2
"""Of the attack's own cost. It is counted in work and not in seconds, so that a resumed run takes the same images."""
QUERIES_A_STEP = 3
LEAST_IMAGES = 6
_GOLDEN = (math.sqrt(5) - 1) / 2


def are_sampled(
    positions: Sequence[int], planned: Sequence[int] | None, settings: Settings, shape: Sequence[int]
) -> list[bool]:
    """Whether the short reference runs on each image. Golden steps spread evenly, and fall in with no class order."""
    share = COST_SHARE * settings.queries / (QUERIES_A_STEP * Effort.for_shape(shape).steps)
    if settings.short_reference == "all" or share >= 1:
        return [True] * len(positions)
    if planned is None:
        return [position < LEAST_IMAGES or position * _GOLDEN % 1 < share for position in positions]
    count = max(LEAST_IMAGES, int(share * len(planned)))
    last = max(heapq.nsmallest(count, (position * _GOLDEN % 1 for position in planned)))
    return [position * _GOLDEN % 1 <= last for position in positions]


def short_references(
    facts: ModelFacts, batch: Batch, settings: Settings, result: AttackResult, rows: list[int]
) -> dict[int, Reference] | None:
    """By row. None if this model can have none, which is said."""
    if reason := _why_none(facts, settings, result):
        inform("no-reference", f"No white-box reference ran, since {reason}.")
        return None
    placed = _placed(facts, batch, settings, result)
    try:
        with placed.oracle.ready():
            input_gradient(placed.oracle, placed.originals[:1], lambda scores: scores[:, 0])
            found = _searched(placed, rows, None)
            # Where labels alone did better, the gradients may only have met another valley.
            beaten = [row for row in rows if found[row].distance > result.closest_distance[row]]
            for row, again in _searched(placed, beaten, result.closest).items():
                first = found[row]
                closer = min(first, again, key=lambda reference: reference.distance)
                found[row] = dataclasses.replace(closer, unaided=first.unaided, rows=first.rows + again.rows)
            return found
    except (InputError, RuntimeError, MemoryError) as error:  # The attack's work must not be lost to an extra.
        reason = "memory ran out" if is_out_of_memory(error) else "the model gives no gradients"
        inform("no-reference", f"No white-box reference ran, since {reason}.")
        return None


def full_references(
    facts: ModelFacts, batch: Batch, settings: Settings, searches: Sequence[AttackResult], result: AttackResult
) -> dict[int, Reference]:
    """The closest of `searches`, of which the first had no help. Its example is made 8-bit where the attack's is."""
    distances, nearest = torch.stack([search.distance for search in searches]).min(0)
    examples = torch.stack([searches[at].adversarial[row] for row, at in enumerate(nearest.tolist())])
    found = {
        row: Reference(float(distances[row]), float(searches[0].distance[row]), examples[row])
        for row in result.attacked.nonzero()[:, 0].tolist()
    }
    if settings.norm in SHORT_NORMS and settings.method:
        placed = _placed(facts, batch, settings, result)
        rows = [row for row in found if placed.eight_bit[row] and math.isfinite(found[row].distance)]
        with placed.oracle.ready():
            for row, rounded in _searched(placed, rows, examples).items():
                if math.isfinite(rounded.distance):
                    distance = min(found[row].distance, rounded.distance)
                    found[row] = dataclasses.replace(rounded, distance=distance, unaided=found[row].unaided, rows=0)
    return found


def _why_none(facts: ModelFacts, settings: Settings, result: AttackResult) -> str:
    if facts.service is not None:
        return "a service gives no gradients"
    if facts.randomised or (result.repeats is not None and result.repeats.any()):
        return "the model is randomised"
    if settings.norm not in SHORT_NORMS:
        return "the one in L0 is slow. `--model.reference true` runs it"
    return ""


def _placed(facts: ModelFacts, batch: Batch, settings: Settings, result: AttackResult) -> PlacedBatch:
    placed = PlacedBatch(facts, batch, settings)
    placed.targets = None if result.targets is None else result.targets.tolist()
    return placed


def _searched(placed: PlacedBatch, rows: list[int], starts: Tensor | None) -> dict[int, Reference]:
    # A backward pass holds every layer's output.
    size = max(1, default_rows(placed.originals[0].numel(), placed.oracle.device) // 2)
    found = {}
    for eight_bit in (True, False):
        alike = [row for row in rows if placed.eight_bit[row] == eight_bit]
        for group in (alike[first : first + size] for first in range(0, len(alike), size)):
            originals, masks = placed.originals[group], placed.given.masks
            descent = ShortDescent(
                placed.oracle,
                originals,
                torch.tensor([(placed.targets or placed.labels)[row] for row in group], device=originals.device),
                None if masks is None else masks[group],
                norm=placed.settings.norm,
                targeted=placed.targeted,
                eight_bit=eight_bit,
            )
            if starts is None:
                descent.from_originals()
            else:
                descent.from_examples(starts[group].to(originals))
            for row, example, steadiness in zip(group, descent.best, descent.steadiness.tolist(), strict=True):
                distance = _confirmed_distance(placed, row, example)
                rows_shown = descent.steps + 1 + (starts is None)
                found[row] = Reference(
                    distance, distance, example, distance if eight_bit else None, rows_shown, steadiness
                )
    return found


def _confirmed_distance(placed: PlacedBatch, row: int, example: Tensor) -> float:
    (label,) = placed.oracle.predict(example[None], [placed.names[row]], 1)
    holds = is_adversarial(label, placed.labels[row], placed.target(row))
    return float(lengths(example - placed.originals[row], placed.settings.norm)) if holds else math.inf
