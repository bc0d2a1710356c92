"""Reading and merging config files."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from robusteval.core.textfiles import read_yaml
from robusteval.errors import InputError

SECTIONS = ("model", "data", "trainer")


def read_config(path: str | Path, parents: tuple[Path, ...] = ()) -> dict[str, Any]:
    path = Path(path).expanduser()
    if path.resolve() in parents:
        raise InputError(f"{path} extends itself. Remove that `extends`.")
    return extended(read_yaml(path), path, parents)


def extended(config: dict[str, Any], path: Path, parents: tuple[Path, ...] = ()) -> dict[str, Any]:
    """With lower-case keys, on top of the file that its `extends` names."""
    config = _lowered(config)
    for name in SECTIONS:
        if name in config:
            if not isinstance(config[name] or {}, dict):
                raise InputError(f"{path}: `{name}` must hold settings, such as `source: ...` on an indented line.")
            config[name] = _lowered(config[name] or {})
    base = config.pop("extends", None)
    return config if base is None else merged(read_config(path.parent / str(base), (*parents, path.resolve())), config)


def _lowered(section: dict[Any, Any]) -> dict[str, Any]:
    return {str(key).strip().lower(): value for key, value in section.items()}


def merged(*configs: dict[str, Any]) -> dict[str, Any]:
    """Later ones win, key by key."""
    result: dict[str, Any] = {}
    for config in configs:
        for key, value in config.items():
            if isinstance(value, dict):
                value = merged(result[key] if isinstance(result.get(key), dict) else {}, value)
            result[key] = value
    return result


def slug(text: str) -> str:
    """A folder name."""
    return re.sub(r"[^\w.]+", "-", text).strip("-.")[:100] or "run"
