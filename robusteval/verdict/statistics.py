"""How sure a figure is: 95 % intervals, and a paired test."""

from __future__ import annotations

import math

from scipy import stats
from torch import Tensor

Interval = tuple[float, float]
UNKNOWN = (math.nan, math.nan)


def median_interval(values: Tensor) -> Interval:
    """From order statistics, so it assumes no distribution. Under six values bound nothing."""
    count = len(values)
    rank = int(stats.binom.ppf(0.025, count, 0.5)) if count else 0
    if rank < 1:
        return UNKNOWN
    ordered = values.sort().values
    return float(ordered[rank - 1]), float(ordered[count - rank])


def rate_interval(successes: int, count: int) -> Interval:
    """Wilson's, in percent."""
    if count == 0:
        return UNKNOWN
    low, high = stats.binomtest(successes, count).proportion_ci(method="wilson")
    return 100 * low, 100 * high


def mean_interval(values: Tensor, most: float = math.inf) -> Interval:
    """Student's, kept between 0 and `most`."""
    if len(values) < 2:
        return UNKNOWN
    half = float(stats.t.ppf(0.975, len(values) - 1) * values.std() / math.sqrt(len(values)))
    return max(0.0, float(values.mean()) - half), min(most, float(values.mean()) + half)


def sign_test(first: Tensor, second: Tensor) -> tuple[int, int, float]:
    """On how many images each is closer, and the two-sided p-value. It copes with infinite distances."""
    wins, losses = int((first < second).sum()), int((second < first).sum())
    return wins, losses, float(stats.binomtest(wins, wins + losses).pvalue) if wins + losses else 1.0


def holm(p_values: list[float]) -> list[float]:
    """Adjusted for making all these tests at once."""
    adjusted, floor = [1.0] * len(p_values), 0.0
    for rank, at in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        adjusted[at] = floor = max(floor, min(1.0, (len(p_values) - rank) * p_values[at]))
    return adjusted
