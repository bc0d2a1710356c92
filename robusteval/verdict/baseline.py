"""The regression gate: is this model really worse than a stored one, on the same images?"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

import numpy as np
from scipy import stats

from robusteval.errors import InputError
from robusteval.settings import Settings
from robusteval.verdict.evidence import Evidence
from robusteval.verdict.gates import GateResult
from robusteval.verdict.records import Record
from robusteval.verdict.words import counted

LEAST_SHARED = 5
LEAST_LOSS = 0.05
"""A distance must be shorter by this share to count, however sure the difference is."""
DISTANCE_LEVEL, COUNT_LEVEL = 0.01, 0.05
"""One-sided. Distances vary with the seed, so they get the stricter level; a clean prediction does not."""
FARTHEST_LOG_RATIO = 5.0
SAME_SETTINGS = ("attack", "queries", "norm", "targets", "quantize", "region", "fixed_epsilon", "margin", "decision")

Pair = tuple[Record, Record]


def check_same_test(baseline: Settings, settings: Settings, name: object) -> None:
    """A weaker attack would make any model look better."""
    for key in (*SAME_SETTINGS, *["epsilon"] * settings.fixed_epsilon):
        if (was := getattr(baseline, key)) != (now := getattr(settings, key)):
            raise InputError(
                f"The baseline {name} has `{key}` {str(was)[:60]}, and this test has {str(now)[:60]}, so the two "
                "cannot be compared. Use the same settings, or make a new baseline."
            )


def check_same_images(baseline: Evidence, images: Collection[str], name: object) -> None:
    """`images` are digests."""
    shared = len({record.digest for record in baseline.records} & set(images))
    if shared < LEAST_SHARED or 2 * shared < min(len(baseline.records), len(set(images))):
        raise InputError(
            f"The baseline {name} and this test share {counted(shared, 'image')}, and need at least {LEAST_SHARED} and "
            "half of the smaller run. Give the same images, size and selection, or make a new baseline."
        )


def against_baseline(baseline: Evidence, evidence: Evidence) -> list[GateResult]:
    before = {record.digest: record for record in baseline.records}
    pairs = [(before[record.digest], record) for record in evidence.records if record.digest in before]
    both = [(old, new) for old, new in pairs if old.attacked and new.attacked and old.label == new.label]
    results = list(_accuracy(pairs, has_labels=evidence.has_labels and baseline.has_labels))
    if len(both) < LEAST_SHARED:
        text = f"Both models were attacked on only {counted(len(both), 'image')}, too few to compare distances."
        return [*results, GateResult("baseline distance", False, text)]
    if evidence.settings.fixed_epsilon:
        held = [(not old.found, not new.found) for old, new in both]
        results.append(_count("baseline robustness", "withstands the attack on", held))
    else:
        results.append(_distance("label-only", both, lambda record: record.closest(evidence.settings.norm)))
    referenced = [pair for pair in both if None not in (pair[0].like_reference, pair[1].like_reference)]
    if len(referenced) >= LEAST_SHARED and baseline.settings.reference == evidence.settings.reference:
        results.append(_distance("white-box", referenced, lambda record: record.like_reference or 0.0))
    return results


def _accuracy(pairs: list[Pair], *, has_labels: bool) -> Iterator[GateResult]:
    if has_labels:
        right = [(old.prediction == new.label, new.prediction == new.label) for old, new in pairs]
        yield _count("baseline accuracy", "is right on", right)


def _count(gate: str, verb: str, outcomes: list[tuple[bool, bool]]) -> GateResult:
    """McNemar's test, with the mid-p value."""
    lost, gained = (sum(outcome == wanted for outcome in outcomes) for wanted in ((True, False), (False, True)))
    p_value = stats.binom.cdf(gained, lost + gained, 0.5) - stats.binom.pmf(gained, lost + gained, 0.5) / 2
    was, now = (sum(side) for side in zip(*outcomes, strict=True))
    text = f"The model {verb} {now} of {len(outcomes)} images, and the baseline on {was} (p = {p_value:.2g})."
    return GateResult(gate, bool(p_value >= COUNT_LEVEL), text)


def _distance(search: str, pairs: list[Pair], distance: Callable[[Record], float]) -> GateResult:
    """Wilcoxon's signed-rank test on each image's log ratio."""
    old, new = (np.log([distance(pair[side]) for pair in pairs]) for side in (0, 1))
    logs = np.subtract(new, old, out=np.zeros_like(old), where=new != old).clip(-FARTHEST_LOG_RATIO, FARTHEST_LOG_RATIO)
    p_value = float(stats.wilcoxon(logs, alternative="less").pvalue) if logs.any() else 1.0
    # The Hodges-Lehmann estimate, which belongs to that test and is not carried by one image.
    some = logs[:: 1 + len(logs) // 2000]
    ratio = float(np.exp(np.median(np.add.outer(some, some)[np.triu_indices(len(some))]) / 2))
    # So few images can reach the level only by all getting worse.
    is_real = p_value <= max(DISTANCE_LEVEL, 1.001 * 0.5 ** len(logs)) and ratio < 1 - LEAST_LOSS
    text = f"The {search} distance is {ratio:.2f} times the baseline's, on {len(pairs)} images (p = {p_value:.2g})."
    return GateResult(f"baseline {search} distance", not is_real, text)
