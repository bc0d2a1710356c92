"""Weights from a file, without running any code that the file holds."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from robusteval.errors import InputError

NESTS = ("state_dict", "model_state_dict", "model", "net", "network")
PREFIXES = ("module.", "model.", "network.", "_orig_mod.")


def read_checkpoint(path: Path) -> Mapping[str, Any]:
    if not path.is_file():
        raise InputError(f"The weights file {path} does not exist. Check the path, or train it with `robusteval fit`.")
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


def load_weights(network: nn.Module, checkpoint: Mapping[str, Any], origin: Path) -> None:
    while nest := next((key for key in NESTS if isinstance(checkpoint.get(key), Mapping)), None):
        checkpoint = checkpoint[nest]
    wanted = {key for key in network.state_dict() if not key.endswith("num_batches_tracked")}
    state = {key: value for key, value in checkpoint.items() if isinstance(value, Tensor)}
    while not wanted <= state.keys() and (prefix := _common_prefix(state)):
        state = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
    if not wanted <= state.keys():  # A bare network's weights, for a LightningModule that wraps it.
        wrapped = ({prefix + key: value for key, value in state.items()} for prefix in PREFIXES)
        state = next((candidate for candidate in wrapped if wanted <= candidate.keys()), state)
    missing, extra = sorted(wanted - state.keys()), sorted(state.keys() - network.state_dict().keys())
    if missing or extra:
        raise InputError(
            f"{origin} does not fit {type(network).__name__}: it lacks {len(missing)} keys {missing[:3]} and has "
            f"{len(extra)} unknown ones {extra[:3]}. Check the model's class and arguments."
        )
    try:
        network.load_state_dict(state, strict=False)
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()
        raise InputError(
            f"{origin} does not fit {type(network).__name__}: {detail} Check the model's arguments."
        ) from error


def _common_prefix(state: Mapping[str, Tensor]) -> str | None:
    return next((prefix for prefix in PREFIXES if any(key.startswith(prefix) for key in state)), None)
