"""Attacks by name."""

from __future__ import annotations

import dataclasses
from typing import Any

from robusteval.attacks.base import Attack
from robusteval.core.pixels import NORMS
from robusteval.errors import InputError, choices, import_object

ATTACKS: dict[str, type[Attack]] = {}
"""Filled by the package, so that a method can look another up without an import circle."""
DEFAULT_ATTACK = "sparse-drift"


def make_attack(attack: str | Attack, /, **options: Any) -> Attack:
    """An attack from its name, its class path or a configured object, with `options` applied."""
    kind = type(attack) if isinstance(attack, Attack) else _attack_class(attack)
    known = [field.name for field in dataclasses.fields(kind)]
    for name in options:
        if name not in known:
            remedy = choices(name, known) if known else "It takes none."
            raise InputError(f"The attack {kind.name or kind.__name__} has no option '{name}'. {remedy}")
    if isinstance(attack, Attack):
        return dataclasses.replace(attack, **options) if options else attack
    return kind(**options)


def _attack_class(name: object) -> type[Attack]:
    if not isinstance(name, str):
        raise InputError(f"`attack` is {name!r}; give a name such as '{DEFAULT_ATTACK}', or an Attack object.")
    if name in ATTACKS:
        return ATTACKS[name]
    if "." not in name and ":" not in name:
        raise InputError(f"Unknown attack '{name}'. {choices(name, ATTACKS)}")
    kind = import_object(name)
    if not (isinstance(kind, type) and issubclass(kind, Attack)):
        raise InputError(f"'{name}' is not an attack; it must be a subclass of robusteval.attacks.Attack.")
    return kind


def supported_norm(attack: Attack, norm: str | None, *, targeted: bool) -> str:
    """The norm to attack in (the attack's own first, if none is given), or a refusal that names alternatives."""
    goal = "targeted" if targeted else "untargeted"
    if norm is None:
        norm = next((name for name in attack.norms if attack.supports(name, goal)), attack.norms[0])
    if norm not in NORMS:
        raise InputError(f"Unknown norm {norm!r}. {choices(str(norm), NORMS)}")
    if not attack.supports(norm, goal):
        able = [name for name, kind in ATTACKS.items() if norm in kind.norms and goal in kind.goals]
        raise InputError(f"{attack.label} has no {goal} {norm} form as configured. These do: {', '.join(able)}.")
    return norm


def plain_options(attack: Attack) -> dict[str, Any]:
    """Every option as data that JSON can hold, for a run's settings."""
    return {field.name: _plain(getattr(attack, field.name)) for field in dataclasses.fields(attack)}


def _plain(value: Any) -> Any:
    if isinstance(value, Attack):
        return {"name": value.label, **plain_options(value)}
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, (str, int, float)):
        return value
    return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"
