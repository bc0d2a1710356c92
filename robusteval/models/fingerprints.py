"""Recognising a model again, so that a resumed run cannot mix two."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from robusteval.core.conventions import Conventions
from robusteval.core.reach import modules_of

# The others show in the buffers or in the images.
_DECIDING = ("input_range", "layout", "channel_order", "output", "threshold", "abstain", "abstention_fools")
_EMPTY = hashlib.sha256().digest()


def fingerprint(model: object) -> str:
    """Changes with the layers, the weights and the conventions; for a function, with the networks that it refers to.

    What each release added stands after a further "+", so that the run folders of earlier ones still match.
    """
    digest, further = hashlib.sha256(), hashlib.sha256()
    for part in model.modules() if isinstance(model, nn.Module) else [model]:
        reads_answers = getattr(part, "reads_answers", False)
        inner = getattr(part, "network", part) if reads_answers else part
        code = getattr(inner, "__code__", None)
        constants = [value for value in getattr(code, "co_consts", ()) if isinstance(value, (int, float, str))]
        name = getattr(inner, "__qualname__", type(inner).__qualname__)
        digest.update(f"{name} {constants} {getattr(inner, 'file_digest', '')}".encode())
        further.update(getattr(part, "data_digest", "").encode())
        if reads_answers:
            used, built_in = getattr(part, "conventions", None), getattr(inner, "conventions", Conventions())
            changed = [name for name in _DECIDING if getattr(used, name) != getattr(built_in, name, None)]
            digest.update("".join(f"{name}={getattr(used, name)!r}" for name in changed).encode())
    owner = getattr(model, "__self__", model)
    own = set(map(id, owner.modules())) if isinstance(owner, nn.Module) else set()
    if isinstance(owner, nn.Module):
        _add(digest, itertools.chain(owner.named_parameters(), owner.named_buffers()))
    for module in modules_of(model):
        if id(module) not in own:
            _add(further, [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)])
    unregistered = hashlib.sha256()
    for module in modules_of(model):
        _add(unregistered, (("", tensor) for tensor in _outside_the_weights(module)))
    parts = [digest, further, unregistered]
    return "+".join(part.hexdigest()[:16] * (part.digest() != _EMPTY) for part in parts).rstrip("+")


def same_fingerprint(stored: str, now: str) -> bool:
    parts = now.split("+")
    return stored in ("+".join(parts[:count]).rstrip("+") for count in (1, 2, 3))


def _outside_the_weights(module: nn.Module) -> Iterator[Tensor]:
    """Packed int8 weights, and the statistics of torchvision's `Normalize`.

    Other attributes are left to the run's witnesses, since one may be a counter or a cache.
    """
    kind = type(module)
    if kind.__module__.startswith("torchvision.transforms") and kind.__name__ == "Normalize":
        yield from (torch.as_tensor(getattr(module, name), dtype=torch.float32) for name in ("mean", "std"))
    elif kind.__module__.startswith("torch.ao.nn") and "quantized" in kind.__module__:
        for value in module.state_dict().values():
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, Tensor):
                    yield part.dequantize() if part.is_quantized else part


def _add(digest: Any, tensors: Iterable[tuple[str, Tensor]]) -> None:
    for name, tensor in tensors:
        digest.update(name.encode())
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
