"""Whether a model's clean answers show that it has learnt anything."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence


def largest_share(labels: Sequence[int]) -> float:
    """The accuracy, from 0 to 1, of a model that always names the commonest class."""
    return max(Counter(labels).values()) / len(labels) if labels else 0.0


def is_collapsed(labels: Sequence[int], predictions: Sequence[int]) -> bool:
    """The model names one class for everything, or does no better than that would.

    Such a model is hard to fool and useless. Images of one class alone cannot show it.
    """
    if len(set(labels)) < 2:
        return False
    correct = sum(label == predicted for label, predicted in zip(labels, predictions, strict=True))
    return correct <= max(Counter(labels).values())
