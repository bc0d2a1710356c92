"""The settings of an attack: checked once, and handed down whole."""

from __future__ import annotations

import dataclasses
import numbers
from dataclasses import dataclass, field
from typing import Any

from robusteval.attacks.base import Attack
from robusteval.attacks.registry import DEFAULT_ATTACK, make_attack, plain_options, supported_norm
from robusteval.core.checks import check_choice, check_count, check_epsilon, norm_name
from robusteval.core.facts import ModelFacts
from robusteval.core.images import as_tensor
from robusteval.core.labels import checked_classes
from robusteval.errors import InputError, choices
from robusteval.notes import warn

QUANTIZE_MODES = ("auto", "off", "queries")
ACCELERATE_MODES = ("auto", "on", "off", "compile")
USUAL_LINF = 16.5 / 255
SHORT_REFERENCES = {"short": "sample", "short-all": "all"}
WHITE_BOX = "white-box"
WHITE_BOX_NORMS = ("l2", "linf", "l0")
WHITE_BOX_OPTIONS = ("steps", "classes", "restarts")


@dataclass(frozen=True)
class Settings:
    """What the user chose. A new setting is a field here, with a default that changes nothing.

    The fields that are compared decide a run's records and figures, and a run folder stores them.
    """

    attack: str = DEFAULT_ATTACK
    attack_options: dict[str, Any] = field(default_factory=dict)
    queries: int = 4000
    norm: str = "l2"
    epsilon: float | None = None
    targets: int | str | list[int] | None = None
    """A list is by data-set index. With "batch", each batch brings its own."""
    quantize: str = "auto"
    seed: int = 0
    reference: bool = False
    fixed_epsilon: bool = False
    anytime: bool = False
    extended_from: list[int] | None = None
    """The budgets of the runs that this one goes on from."""
    margin: float | None = None
    region: str | None = None
    """Describes the masks of a test."""
    decision: str | None = None
    """The model's `fooled`, if it has one. There are then no classes: label 0 is unchanged, and 1 is fooled."""

    method: Attack | None = field(default=None, compare=False, repr=False)
    """The attack that the fields above describe. None for the white-box reference, and in a stored run."""
    query_batch_size: int | str | None = field(default=None, compare=False)
    accelerate: str = field(default="auto", compare=False)
    short_reference: str | None = field(default=None, compare=False)
    """It runs on a "sample" of the images or on "all". It leaves the attack's own figures as they are."""

    @property
    def queries_to_go(self) -> int:
        return self.queries - max(self.extended_from or [0])

    def stored(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in dataclasses.fields(self) if part.compare}

    def suited_to(self, facts: ModelFacts) -> Settings:
        """Steps that the model cannot see would be wasted."""
        quantize = "queries" if facts.rounds_input and self.quantize == "auto" else self.quantize
        if (decision := facts.conventions.fooled) is not None:
            check_aim(self)
        return dataclasses.replace(self, quantize=quantize, decision=None if decision is None else str(decision))


def check_aim(settings: Settings) -> None:
    """For a model with `fooled`, which has no classes."""
    if settings.targets is not None:
        raise InputError("`targets` are classes, and `fooled` knows none. Leave them out, and put the aim in `fooled`.")
    if settings.reference is True or settings.method is None:
        raise InputError("The white-box reference needs class scores, and `fooled` gives only yes or no. Leave it out.")


@dataclass(frozen=True)
class RunSettings(Settings):
    """As a run folder stores them: with the networks that the attacker was given."""

    guides: list[dict[str, Any]] | None = None
    """`role`, `name`, `fingerprint` and `is_model` of each."""


def checked_settings(**chosen: Any) -> Settings:
    asked = Settings(**chosen)
    check_count(asked.queries, "queries")
    check_count(asked.seed, "seed", least=0)
    check_epsilon(asked.epsilon)
    if asked.margin is not None and not (isinstance(asked.margin, numbers.Real) and 0 <= asked.margin <= 1):
        raise InputError(f"`margin` is {asked.margin!r}; give a share of the distance, from 0 to 1, such as 0.02.")
    check_choice(asked.quantize, "quantize", QUANTIZE_MODES)
    check_choice(asked.accelerate, "accelerate", ACCELERATE_MODES)
    if asked.query_batch_size not in (None, "timed"):
        check_count(asked.query_batch_size, "query_batch_size")
    if isinstance(asked.reference, str):
        check_choice(asked.reference, "reference", (*SHORT_REFERENCES, "true", "false"))
    plain = dataclasses.replace(
        asked,
        reference=asked.reference == "true" if isinstance(asked.reference, str) else bool(asked.reference),
        short_reference=SHORT_REFERENCES.get(str(asked.reference)),
        attack_options=dict(asked.attack_options or {}),
        queries=int(asked.queries),
        epsilon=None if asked.epsilon is None else float(asked.epsilon),
        margin=float(asked.margin) if asked.margin else None,
        targets=_plain_targets(asked.targets),
        seed=int(asked.seed),
    )
    norm = norm_name(chosen.get("norm"))
    settings = _white_box(plain, norm) if plain.attack == WHITE_BOX else _hard_label(plain, norm)
    if settings.reference or settings.method is None:
        check_choice(settings.norm, "norm of the white-box reference", WHITE_BOX_NORMS)
    _warn_of_unit(settings, is_norm_given=norm is not None)
    return settings


def _warn_of_unit(settings: Settings, *, is_norm_given: bool) -> None:
    if (epsilon := settings.epsilon) is None:
        return
    if settings.norm == "l2" and not is_norm_given and epsilon <= USUAL_LINF:
        text = f"ε is {epsilon:g} in L2, the default norm, where that is tiny. If you mean {epsilon * 255:.3g}/255 for "
        warn("epsilon-unit", text + "each pixel value, set `norm` to linf. If you mean L2, set `norm` to l2.")
    elif settings.norm == "linf" and epsilon >= 1:
        text = f"ε is {epsilon:g} in L∞, which allows any image, since pixel values run from 0 to 1. "
        warn("epsilon-unit", text + f"You probably mean {epsilon:g}/255, which is {epsilon / 255:.4f}.")


def _hard_label(asked: Settings, norm: str | None) -> Settings:
    method = make_attack(asked.attack, **asked.attack_options)
    return dataclasses.replace(
        asked,
        method=method,
        attack=method.label,
        attack_options=plain_options(method),
        norm=supported_norm(method, norm, targeted=asked.targets is not None),
        epsilon=asked.epsilon or (getattr(method, "epsilon", None) if method.fixed_epsilon else None),
        fixed_epsilon=method.fixed_epsilon,
        anytime=method.anytime,
    )


def _white_box(asked: Settings, norm: str | None) -> Settings:
    for name, value in asked.attack_options.items():
        if name not in WHITE_BOX_OPTIONS:
            raise InputError(f"The white-box reference has no option '{name}'. {choices(name, WHITE_BOX_OPTIONS)}")
        check_count(value, name, least=0 if name == "restarts" else 1)
    return dataclasses.replace(asked, norm=norm or "l2", queries=0, quantize="off")


def _plain_targets(targets: Any) -> int | str | list[int] | None:
    if isinstance(targets, (str, bool)) and targets not in ("random", "batch"):
        raise InputError(f"`targets` is {targets!r}; give 'random', 'batch', one class index, or one index per image.")
    if targets is None or isinstance(targets, str):
        return targets
    if isinstance(targets, numbers.Integral) or getattr(targets, "ndim", None) == 0:
        return checked_classes([int(targets)], 1, "targets")[0]
    return checked_classes(targets, len(as_tensor(targets, "targets")), "targets")
