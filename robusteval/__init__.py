"""Measure how easily an image classifier is fooled by someone who sees only its labels."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from robusteval import _checkout, _moved
from robusteval.errors import InputError, RobustevalWarning
from robusteval.notes import Note

if TYPE_CHECKING:
    from robusteval.api import evaluate, run_attack
    from robusteval.checking import check_model
    from robusteval.data import ImageData, load_images
    from robusteval.engine import AttackResult
    from robusteval.models import load_model
    from robusteval.module import RobustnessModule
    from robusteval.runs import load_run, verify_run
    from robusteval.runs.export import export_run
    from robusteval.verdict.judge import Verdict
    from robusteval.whitebox import run_reference

__version__ = "0.1.0"
__all__ = [
    "AttackResult",
    "ImageData",
    "InputError",
    "Note",
    "RobustevalWarning",
    "RobustnessModule",
    "Verdict",
    "check_model",
    "evaluate",
    "export_run",
    "load_images",
    "load_model",
    "load_run",
    "run_attack",
    "run_reference",
    "verify_run",
]

# Loaded on first use: `robusteval --help` should not wait for torch, nor `run_attack` for Lightning.
_HOMES = {
    "AttackResult": "engine",
    "run_attack": "api",
    "evaluate": "api",
    "Verdict": "verdict.judge",
    "export_run": "runs.export",
    "check_model": "checking",
    "ImageData": "data",
    "load_images": "data",
    "load_model": "models",
    "RobustnessModule": "module",
    "load_run": "runs",
    "verify_run": "runs",
    "run_reference": "whitebox",
}
_SUBMODULES = ("attacks", "callbacks", "data", "metrics", "models", "report", "runs", "whitebox")

_checkout.expose_callbacks()
_moved.forward_old_paths()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _SUBMODULES or name in _moved.MOVED:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])
