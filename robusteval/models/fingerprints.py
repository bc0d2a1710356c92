"""Recognising a model again, so that a resumed run cannot mix two."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from robusteval.core.conventions import Conventions
from robusteval.core.reach import modules_of

# The others show in the buffers or in the images.
_DECIDING = ("input_range", "layout", "channel_order", "output", "threshold", "abstain", "abstention_fools")


def fingerprint(model: object) -> str:
    """Changes with the layers, the weights and the conventions; for a function, with the networks that it refers to.

    What the first release did not cover stands after a "+", so that its run folders still match.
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
    is_covered = further.digest() == hashlib.sha256().digest()
    return digest.hexdigest()[:16] + ("" if is_covered else f"+{further.hexdigest()[:16]}")


def same_fingerprint(stored: str, now: str) -> bool:
    return stored in (now, now.partition("+")[0])


def _add(digest: Any, tensors: Iterable[tuple[str, Tensor]]) -> None:
    for name, tensor in tensors:
        digest.update(name.encode())
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
