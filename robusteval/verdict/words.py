"""Figures as text, alike in the terminal, the report and a notebook."""

from __future__ import annotations

import math
import textwrap

from robusteval.verdict.statistics import Interval

NORM_NAMES = {"l2": "L2", "linf": "L∞", "l0": "L0"}


def number(value: float | None) -> str:
    """Three decimals for a distance around 1, fewer above and more below."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞"
    return (
        f"{value:,.0f}"
        if value >= 1000
        else f"{value:.4g}"
        if value >= 10
        else f"{value:.3f}"
        if value >= 0.1
        else f"{value:.4f}"
    )


def percent(value: float | None) -> str:
    return "–" if value is None or math.isnan(value) else f"{value:.1f} %"


def whole(value: float) -> str:
    return f"{value:,.0f}" if math.isfinite(value) else number(value)


def span(interval: Interval, is_rate: bool = False) -> str:
    low, high = interval
    if math.isnan(low):
        return "–"
    return f"{low:.1f} to {high:.1f}" if is_rate else f"{number(low)} to {number(high)}"


def times(ratio: float) -> str:
    return (
        "infinitely many times" if math.isinf(ratio) else f"{ratio:,.0f} times" if ratio >= 10 else f"{ratio:.1f} times"
    )


def filled(text: str) -> str:
    """Wrapped for a terminal, with flags and paths left whole."""
    return textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")
