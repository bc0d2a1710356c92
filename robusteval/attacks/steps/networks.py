"""The attacker's own networks, as the doors hand them down."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from robusteval.attacks.base import Attack
from robusteval.errors import InputError


def as_list(networks: Any) -> list[Any]:
    """An option may hold none, one or several."""
    if isinstance(networks, (list, tuple)):
        return list(networks)
    return [] if networks is None else [networks]


def listed_networks(attack: Attack, option: str) -> list[Any]:
    networks = as_list(getattr(attack, option))
    if not all(map(callable, networks)):
        raise InputError(
            f"The {option} of {attack.label} is only named, and the engine loads nothing. "
            "Call robusteval.run_attack, or give a loaded network."
        )
    return networks


def holding(attack: Attack, networks: Mapping[str, list[Any]]) -> Attack:
    """`attack` with these networks in its options. One that was given alone stays alone."""
    options = {
        option: own if len(own) != 1 or isinstance(getattr(attack, option), (list, tuple)) else own[0]
        for option, own in networks.items()
    }
    return dataclasses.replace(attack, **options) if options else attack
