"""The ways to take a guide's gradient. The nearer the guide is to the model, the more of its detail carries over."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Style:
    name: str
    is_close: bool
    """It bets that the model was made from this guide, so the guide gets the very pixels that the model gets."""
    soft: bool = True
    adapted: bool = False
    """With batch norm estimated on the pool, as fine-tuning leaves it."""
    by_head: bool = True
    blur: float = 0.0
    """In the guide's pixels. The finest detail of a gradient is the guide's own: a model of another kind has other."""


SHARP = Style("sharp", True, soft=False)
ADAPTED = Style("adapted", True, adapted=True)
SOFT = Style("soft", True)
SHIFTED = Style("shifted", False)
FEATURES = Style("features", False, by_head=False)
COARSE = Style("coarse", False, blur=1.3)

STYLES = (SHARP, ADAPTED, SOFT, SHIFTED, FEATURES, COARSE)
