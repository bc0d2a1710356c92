"""The recount for a randomised model, whose recorded answers need only be likely."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from scipy import stats

from robusteval.engine.ledger import is_adversarial
from robusteval.verdict.records import Record

REPEATS = 100
FALSE_ALARM = 1e-4
"""At most this share of honest runs fails, for each kind of test."""
RARE = 0.02
"""A bound on the chance that a clean prediction was an answer that REPEATS more queries never give."""


def is_fooled(record: Record, answer: int) -> bool:
    return answer != record.label and is_adversarial(answer, record.label, record.target)


def example_faults(record: Record, answers: Sequence[int], examples: int) -> Iterator[str]:
    fooled, level = sum(is_fooled(record, answer) for answer in answers), FALSE_ALARM / examples
    before = round((record.fooled_share or 0) * record.repeats / 100)
    table = [[fooled, len(answers) - fooled], [before, record.repeats - before]]
    if stats.binom.cdf(fooled, len(answers), 0.5) < level:
        yield f"the example fools the model in only {fooled} of {len(answers)} queries"
    # The recorded share was chosen for being high, so it gets a wider berth.
    elif stats.fisher_exact(table, "less").pvalue < level / 100:
        yield f"the example fools the model in {fooled} of {len(answers)} queries, not {record.fooled_share:.0f} %"


def are_too_many(never_repeated: int, images: int) -> bool:
    """Of clean predictions that the model did not give again."""
    return bool(stats.binom.sf(never_repeated - 1, images, RARE) < FALSE_ALARM)
