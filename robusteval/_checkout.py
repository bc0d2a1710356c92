"""In a checkout, `callbacks/` lies beside this package; in an installation it lies inside."""

from __future__ import annotations

import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_BESIDE = _PACKAGE.parent / "callbacks" / "__init__.py"


class _CallbacksFinder(MetaPathFinder):
    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return spec_from_file_location(fullname, _BESIDE) if fullname == "robusteval.callbacks" else None


def expose_callbacks() -> None:
    """Python started in the checkout's root finds this copy first, even after `pip install .`."""
    if _BESIDE.is_file() and not (_PACKAGE / "callbacks").exists():
        sys.meta_path.insert(0, _CallbacksFinder())
