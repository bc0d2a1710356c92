"""The torch modules behind a model, be it a module, a lambda, a partial or an object that holds a network."""

from __future__ import annotations

import contextlib
import functools
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from robusteval.errors import InputError

DEPTH, BREADTH = 5, 64
GENERATORS = (torch._C.Generator, np.random.Generator, np.random.RandomState, random.Random)
# Their objects hold no user's network, or hold everything, as a Trainer does.
_LIBRARIES = ("torch.", "numpy", "pytorch_lightning.", "lightning", "logging", "_pytest", "threading", "wandb")
_MODULE_PARTS = frozenset(vars(nn.Module()))
_PLAIN = (str, bytes, int, float, type(None), type, types.ModuleType, torch.Tensor, np.ndarray)


def held_by(model: object) -> list[Any]:
    """The modules and random generators that `model` refers to, parents before their children. It calls nothing."""
    found: dict[int, Any] = {}
    seen: dict[int, Any] = {}
    level = [model]
    for _ in range(DEPTH):
        below: list[Any] = []
        for value in level:
            if isinstance(value, _PLAIN) or id(value) in seen:
                continue
            seen[id(value)] = value
            if isinstance(value, nn.Module):
                for module in value.modules():
                    found[id(module)] = seen[id(module)] = module
                    below += [part for name, part in vars(module).items() if name not in _MODULE_PARTS]
            elif isinstance(value, GENERATORS):
                found[id(value)] = value
            else:
                below += references(value)
        level = below
    return list(found.values())


def modules_of(model: object) -> list[nn.Module]:
    return [part for part in held_by(model) if isinstance(part, nn.Module)]


def references(value: Any) -> Iterator[Any]:
    """What a container, a function or an object refers to."""
    if isinstance(value, (list, tuple, dict)):
        if len(value) <= BREADTH:
            yield from list(value.values() if isinstance(value, dict) else value)
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, types.MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, types.FunctionType):
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # A variable that is not yet set.
                yield cell.cell_contents
        yield from (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        if not str(value.__globals__.get("__name__")).startswith(_LIBRARIES):
            yield from (value.__globals__.get(name) for name in _names(value.__code__))
    elif not str(type(value).__module__).startswith(_LIBRARIES):
        yield from list(getattr(value, "__dict__", {}).values())


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def check_exported_for_testing(graph: torch.fx.GraphModule, what: str) -> None:
    """An exported graph has its mode built in, so eval mode cannot switch off its dropout or its batch statistics."""
    training = set()
    for part in graph.modules():
        for node in part.graph.nodes if isinstance(part, torch.fx.GraphModule) else ():
            if schema := getattr(node.target, "_schema", None):
                given = dict(zip((argument.name for argument in schema.arguments), node.args, strict=False))
                given |= node.kwargs
                # With a rate of 0, or without running statistics, training mode changes nothing.
                matters = given.get("p") != 0 and given.get("running_mean", True) is not None
                if matters and (given.get("train") or given.get("training") or given.get("dropout_p")):
                    training.add(schema.name.removeprefix("aten::"))
    if training:
        raise InputError(
            f"{what} was exported in training mode: its {' and '.join(sorted(training))} would change its answers "
            "from query to query. Call model.eval(), then export it again."
        )
