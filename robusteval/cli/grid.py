"""From a comparison's config to the runs that it needs."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.cli.configs import SECTIONS, extended, merged, slug
from robusteval.cli.lightning import SETTING_TYPES
from robusteval.cli.values import typed
from robusteval.core.checks import check_count, check_epsilon
from robusteval.engine.ledger import curve_queries
from robusteval.errors import InputError, choices
from robusteval.report.comparison import reads_from_curve
from robusteval.settings import Settings, checked_settings
from robusteval.whitebox.reference import WHITE_BOX

GRID_KEYS = ("title", "out", "attacks", "queries", "epsilons", "options", "models", "reference", "fit")
PASSED_ON = (*SECTIONS, "wandb", "wandb_project", "wandb_group", "seed_everything")


@dataclass(frozen=True)
class PlannedRun:
    model: str
    attack: str
    options: dict[str, Any]
    budgets: list[int]
    """The cells that this run fills: every one of these with every one of `epsilons`."""
    epsilons: list[float | None]
    folder: str
    config: dict[str, Any]


@dataclass(frozen=True)
class Grid:
    runs: list[PlannedRun]
    trainings: dict[str, dict[str, Any]]
    """The `fit` config of each model that has to be trained first."""


def plan_grid(config: dict[str, Any], origin: Path, overrides: dict[str, Any]) -> Grid:
    """Every attack and option is checked here, so that no grid fails after hours."""
    config = merged(config, overrides)
    for key in config:
        if key not in (*GRID_KEYS, *PASSED_ON):
            raise InputError(f"{origin}: unknown key '{key}'. {choices(key, (*GRID_KEYS, *PASSED_ON, 'cases'))}")
    shared: dict[str, Any] = {"model": {}, "data": {}} | {key: config[key] for key in PASSED_ON if key in config}
    models = config.get("models") or {"model": {}}
    if not isinstance(models, dict) or not all(isinstance(entry or {}, dict) for entry in models.values()):
        raise InputError(f"{origin}: `models` must map a name to that model's settings.")
    runs: list[PlannedRun] = []
    trainings = {}
    for name, entry in models.items():
        entry = dict(entry or {})
        training = entry.pop("fit", None)
        base = merged(shared, {"model": entry}, {"model": overrides.get("model", {})})
        if training is not None:
            trainings[str(name)] = merged(base, extended(config.get("fit") or {}, origin), extended(training, origin))
        runs += _runs_of_model(str(name), base, config)
    if len({run.folder for run in runs}) < len(runs):
        raise InputError(f"{origin}: two models or attacks have the same name. Give each its own `label`.")
    return Grid(runs, trainings)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _runs_of_model(model: str, base: dict[str, Any], config: dict[str, Any]) -> Iterator[PlannedRun]:
    budgets = typed(config.get("queries") or base["model"].get("queries", 4000), list[int], "queries")
    epsilons = typed(config.get("epsilons") or [base["model"].get("epsilon")], list[float | None], "epsilons")
    for budget in budgets:
        check_count(budget, "queries")
    for epsilon in epsilons:
        check_epsilon(epsilon)
    budgets = sorted(set(budgets))
    for label, options, attack in _attacks(config, base["model"].get("attack", DEFAULT_ATTACK)):
        inherited = (
            base["model"].get("attack_options")
            if attack["attack"] == base["model"].get("attack", DEFAULT_ATTACK)
            else None
        )
        section = merged(base["model"] | {"attack_options": inherited or {}}, attack)
        section = typed(section | {"queries": 1, "epsilon": None}, SETTING_TYPES["model"], "model")
        settings = checked_settings(**{key: section[key] for key in section.keys() & Settings.__dataclass_fields__})
        by_epsilon = [[epsilon] for epsilon in epsilons] if settings.fixed_epsilon else [epsilons]
        for own_budgets, own_epsilons in itertools.product(_budget_groups(settings, budgets), by_epsilon):
            queries, epsilon = own_budgets[-1], own_epsilons[0]
            name = (
                slug(label)
                + (f"-{queries}" if settings.queries else "")
                + (f"-eps{epsilon:g}" if len(by_epsilon) > 1 else "")
            )
            folder = f"{slug(model)}/{name}" if config.get("models") else name
            own = base | {"model": section | {"queries": queries, "epsilon": epsilon}}
            yield PlannedRun(model, label, options, own_budgets, own_epsilons, folder, own)


def _attacks(config: dict[str, Any], default: str) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    axes = config.get("options") or {}
    if not isinstance(axes, dict):
        raise InputError("`options` must map an option's name to a list of values.")
    for entry in _listed(config.get("attacks") or default):
        section = dict(entry) if isinstance(entry, dict) else {"attack": entry}
        if "attack" not in section:
            raise InputError(f"The entry {entry} of `attacks` names no attack. Add `attack: NAME` to it.")
        label = section.pop("label", None)
        for values in itertools.product(*map(_listed, axes.values())):
            options = dict(zip(axes, values, strict=True))
            named = options if label else (section.get("attack_options") or {}) | options
            details = ", ".join(f"{key}={value}" for key, value in named.items())
            yield (
                f"{label or section['attack']}{f' ({details})' if details else ''}",
                options,
                merged(section, {"attack_options": options}),
            )
    if typed(config.get("reference"), bool | None, "reference"):
        yield WHITE_BOX, {}, {"attack": WHITE_BOX}


def _budget_groups(settings: Settings, budgets: list[int]) -> list[list[int]]:
    """Budgets that one run can serve."""
    if settings.attack == WHITE_BOX:
        return [budgets]
    readable = curve_queries(budgets[-1]) if reads_from_curve(settings.anytime, settings.quantize) else budgets[-1:]
    return [[budget] for budget in budgets if budget not in readable] + [
        [budget for budget in budgets if budget in readable]
    ]
