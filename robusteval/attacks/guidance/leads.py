"""A lead is one bet on what the model is like: some guides, and a style of gradient."""

from __future__ import annotations

from dataclasses import dataclass

from robusteval.attacks.guidance.guide import Guide
from robusteval.attacks.guidance.styles import COARSE, FEATURES, SHIFTED, STYLES, Style

FIRST_HOPE, SECOND_HOPE, HOPE_BESIDE_A_PARENT = 0.11, 0.1, 0.02
"""Probes that suit the model lower the log of the radius by about 0.2 in a turn."""


@dataclass(frozen=True)
class Lead:
    guides: tuple[Guide, ...]
    """They take turns."""
    style: Style

    def __str__(self) -> str:
        return f"{' + '.join(guide.name for guide in self.guides)} ({self.style.name})"

    def is_akin_to(self, other: Lead) -> bool:
        return self.style.is_close == other.style.is_close and (self.guides == other.guides or not self.style.is_close)


def leads_of(guides: list[Guide]) -> list[Lead]:
    """From the boldest bet to the most cautious. What all guides agree on carries over to models unlike any."""
    return [
        Lead(group, style)
        for style in STYLES
        for group in ([tuple(guides)] if style in (FEATURES, COARSE) else [(guide,) for guide in guides])
        if all(guide.offers(style) for guide in group)
    ]


def probing_leads(leads: list[Lead], winner: Lead | None) -> dict[Lead, float]:
    """A fine and a coarse source of probes with their hopes, the one that is more like the start's winner first."""
    coarse = leads[-1]
    if winner is None or winner == coarse:
        return {coarse: FIRST_HOPE, Lead(coarse.guides, SHIFTED): SECOND_HOPE}
    if winner.style.is_close:
        return {winner: FIRST_HOPE, coarse: HOPE_BESIDE_A_PARENT}
    return {Lead(winner.guides, SHIFTED): FIRST_HOPE, coarse: SECOND_HOPE}
