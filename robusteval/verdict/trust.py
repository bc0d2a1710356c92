"""How far a label-only figure can be trusted. `benchmarks/trust.py` holds the thresholds to cases of known truth."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from robusteval.core.pixels import is_large
from robusteval.metrics import median, within_epsilon
from robusteval.verdict.evidence import Evidence
from robusteval.verdict.words import NORM_NAMES, counted, number, times

Grade = Literal["tight", "loose", "unknown", "void"]

AGREEMENT = 1.5
"""The most by which the two searches' medians may differ in a tight verdict."""
CLOSE_AGREEMENT = 1.25
"""Within this they agree even if the attack was still gaining fast."""
FALLING_FAST = 0.2
LEAST_STEADINESS, MOST_DOUBT = 0.7, 1.65
"""The searches' ratio over the gradients' steadiness estimates how far the attack can be from the truth."""
MISSED_SHARE = 0.1
"""At a fixed ε, the share of images that only gradients may fool in a tight verdict."""
LEAST_QUERIES, LEAST_ATTACKED, LEAST_PAIRS = 10, 4, 3


@dataclass(frozen=True)
class Trust:
    grade: Grade
    why: str
    next_step: str


def trust_in(evidence: Evidence, codes: Collection[str]) -> Trust:
    """`codes` are those of the verdict's notes."""
    return (
        _void(evidence, codes)
        or _by_reference(evidence, "masked-gradients" in codes)
        or _weak(evidence, codes)
        or _unknown(evidence, codes)
    )


def _void(evidence: Evidence, codes: Collection[str]) -> Trust | None:
    records, attacked, settings, check = evidence.records, evidence.attacked, evidence.settings, _check(evidence)
    if not attacked:
        return _none_attacked(evidence)
    answers = {record.prediction for record in records}
    any_example = any(math.isfinite(record.best_known(settings.norm)) or record.first_success for record in attacked)
    if evidence.is_collapsed:
        fault = (
            "gives one class to every image" if len(answers) == 1 else "is no better than naming the commonest class"
        )
        return Trust("void", f"The model has collapsed: it {fault}, so being hard to fool means nothing.", check)
    if len(attacked) < LEAST_ATTACKED and LEAST_ATTACKED * len(attacked) < len(records):
        why = f"Only {len(attacked)} of {len(records)} images could be attacked, which says little of the model."
        return Trust(
            "void", why, check if settings.targets is None else "Test images of other classes than the target."
        )
    if "epsilon-unreachable" in codes:
        return Trust("void", "No image can change by as little as ε, so none could be fooled.", "Raise `epsilon`.")
    if not evidence.is_white_box and settings.queries < LEAST_QUERIES:
        why = f"With a budget of {settings.queries} an image, no search can get started."
        return Trust("void", why, f"Run with {evidence.setting('queries', 1000)}.")
    if len(answers) == 1 and not any_example:
        why = "The model gave the same answer to every image and every query, so it cannot be told from a constant."
        return Trust("void", why, f"Test images of several classes. {check}")
    if math.isinf(evidence.summary["median_closest_distance"]) and not settings.region:
        missing = sum(not record.found for record in attacked)
        why = f"The search found no example for {missing} of {len(attacked)} images, so it measured no distance"
        if math.isfinite(reference := float(median(evidence.pairs.reference))):
            why += f"; gradients needed a median {NORM_NAMES[settings.norm]} of {number(reference)}"
        return Trust("void", f"{why}.", f"Give it images of other classes to start from, and {_more(evidence)}.")
    return None


def _none_attacked(evidence: Evidence) -> Trust:
    records = evidence.records
    if not records:
        why = "there were none." if evidence.complete else "the run has only just begun."
        return Trust("void", f"No image has been attacked: {why}", "Run the test.")
    if evidence.settings.decision:
        why = f"No image has been attacked: all {len(records)} count as fooled as they are."
        return Trust("void", why, "Check `fooled` and its threshold.")
    if any(record.prediction == record.label for record in records):
        why = "No image has been attacked: those that the model gets right belong to the target class."
        return Trust("void", why, "Test images of other classes than the target.")
    why = f"No image has been attacked: the model gets all {len(records)} wrong."
    return Trust("void", why, f"It may be fed wrongly. {_check(evidence)}")


def _by_reference(evidence: Evidence, is_masked: bool) -> Trust | None:
    pairs, settings = evidence.pairs, evidence.settings
    if not len(pairs):
        return None
    same, norm = f"On the same {counted(len(pairs), 'image')}", NORM_NAMES[settings.norm]
    attack, reference = float(median(pairs.attack)), float(median(pairs.reference))
    if settings.fixed_epsilon:
        if settings.epsilon is None:
            return None
        by_labels, by_gradients = (within_epsilon(side, settings.epsilon) for side in (pairs.attack, pairs.reference))
        both = f"{same}, labels fooled {int(by_labels.sum())} within ε and gradients {int(by_gradients.sum())}"
        if (by_gradients & ~by_labels).sum() > MISSED_SHARE * len(pairs):
            return Trust("loose", f"{both}, so the model is more fragile than this attack shows.", _closer(evidence))
    else:
        both = f"{same}, labels needed a median {norm} of {number(attack)} and gradients {number(reference)}"
        if pairs.ratio > AGREEMENT or (pairs.ratio > CLOSE_AGREEMENT and evidence.fall > FALLING_FAST):
            gap = f"the attack ended {times(pairs.ratio)} as far" if math.isfinite(attack) else "labels found too few"
            return Trust("loose", f"{both}: {gap}, so the model is more fragile than it shows.", _closer(evidence))
    if is_masked or math.isinf(reference) or len(pairs) < min(LEAST_PAIRS, len(evidence.attacked)):
        return None
    doubt = (1 if settings.fixed_epsilon else max(pairs.ratio, 1)) / max(evidence.steadiness, 1e-9)
    if evidence.steadiness < LEAST_STEADINESS or doubt > MOST_DOUBT:
        why = f"{both}, but the gradients are erratic, so both searches may have ended too far."
        return Trust("unknown", why, f"Run with {_more(evidence)}, and see whether the distance falls.")
    next_step = "The figure is still an upper bound, not a proof."
    if not settings.reference:
        next_step += f" {evidence.setting('reference', True)} runs a longer gradient search on every image."
    return Trust("tight", f"{both}, so the two searches agree.", next_step)


def _weak(evidence: Evidence, codes: Collection[str]) -> Trust | None:
    surely = "so closer examples surely exist."
    if "probed-blindly" in codes:
        return Trust("loose", f"Blind queries learn little about images of this size, {surely}", _closer(evidence))
    if "coarse-queries" in codes:
        why = f"This attack needs steps finer than the 8 bits that the model sees, {surely}"
        return Trust("loose", why, f"Run with {evidence.setting('attack', 'auto')}.")
    if evidence.fall > FALLING_FAST:
        why = f"The distance fell {evidence.fall_text} over the second half of the queries, {surely}"
        return Trust(
            "loose", why, f"Run with {_more(evidence)}, or go on with `robusteval extend`.{_parents(evidence)}"
        )
    if "repeats" in codes:
        why = f"The model's answers vary, which misleads every label-only search, {surely}"
        return Trust("loose", why, "Test the model with its randomness switched off, too.")
    return None


def _unknown(evidence: Evidence, codes: Collection[str]) -> Trust:
    more = f"Run with {_more(evidence)}, and see whether the distance falls"
    if evidence.is_white_box:
        why = "Only gradients were used, and a model that masks them would look safer than it is."
        return Trust("unknown", why, f"Run a label-only attack beside them: {evidence.setting('attack', 'auto')}.")
    if "masked-gradients" in codes:
        return Trust(
            "unknown", "The model masks its gradients, so they cannot check the label-only figure.", f"{more}."
        )
    if ("no-reference" in codes and evidence.settings.norm != "l0") or evidence.settings.decision:
        why = "No gradient search could check this figure, so the true distance may be smaller"
        if evidence.shape and is_large(evidence.shape):
            why += "; on photographs it often is, several times over"
        other = "" if evidence.settings.decision else " If the network can be loaded in PyTorch, test that too."
        return Trust("unknown", f"{why}.", f"{more}.{_parents(evidence)}{other}")
    if len(evidence.pairs):
        why = "The gradient search found too few examples to check this figure."
        return Trust("unknown", why, f"Run with {evidence.setting('reference', True)}.")
    why = "No gradient search ran to check this figure, so the true distance may be smaller."
    wanted = True if evidence.settings.norm == "l0" else "short"
    return Trust("unknown", why, f"Run anew with {evidence.setting('reference', wanted)}.")


def _check(evidence: Evidence) -> str:
    call = "`robusteval check`, with the same flags," if evidence.by_command else "`robusteval.check_model`"
    return f"{call} tries the usual input ranges, normalisations and class orders."


def _more(evidence: Evidence) -> str:
    return evidence.setting("queries", max(1000, 4 * evidence.settings.queries))


def _parents(evidence: Evidence) -> str:
    """For a model whose parent could not be read from its source."""
    guides = evidence.settings.guides or []
    if len(guides) != 1 or guides[0].get("is_parent") or guides[0]["is_model"] or guides[0]["role"] != "guide":
        return ""
    option = (
        "`--model.attack_options.guide popular`" if evidence.by_command else '`attack_options={"guide": "popular"}`'
    )
    return f" If the model was fine-tuned from a public one, {option} tries the usual parents."


def _closer(evidence: Evidence) -> str:
    """What would bring the label-only figure nearer to the truth."""
    settings = evidence.settings
    is_blind = evidence.shape and is_large(evidence.shape) and not settings.guides and settings.norm != "l0"
    is_own = settings.attack in ("auto", "sparse-drift", "guided-drift")
    stronger = (
        evidence.setting("attack", "auto")
        if settings.attack != "auto" and (is_blind or not is_own)
        else _more(evidence)
    )
    if not len(evidence.pairs):
        return f"Run with {stronger}.{_parents(evidence)}"
    gate = ", as `--gate_on closest` does" * evidence.by_command
    labels = f"To see how close labels can get, run with {stronger}.{_parents(evidence)}"
    return f"Judge the model by the gradients' figure{gate}. {labels}"
