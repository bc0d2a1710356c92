"""The files and folders that a command reads, and so must never replace."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from robusteval.core.textfiles import read_yaml

_BUILT_IN = ("demo", "mnist", "cifar10")


def config_files(*paths: str | Path) -> list[Path]:
    """With those that they extend. A pipe is left alone, since it can be read only once."""
    found = [path for given in paths if (path := Path(given).expanduser()).is_file()]
    for path in found:
        for key, base in read_yaml(path).items():
            is_file = str(key).strip().lower() == "extends" and (base := (path.parent / str(base)).resolve()).is_file()
            found += [base] * (is_file and base not in found)
    return found


def inputs_of(config: dict[str, Any], out: Path) -> list[Path]:
    """Every file that a test's or a fit's config names, and its folders of images, masks, weights or records."""
    model, data = config.get("model") or {}, config.get("data") or {}
    sources = [name for name in (data.get("source"), data.get("train_source")) if name not in _BUILT_IN]
    folders = _paths([*sources, model.get("mask"), model.get("weights"), config.get("baseline")])
    # Results may lie beside a model's own files, but not among images.
    own = [path for path in _paths(model.get("source")) if str(path) not in _BUILT_IN and path.is_dir()]
    own = [path for path in own if not (out.exists() and path.samefile(out))]
    files = [path for path in _paths([model, data, config.get("ckpt_path")]) if path.is_file()]
    return list(dict.fromkeys([*files, *folders, *own]))


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, (dict, list)):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _paths(part)
    elif isinstance(value, str) and os.path.exists(os.path.expanduser(value)):
        yield Path(value).expanduser()
