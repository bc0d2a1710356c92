"""What a `RobustnessModule` keeps in a checkpoint, and how it finds its weights in someone else's."""

from __future__ import annotations

import inspect
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from robusteval.core.decisions import is_ready_made
from robusteval.core.facts import conventions_of
from robusteval.core.masks import as_mask
from robusteval.errors import InputError, import_object
from robusteval.models.contents import Contents
from robusteval.models.loading import load_model
from robusteval.notes import collecting, warn
from robusteval.settings import Settings

KEY = "robusteval"
_HUBS = ("torchvision:", "timm:", "hf:")


def hyperparameters(kind: type, arguments: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    """The constructor's arguments as plain values, so that the checkpoint loads with `weights_only=True`."""
    saved = dict(arguments)
    checked = {name: getattr(settings, name) for name in saved if hasattr(settings, name)}
    if isinstance(saved["attack"], str):  # The options that were left out stay free to follow their defaults.
        checked["attack_options"] = {name: settings.attack_options[name] for name in saved["attack_options"] or {}}
    saved |= checked | {"queries": int(saved["queries"]), "norm": saved["norm"], "quantize": saved["quantize"]}
    taken = inspect.signature(kind).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    return {name: _plain(value) for name, value in saved.items() if takes_any or name in taken}


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, and paths, would keep a checkpoint from loading safely."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def own_entry(model: object, pool: Any, mask: Any) -> dict[str, Any]:
    return {
        "model": _plain(getattr(model, "spec", None)),
        "pool": None if pool is None else [pool.images.cpu(), pool.labels],
        "mask": _plain(mask) if isinstance(mask, (str, os.PathLike, type(None))) else as_mask(mask).cpu(),
    }


def restored_arguments(checkpoint: Mapping[str, Any], path: Any, given: dict[str, Any]) -> dict[str, Any]:
    """What `load_from_checkpoint` needs besides the hyperparameters. The caller's own arguments win."""
    entry, arguments = checkpoint.get(KEY), dict(given)
    if "attack" in given:
        arguments.setdefault("attack_options", None)
    if entry and entry["pool"]:
        arguments.setdefault("pool", entry["pool"])
    if entry and entry.get("mask") is not None:
        arguments.setdefault("mask", entry["mask"])
    if entry and (attack := checkpoint.get("hyper_parameters", {}).get("attack")) and "attack" not in given:
        _check_imported(attack, "attack")
    if "model" not in given:
        arguments["model"] = _saved_model(entry and entry["model"], path)
    if not entry and given.keys() <= {"model"}:
        message = "This checkpoint holds no attack settings, so the defaults apply. Give them as arguments."
        warn("default-settings", message)
    return arguments


def _saved_model(spec: Mapping[str, Any] | None, path: Any) -> nn.Module:
    if not spec or not isinstance(path, (str, os.PathLike)):
        raise InputError(
            "This checkpoint holds weights, but not the source of their model. "
            "Build the model, and give it to load_from_checkpoint as `model=`."
        )
    if "fooled" in spec and not is_ready_made(spec["fooled"]):
        raise InputError("The checkpoint's model was judged by a function, which it cannot hold. Give `model=`.")
    source = str(spec["source"])
    if _check_imported(source, "model"):
        kind = import_object(source)
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise InputError(f"The checkpoint names '{source}', which is no class of networks. Give `model=`.")
    elif "://" in source:
        raise InputError("The checkpoint names a URL, which is never called unasked. Give `model=`.")
    # The first weights file may hold the class's arguments. The checkpoint's own weights are loaded afterwards.
    first = spec.get("weights")
    own = {**spec, "weights": path, "weights_key": None}
    model = load_model(**(spec if first and Path(first).is_file() else own))
    model.spec = {
        **{name: value for name, value in spec.items() if name != "weights_key"},
        "weights": str(Path(path).resolve()),
    }
    return model


def _check_imported(name: str, argument: str) -> bool:
    """Whether it is a class path. A checkpoint may be a stranger's, so it must not choose what is imported."""
    match = re.fullmatch(r"([\w.]+)[.:]\w+", name)
    if not match or name.startswith(_HUBS):
        return False
    if match[1] not in sys.modules and match[1] != "robusteval.models":
        raise InputError(
            f"The checkpoint names '{name}'. If you trust it, import {match[1]} first; or give `{argument}=`."
        )
    return True


def fit_weights(module: Any, checkpoint: dict[str, Any]) -> None:
    """Rename the weights of a checkpoint that the wrapped model wrote, or a module that held it under any name."""
    wanted, saved = list(module.state_dict()), checkpoint["state_dict"]
    if set(wanted) == set(saved) or (KEY in checkpoint and not module.strict_loading):
        _name_the_rest(module, checkpoint, wanted)
        return
    for name, part in module.named_modules():
        ours = f"{name}."
        if not (name and wanted and all(key.startswith(ours) for key in wanted)):
            continue
        keys = [key.removeprefix(ours) for key in wanted]
        starts = {key.removesuffix(keys[0]) for key in saved if f".{key}".endswith(f".{keys[0]}")}
        fitting = sorted(
            start
            for start in starts
            if {key for key in saved if key.startswith(start)} == {start + key for key in keys}
        )
        if len(fitting) > 1:
            raise InputError(
                f"The checkpoint holds several such networks, under {fitting}. "
                "Load the one that you mean, and test without `ckpt_path`."
            )
        if fitting:
            if fitting == [""] and hasattr(part, "on_load_checkpoint"):
                part.on_load_checkpoint(checkpoint)
            _name_the_rest(module, checkpoint, [fitting[0] + key for key in keys])
            checkpoint["state_dict"] = {ours + key: checkpoint["state_dict"][fitting[0] + key] for key in keys}
            return
    if module.strict_loading:
        raise InputError(
            f"The checkpoint's weights ({list(saved)[:2]}, …) are not those of this model ({wanted[:2]}, …). "
            "Give the module that was trained, not a function around it; or load it yourself, and omit `ckpt_path`."
        )


def _name_the_rest(module: Any, checkpoint: dict[str, Any], used: list[str]) -> None:
    """Of someone else's checkpoint. Lightning only fills in weights, so a normaliser in it cannot be applied here."""
    if KEY in checkpoint:
        return
    contents = Contents("The checkpoint", checkpoint)
    contents.use(*(("state_dict", key) for key in used), ("hyper_parameters",))
    conventions = conventions_of(module.model)
    for found in contents.normalisers():
        if found.places[0][0] == "state_dict" and not found.is_that_of(conventions):
            raise InputError(
                f"The checkpoint normalises its images with {found}, and this model does not. "
                "Give it as load_model(model, weights=path), which applies them, and omit `ckpt_path`."
            )
    with collecting() as notes:
        contents.name_the_rest(conventions)
    module.notes += [note for note in notes if note.level == "warning"]
