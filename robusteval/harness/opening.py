"""The check that opens a test: the part of `robusteval check` that takes only a few rows."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from scipy import stats
from torch.utils.data import Subset

from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.facts import conventions_of
from robusteval.core.labels import check_in_range
from robusteval.data.sets import ImageSet, Selection
from robusteval.engine.batch import warn_if_near_chance
from robusteval.engine.probing import Behaviour, observe
from robusteval.engine.repeats import REPEATED
from robusteval.harness.batches import read_batch
from robusteval.harness.plan import Plan
from robusteval.notes import warn
from robusteval.runs.folder import class_name
from robusteval.settings import Settings

OPENING_ROWS = 64
MOST_CLASSES = 100_000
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
        count = max(1, rows * 7 // 16)  # The probe takes up to half, and a run folder's witnesses the rest.
        drawn = _drawn(plan, first, count, settings.seed) if plan and plan.positions else None
        sample = drawn or first.only(list(range(min(count, len(first)))))
        seen = observe(
            model, sample, settings.query_batch_size, min(rows - len(sample), rows // 2), blends=first.masks is None
        )
    dataset = getattr(plan and plan.loader, "dataset", None)
    check_in_range(list(getattr(getattr(dataset, "source", None), "labels", None) or ()), seen.classes, "labels")
    warn_of(seen, sample.labels, model, is_fair=drawn is not None)
    return seen


def _drawn(plan: Plan, first: Batch, count: int, seed: int) -> Batch | None:
    """From the whole source, since the images of a short test are often of few classes."""
    dataset = whole = plan.loader.dataset
    while isinstance(whole, Subset):
        whole = whole.dataset
    whole = whole.source if isinstance(whole, Selection) and whole.predicted is None else whole
    # Of a data set that we did not load, the rest may be meant for something else.
    dataset, among = (whole, range(len(whole))) if isinstance(whole, ImageSet) else (dataset, plan.positions or [])
    positions = np.random.default_rng(seed).permutation(among)[:count].tolist()
    items = {at: read_batch(plan.feed.read(at, dataset), with_targets=False) for at in sorted(positions)}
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
    if doubt := class_order_doubt(labels, seen.predictions, conventions.class_names, seen.classes):
        warn("class-order", doubt)
    elif is_fair:
        warn_if_near_chance(int(np.equal(labels, seen.predictions).sum()), len(labels), seen.classes)


def is_clearly_better(right: Sequence[bool], right_before: Sequence[bool]) -> bool:
    """On the same images: by five points or more, and beyond luck by a sign test."""
    won, lost = int(np.greater(right, right_before).sum()), int(np.less(right, right_before).sum())
    return won - lost >= LEAST_GAIN * len(right) and bool(stats.binom.sf(won - 1, won + lost, 0.5) < BY_LUCK)


def class_order_doubt(
    labels: Sequence[int], predictions: Sequence[int], names: Sequence[str] | None, count: int | None = None
) -> str | None:
    """Whether the answers follow the labels, only under other numbers."""
    pairs = list(zip(labels, predictions, strict=True))
    right = [label == answer for label, answer in pairs]
    wrong = Counter((label, answer) for label, answer in pairs if label != answer and answer >= 0)
    shifts = Counter(answer - label for label, answer in wrong)
    if len({answer for _, answer in wrong}) < 2:  # A model that gives one answer to everything is consistent too.
        return None
    count = count or 1 + max(*labels, *predictions)
    as_text = sorted(range(min(count, MOST_CLASSES)), key=str)
    for order, side in ((dict(enumerate(as_text)), "The model numbers"), (_inverse(as_text), "The labels number")):
        if is_clearly_better([order.get(answer) == label for label, answer in pairs], right):
            return (
                f"The labels seem to follow another class order than the model's. {side} the classes as text is "
                "sorted (0, 1, 10, 11, 2 and so on), as torchvision's ImageFolder does with numbered folders. "
                "Give `classes` in the model's own order, or number the labels as it does."
            )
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


def _inverse(order: list[int]) -> dict[int, int]:
    return {number: place for place, number in enumerate(order)}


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
