"""The check that opens a test: the part of `robusteval check` that takes only a few rows."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from scipy import stats

from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.facts import conventions_of
from robusteval.core.labels import check_in_range
from robusteval.engine.batch import warn_if_near_chance
from robusteval.engine.probing import Behaviour, observe
from robusteval.engine.repeats import REPEATED
from robusteval.harness.batches import read_batch
from robusteval.harness.plan import Plan
from robusteval.notes import warn
from robusteval.runs.folder import class_name
from robusteval.settings import Settings

OPENING_ROWS = 64
LEAST_GAIN, BY_LUCK = 0.05, 0.004
_BATCH_MATTERS = (
    "The model's answer for an image depends on the others in its batch, as with batch statistics or dynamic "
    "quantisation. Examples are confirmed alone, but the search is misled, so the model may look more robust than it "
    "is. Set query_batch_size=1."
)
_DECLARED_STEADY = (
    "The model gives different answers for the same image, though it is declared with randomised=False. "
    "Its examples may have fooled it by luck."
)


def opening_check(model: Model, first: Batch, plan: Plan | None, settings: Settings, rows: int) -> Behaviour:
    """With at most `rows` rows. Without a `plan` to draw images from, those of the `first` batch serve."""
    # A seeded test must go the same way whether or not it is resumed, and so whether or not it is checked.
    with torch.random.fork_rng(devices=[]):
        count = max(1, rows // 2)
        drawn = _drawn(plan, first, count, settings.seed) if plan and plan.positions else None
        sample = drawn or first.only(list(range(min(count, len(first)))))
        seen = observe(model, sample, settings.query_batch_size, rows - len(sample), blends=first.masks is None)
    dataset = getattr(plan and plan.loader, "dataset", None)
    check_in_range(list(getattr(getattr(dataset, "source", None), "labels", None) or ()), seen.classes, "labels")
    warn_of(seen, sample.labels, model, is_fair=drawn is not None)
    return seen


def _drawn(plan: Plan, first: Batch, count: int, seed: int) -> Batch | None:
    """From the whole test, since its first images are often of one class."""
    positions = np.random.default_rng(seed).permutation(plan.positions or [])[:count].tolist()
    items = {position: read_batch(plan.feed.read(position), with_targets=False) for position in sorted(positions)}
    alike = {at: item for at, item in items.items() if item.images.shape == (1, *first.images.shape[1:])}
    if not alike:
        return None
    return Batch(
        torch.cat([item.images for item in alike.values()]).to(first.images.device),
        [label for item in alike.values() for label in item.labels or ()] or None,
        own_names=[item.names[0] if item.own_names or item.own_indices else str(at) for at, item in alike.items()],
    )


def warn_of(seen: Behaviour, labels: Sequence[int] | None, model: Model, *, is_fair: bool) -> None:
    conventions = conventions_of(model)
    if seen.varies:
        warn("randomised", _DECLARED_STEADY if conventions.randomised is False else REPEATED)
    if seen.depends_on_batch:
        warn("batch-matters", _BATCH_MATTERS)
    if labels is None:
        return
    check_in_range(list(labels), seen.classes, "labels")
    if doubt := class_order_doubt(labels, seen.predictions, conventions.class_names):
        warn("class-order", doubt)
    elif is_fair:
        warn_if_near_chance(int(np.equal(labels, seen.predictions).sum()), len(labels), seen.classes)


def is_clearly_better(right: Sequence[bool], right_before: Sequence[bool]) -> bool:
    """On the same images: by five points or more, and beyond luck by a sign test."""
    won, lost = int(np.greater(right, right_before).sum()), int(np.less(right, right_before).sum())
    return won - lost >= LEAST_GAIN * len(right) and bool(stats.binom.sf(won - 1, won + lost, 0.5) < BY_LUCK)


def class_order_doubt(labels: Sequence[int], predictions: Sequence[int], names: Sequence[str] | None) -> str | None:
    """Whether the answers follow the labels, only under other numbers."""
    pairs = list(zip(labels, predictions, strict=True))
    right = [label == answer for label, answer in pairs]
    wrong = Counter((label, answer) for label, answer in pairs if label != answer and answer >= 0)
    shifts = Counter(answer - label for label, answer in wrong)
    if len({answer for _, answer in wrong}) < 2:  # A model that gives one answer to everything is consistent too.
        return None
    shift, classes = shifts.most_common(1)[0]
    if classes > 1 and is_clearly_better([answer - label == shift for label, answer in pairs], right):
        return (
            f"The model's answers mostly lie {abs(shift)} {'above' if shift > 0 else 'below'} the labels. One of them "
            "may count from 1, or have a background class first. Number the labels as the model does."
        )
    if not is_clearly_better(_right_if_renamed(pairs), right):
        return None
    mixed = ", and ".join(
        f"'{class_name(names, label)}' for '{class_name(names, answer)}'" for (label, answer), _ in wrong.most_common(2)
    )
    return (
        f"The labels seem to follow another class order than the model's: it steadily takes {mixed}. "
        "Give `classes` in the model's own order, or number the labels as it does."
    )


def _right_if_renamed(pairs: list[tuple[int, int]]) -> list[bool]:
    """Each image is judged by a renaming that the others vote for, one to one, so that none can vouch for itself."""
    by_label: dict[int, Counter[int]] = defaultdict(Counter)
    by_answer: dict[int, Counter[int]] = defaultdict(Counter)
    for label, answer in pairs:
        by_label[label][answer] += 1
        by_answer[answer][label] += 1
    return [
        2 * (by_label[label][answer] - 1) > max(by_label[label].total(), by_answer[answer].total()) - 1
        for label, answer in pairs
    ]
