"""The public checkpoint that a model was probably made from, by name. Nobody's own weights are ever named here."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import re
from pathlib import Path
from typing import Any

import yaml

from robusteval.models import hubs

POPULAR = {"timm/resnet50.a1_in1k": 102, "facebook/dinov2-small": 88, "timm/resnet18.a1_in1k": 47}
"""With the megabytes of each download."""

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_TIMM = re.compile(r"(?:hf:)?timm[/:](\w[\w.-]*)")
_BY_ARCHITECTURE = {
    ("dinov2", 384): "facebook/dinov2-small",
    ("dinov2", 768): "facebook/dinov2-base",
    ("vit", 768): "google/vit-base-patch16-224",
    ("resnet", 512): "microsoft/resnet-18",
    ("resnet", 2048): "microsoft/resnet-50",
}
"""By model type and last width: an attacker's first guess, for a folder that names no base model."""


def parent_of(spec: Any) -> str | None:
    """From the arguments that `load_model` was called with."""
    if not isinstance(spec, dict) or not isinstance(source := spec.get("source"), str):
        return None
    if os.path.isdir(folder := source.removeprefix("hf:")):
        return _base_model(Path(folder))
    if timm_name := _TIMM.fullmatch(source):
        return f"timm/{timm_name[1]}"
    if source.startswith("torchvision:") or (source.isidentifier() and source in hubs.torchvision_names()):
        return f"torchvision:{source.removeprefix('torchvision:')}"
    if not _is_hub_name(name := source.removeprefix("hf:")):
        return None
    if spec.get("weights") and _is_public(name):
        return name
    return _base_model_of_card(_hub_card(name)) or (name if _is_public(name) else None)


def _base_model(folder: Path) -> str | None:
    adapter, config = _json(folder / "adapter_config.json"), _json(folder / "config.json")
    widths = config.get("hidden_sizes") or [config.get("hidden_size")]
    return (
        _public(adapter.get("base_model_name_or_path"))
        or _base_model_of_card(folder / "README.md")
        or _public(config.get("_name_or_path"))
        or _BY_ARCHITECTURE.get((str(config.get("model_type")), widths[-1]))
    )


def _base_model_of_card(path: Path | None) -> str | None:
    with contextlib.suppress(OSError, ValueError, yaml.YAMLError):
        head = re.match(r"\s*---\n(.*?)\n---", path.read_text(encoding="utf-8"), re.DOTALL) if path else None
        if head and isinstance(card := yaml.safe_load(head[1]), dict):
            named = card.get("base_model")
            return _public(named[0] if isinstance(named, list) and named else named)
    return None


def _json(path: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        if isinstance(content := json.loads(path.read_text(encoding="utf-8")), dict):
            return content
    return {}


def _public(name: Any) -> str | None:
    return name if _is_hub_name(name) and _is_public(name) else None


def _is_hub_name(name: Any) -> bool:
    return isinstance(name, str) and bool(_HUB_NAME.fullmatch(name)) and not os.path.exists(name)


@functools.cache
def _is_public(name: str) -> bool:
    """Without a token, only public models can be had. With one, the hub is asked without it."""
    try:
        import huggingface_hub as hub

        if hub.get_token() is not None:
            hub.get_hf_file_metadata(hub.hf_hub_url(name, "config.json"), token=False)
    except Exception:  # Its errors depend on its version and its HTTP client.
        return False
    return True


@functools.cache
def _hub_card(name: str) -> Path | None:
    try:
        from huggingface_hub import hf_hub_download

        return Path(hf_hub_download(name, "README.md"))
    except Exception:
        return None


def is_downloaded(name: str) -> bool:
    try:
        from huggingface_hub import try_to_load_from_cache
    except ImportError:
        return False
    return isinstance(try_to_load_from_cache(name, "model.safetensors"), str)
