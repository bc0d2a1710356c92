"""The notes that follow from a test's records."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from robusteval.core.pixels import is_large
from robusteval.engine.batch import blind_note, near_chance_note
from robusteval.notes import Note
from robusteval.verdict.attacker import attacker_notes
from robusteval.verdict.chance import largest_share
from robusteval.verdict.evidence import Evidence
from robusteval.verdict.records import clean_counts

STILL_FALLING = 0.05
FULL_BEATEN, SHORT_BEATEN = (0.95, 0.1), (0.85, 0.49)
"""Masked: labels come under this share of the reference's distance, on more than that of the images."""


def cautions(evidence: Evidence) -> Iterator[Note]:
    for notes in (_of_progress, _of_accuracy, _of_attacker, _of_answers, _of_search):
        yield from notes(evidence)


def masking_notes(who: str, hard_label: Tensor, white_box: Tensor, *, is_short: bool = False) -> list[Note]:
    closer, most = SHORT_BEATEN if is_short else FULL_BEATEN
    if (beaten := int((hard_label < closer * white_box).sum())) <= most * len(hard_label):
        return []
    text = (
        f"Masked gradients: {who} came over {100 - 100 * closer:.0f} % closer than the white-box reference on {beaten} "
        f"of {len(hard_label)} images, with labels alone. Gradient attacks overrate this model."
    )
    return [Note("masked-gradients", "warning", text)]


def _of_progress(evidence: Evidence) -> Iterator[Note]:
    if not evidence.complete:
        done = f"{len(evidence.records)}" + f" of {evidence.planned}" * bool(evidence.planned)
        text = f"This run is unfinished: {done} images are done. Run its command again to go on."
        yield Note("unfinished", "warning", text)
    if len(revisions := sorted({record.revision for record in evidence.attacked})) > 1:
        yield Note(
            "revisions-mixed",
            "info",
            f"This run was resumed after an upgrade, and mixes revisions {' and '.join(map(str, revisions))} of "
            f"{evidence.settings.attack}; records.csv gives each image's. For one revision alone, use a new folder.",
        )


def _of_accuracy(evidence: Evidence) -> Iterator[Note]:
    if evidence.settings.decision:
        return
    if evidence.self_labelled:
        text = "The images have no labels, so the model's own predictions stand in. Clean accuracy says nothing here."
        yield Note("self-labelled", "info", text)
    correct, total, classes = clean_counts(evidence.records, len(evidence.class_names or ()))
    if not (evidence.complete and total):
        return
    if guessing := near_chance_note(correct, total, classes):
        yield Note("near-chance", "warning", guessing)
    elif not correct:
        yield Note("near-chance", "warning", f"The model gets all {total} images wrong, so none was attacked.")
    elif evidence.is_collapsed:
        share = 100 * largest_share([record.label for record in evidence.records])
        text = f"The model has collapsed: it gets {correct} of {total} clean images right, and always naming the "
        yield Note(
            "near-chance", "warning", text + f"commonest class gets {share:.0f} %. That is no better than chance."
        )
    elif total >= 16 and 2 * correct < total:
        yield Note(
            "low-accuracy",
            "info",
            f"The model gets only {correct} of {total} clean images right. If you expected more, it may be fed "
            "wrongly: `robusteval check`, with the same flags, tries the usual conventions.",
        )


def _of_attacker(evidence: Evidence) -> Iterator[Note]:
    settings, shape = evidence.settings, evidence.shape
    yield from (notes := attacker_notes(evidence.records, settings.guides))
    if settings.guides or any(record.search == "guided-drift" for record in evidence.records):
        if shape and is_large(shape) and {note.code for note in notes} <= {"attacker"}:
            text = "A guide helps most on models of its own kind. If the model was made from a public backbone, name "
            untried = settings.attack_options.get("guide") != "popular"
            text += "that as the guide" + f", or try a few with {evidence.popular_parents}" * untried
            yield Note("guide-kind", "info", f"{text}.")
    elif shape and evidence.attacked and not evidence.is_white_box:
        yield from blind_note(shape, settings.norm)


def _of_answers(evidence: Evidence) -> Iterator[Note]:
    records = evidence.records
    if shares := [record.fooled_share for record in records if record.fooled_share is not None]:
        yield Note(
            "repeats",
            "info",
            f"The model is treated as randomised. Each example fooled it in {min(shares):.0f} % or more of its "
            f"repeats, {sum(shares) / len(shares):.0f} % on average. The curves count single, lucky answers too.",
        )
    during, clean = sum(record.abstentions for record in records), sum(record.prediction < 0 for record in records)
    if during or clean:
        counted = sum((record.adversarial_label or 0) < 0 for record in records)
        yield Note(
            "abstentions",
            "info",
            f"The model abstained on {clean} of the clean images, which count as wrong, and on {during:,} queries. "
            + (f"{counted} of the examples only make it abstain." if counted else "No example is an abstention."),
        )


def _of_search(evidence: Evidence) -> Iterator[Note]:
    if evidence.fall > STILL_FALLING:
        yield Note(
            "still-falling",
            "info",
            f"The distance was still falling: {evidence.fall_text} over the second half of the budget. "
            "More queries would show the model to be more fragile; `robusteval extend` goes on from here.",
        )
    if missing := sum(not record.found for record in evidence.attacked):
        text = f"No example was found for {missing} of the images. They count as infinitely far, but may not be safe."
        yield Note("not-found", "info", text)
    pairs = evidence.pairs
    yield from masking_notes("the attack", pairs.attack, pairs.unaided, is_short=not evidence.settings.reference)
