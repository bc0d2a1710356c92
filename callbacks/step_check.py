"""Noticing that a module's step prepares its images in a way that calling the module does not."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch._dynamo import OptimizedModule

from robusteval.core.answers import Model
from robusteval.engine.oracle import eval_mode
from robusteval.notes import warn

from .module_view import FORWARD_REMEDY
from .steps import outside_the_step

Input = tuple[nn.Module, Tensor]


class _Reached(BaseException):
    """Ends a forward pass before its first layer, which is all that is compared."""


def checked_step(
    module: LightningModule, network: Model, images: Tensor, step: Callable[[], Any], *, training: bool
) -> Any:
    """Runs the step, and compares what its first layer gets with what `network(images)` would give that layer."""
    if is_compiled(module):
        return step()  # Hooks would make it compile again.
    layers = [part for part in module.modules() if _is_layer(part)] or [module]
    ours: list[Input] = []
    dtype = next((weight.dtype for weight in module.parameters()), images.dtype)
    with (
        contextlib.suppress(_Reached),
        eval_mode(module),  # A scripted layer takes no hook, and would update its statistics.
        outside_the_step(images.device),
        _recording(layers, ours, stop=True),
    ):
        network(images.detach().to(dtype, copy=True))
    theirs: list[Input] = []
    with _recording([layer for layer, _ in ours], theirs, stop=False):
        result = step()
    if theirs and not any(_agree(ours[0][1], given, roughly=training) for _, given in theirs):
        warn(
            "step-differs",
            f"{'training' if training else 'validation'}_step prepares its images in a way that the callback's call "
            f"does not: the first layer gets {_described(theirs[0][1])} there, and {_described(ours[0][1])} here. "
            f"So the examples and figures are about another model. {FORWARD_REMEDY}",
        )
    return result


def is_compiled(module: nn.Module) -> bool:
    return bool(getattr(module, "_compiler_ctx", None)) or any(
        isinstance(part, OptimizedModule) for part in module.modules()
    )


def _is_layer(part: nn.Module) -> bool:
    own = isinstance(part, nn.modules.batchnorm._NormBase) or any(True for _ in part.parameters(recurse=False))
    return own and not any(True for _ in part.children()) and not isinstance(part, torch.jit.ScriptModule)


@contextlib.contextmanager
def _recording(layers: list[nn.Module], inputs: list[Input], *, stop: bool) -> Iterator[None]:
    def record(layer: nn.Module, arguments: tuple[Any, ...]) -> None:
        if arguments and isinstance(arguments[0], Tensor) and arguments[0].is_floating_point() and len(inputs) < 4:
            inputs.append((layer, arguments[0].detach().to(torch.float32, copy=True)))
            if stop:
                raise _Reached

    with contextlib.ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(record))
        yield


def _agree(ours: Tensor, theirs: Tensor, *, roughly: bool) -> bool:
    """A training step may crop, flip, mix or add noise, which changes the values but hardly their mean and spread."""
    spread = float(ours.std())
    if roughly:
        return abs(float(ours.mean() - theirs.mean())) <= 0.5 * spread + 1e-3 and (
            0.5 * spread - 1e-3 <= float(theirs.std()) <= 1.6 * spread + 1e-3
        )
    part = theirs[: len(ours)]  # A step may append other views.
    return part.shape == ours.shape and float((part - ours).abs().mean()) <= 0.02 * spread + 1e-4


def _described(values: Tensor) -> str:
    return f"shape {tuple(values.shape)} with mean {float(values.mean()):.2f} ± {float(values.std()):.2f}"
