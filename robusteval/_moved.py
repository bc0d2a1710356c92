"""Released import paths whose code has moved. Each gives the very module of the new path, when it is asked for."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "attacking": "api",
    "attacks.drift.guide": "attacks.guidance.guide",
    "attacks.drift.transfer": "attacks.guidance.transfer",
    "checkpoints": "harness.checkpoints",
    "checks": "core.checks",
    "data.arrays": "data.sources.arrays",
    "data.batches": "harness.batches",
    "data.classes": "data.labels.classes",
    "data.folders": "data.sources.folders",
    "data.hugging_face": "data.sources.hugging_face",
    "data.label_choice": "data.labels.choice",
    "data.label_file": "data.labels.table",
    "data.layouts": "data.sources.layouts",
    "data.listing": "data.sources.listing",
    "data.masks": "harness.masks",
    "data.normalised": "harness.normalised",
    "data.picture_index": "data.labels.picture_index",
    "data.plan": "harness.plan",
    "data.pools": "harness.pools",
    "data.ranks": "harness.ranks",
    "data.road": "harness.feed",
    "data.table_rows": "data.labels.table_rows",
    "data.wanted": "data.options",
    "evaluation": "harness.evaluation",
    "forms.remote": "core.facts",
    "forms": "core",
    "guides": "models.guides",
    "loops": "harness.loops",
    "opening": "harness.opening",
    "perturbations": "core.perturbations",
    "pixels": "core.pixels",
    "recipe": "harness.recipe",
    "records": "verdict.records",
    "report.deployment": "runs.deployment",
    "report.statistics": "verdict.statistics",
    "serving": "models.remote",
    "textfiles": "core.textfiles",
}


def new_path(path: str) -> str | None:
    for old, new in MOVED.items():
        if f"{path}.".startswith(f"robusteval.{old}."):
            return path.replace(f".{old}", f".{new}", 1)
    return None


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        moved = fullname.startswith("robusteval.") and new_path(fullname)
        return ModuleSpec(fullname, self, loader_state=moved) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


def forward_old_paths() -> None:
    sys.meta_path.insert(0, _Forwarder())
