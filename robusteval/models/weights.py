"""Weights from a file, without running any code that the file holds."""

from __future__ import annotations

import pickle
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from robusteval.errors import InputError

NESTS = ("state_dict", "model_state_dict", "model", "net", "network")
WRAPPERS = ("module", "model", "network")


def read_checkpoint(path: Path) -> Mapping[str, Any]:
    if not path.is_file():
        raise InputError(f"The weights file {path} does not exist. Check the path, or train it with `robusteval fit`.")
    refuse_torchscript(path)
    try:
        content = (
            load_file(path) if path.suffix.lower() == ".safetensors" else torch.load(path, "cpu", weights_only=True)
        )
    except (
        pickle.UnpicklingError,
        SafetensorError,
        RuntimeError,
        EOFError,
        OSError,
        KeyError,
        IndexError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path} is damaged, or holds more than tensors and plain values; loading such a file could run code. "
            "If you trust it, load it yourself and save `model.state_dict()` alone."
        ) from error
    if not isinstance(content, Mapping):
        raise InputError(f"{path} holds a {type(content).__name__}; it must hold a state dict.")
    return content


def refuse_torchscript(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            is_program = any(name.endswith("/constants.pkl") for name in archive.namelist())
    except (zipfile.BadZipFile, OSError):
        return
    if is_program:
        raise InputError(
            f"{path} is a TorchScript program, and loading one runs its code. If you trust it, give "
            "torch.jit.load(path) as the model in Python, or name a function that returns it as `source`."
        )


def saved_tensors(checkpoint: Mapping[str, Any]) -> dict[str, Tensor]:
    while nest := next((key for key in NESTS if isinstance(checkpoint.get(key), Mapping)), None):
        checkpoint = checkpoint[nest]
    return {_uncompiled(str(key)): value for key, value in checkpoint.items() if isinstance(value, Tensor)}


def saved_head_size(network: nn.Module, checkpoint: Mapping[str, Any], origin: Path) -> int | None:
    """The number of classes in the file, if nothing else keeps it from fitting."""
    own = {_uncompiled(key): value for key, value in network.state_dict().items()}
    state = _renamed(saved_tensors(checkpoint), _aliases(network), origin)
    unlike = [(own[name].shape, value.shape) for name, value in state.items() if name in own]
    unlike = [(ours, theirs) for ours, theirs in unlike if ours != theirs]
    sizes = {theirs[0] if theirs and ours[1:] == theirs[1:] else None for ours, theirs in unlike}
    return sizes.pop() if len(sizes) == 1 else None


def _aliases(network: nn.Module) -> list[set[str]]:
    """Tied weights have several names, and safetensors keeps only one."""
    aliases: dict[int, set[str]] = {}
    for key, value in network.state_dict(keep_vars=True).items():
        if not key.endswith("num_batches_tracked"):
            aliases.setdefault(id(value), set()).add(_uncompiled(key))
    return list(aliases.values())


def load_weights(network: nn.Module, checkpoint: Mapping[str, Any], origin: Path) -> None:
    keys, aliases = {_uncompiled(key): key for key in network.state_dict()}, _aliases(network)
    state = _renamed(saved_tensors(checkpoint), aliases, origin)
    missing = sorted(min(names) for names in aliases if names.isdisjoint(state))
    if (extra := sorted(state.keys() - keys.keys())) or missing:
        raise InputError(
            f"{origin} does not fit {type(network).__name__}: it lacks {len(missing)} keys {missing[:3]} and has "
            f"{len(extra)} unknown ones {extra[:3]}. Check the model's class and arguments."
        )
    try:
        network.load_state_dict({keys[name]: value for name, value in state.items()}, strict=False)
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()
        raise InputError(
            f"{origin} does not fit {type(network).__name__}: {detail} Check the model's arguments."
        ) from error


def _uncompiled(key: str) -> str:
    return key.replace("_orig_mod.", "")


def _renamed(saved: dict[str, Tensor], wanted: list[set[str]], origin: Path) -> dict[str, Tensor]:
    """The saved tensors under the network's names. Either side may hold the network under any attribute."""

    def fits(state: Mapping[str, Tensor]) -> bool:
        return not any(names.isdisjoint(state) for names in wanted)

    if fits(saved):
        return saved
    inner = {
        prefix: {key.removeprefix(prefix): value for key, value in saved.items() if key.startswith(prefix)}
        for prefix in _prefixes(saved)
    }
    fitting = {prefix: state for prefix, state in inner.items() if fits(state)}
    usual = [prefix for prefix in fitting if set(prefix.split(".")[:-1]) <= set(WRAPPERS)]
    if choice := [fitting[prefix] for prefix in usual[:1] or fitting]:
        if any(
            not torch.equal(value, other.get(key, value)) for other in choice[1:] for key, value in choice[0].items()
        ):
            raise InputError(
                f"{origin} holds several networks that fit, under {' and '.join(fitting)} "
                "Give the class that holds them all as `source`, or save the state dict of one alone."
            )
        return choice[0]
    every_name = [name for names in wanted for name in names]
    outer = [prefix for prefix in _prefixes(every_name) if all(any(n.startswith(prefix) for n in w) for w in wanted)]
    unwrapped = [saved, *(inner[prefix] for prefix in inner if set(prefix.split(".")[:-1]) <= set(WRAPPERS))]
    wrapped = ({prefix + key: value for key, value in state.items()} for state in unwrapped for prefix in outer)
    return next(filter(fits, wrapped), unwrapped[-1])


def _prefixes(keys: Iterable[str]) -> list[str]:
    """Shortest first."""
    return sorted(
        {key[: at + 1] for key in keys for at, letter in enumerate(key) if letter == "."}, key=lambda p: (len(p), p)
    )
