"""What the attacker was assumed to have, and what of it paid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from robusteval.attacks.guidance.aims import ASKING_SHARE, MOST_ASKED
from robusteval.attacks.guidance.styles import STYLES
from robusteval.notes import Note

if TYPE_CHECKING:  # `run_attack` imports this file, and should not wait for torchmetrics.
    from robusteval.verdict.records import Record

_CLOSE_STYLES = tuple(f"({style.name})" for style in STYLES if style.is_close)
LEAST_CLOSE_WINS, MOST_CLOSE_SHARE = 2, 0.7
"""A parent that nobody named is believed once its own gradients have won so many images, and this share of all."""


def attacker_notes(records: Sequence[Record], guides: Sequence[dict[str, Any]] | None) -> list[Note]:
    """`guides` are those that a run's settings store."""
    return notes_on_winners([record.guide for record in records if record.found], guides or ())


def notes_on_winners(winners: Sequence[str], guides: Sequence[dict[str, Any]]) -> list[Note]:
    """`winners` has the `guide` field of each example."""
    notes, wins = [], Counter(winner.rpartition(" (")[0] for winner in winners if winner)
    if taught := [guide for guide in guides if guide["role"] == "guide"]:
        won = ", ".join(f"{name} on {count}" for name, count in wins.most_common())
        names = ", ".join(guide["name"] for guide in taught)
        text = f"The attacker had the guide{'s' * (len(taught) > 1)} {names}{_pictures(taught[0])}."
        text += f" The winning guide was {won} of the {len(winners)} examples." * bool(wins)
        notes.append(Note("attacker", "info", text))
    if own := [guide["role"] for guide in guides if guide["is_model"]]:
        text = f"The {own[0]} is the model under test itself, so the attacker has its weights. "
        text += "Someone who sees only labels would need more queries, or a larger change."
        return [*notes, Note("guide-is-model", "info", text)]
    return [*notes, *_of_parents(winners, taught)]


def _pictures(guide: dict[str, Any]) -> str:
    if not (count := guide.get("pictures")):
        return ""
    if guide["labelled_by"] == "pool":
        return f", and {count} labelled pictures to fit a head with"
    if guide["labelled_by"] == "model":
        return (
            f", and {count} pictures to fit a head with, which the model labelled in {count} queries before the attack"
        )
    return (
        f", and {count} pictures without labels. To fit a head, each image spent up to {100 * ASKING_SHARE:.0f} % of "
        f"its queries, and at most {min(count, MOST_ASKED)}, on asking about them"
    )


def _of_parents(winners: Sequence[str], guides: Sequence[dict[str, Any]]) -> Iterator[Note]:
    found = len(winners)
    close = Counter(winner.rpartition(" (")[0] for winner in winners if winner.endswith(_CLOSE_STYLES))
    for guide in guides:
        count = close[guide["name"]]
        if (count and guide.get("is_parent")) or count >= max(LEAST_CLOSE_WINS, MOST_CLOSE_SHARE * found):
            yield Note(
                "parent-guessable",
                "info",
                f"The gradients of the public {guide['name']} fooled the model nearly as they are, on {count} of "
                f"{found} images. The model was made from it or is much like it, and an attacker can guess that: few "
                "backbones are popular. Keeping the weights secret protects it little.",
            )
