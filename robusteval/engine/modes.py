"""The state that a model is asked in: eval mode and full precision. Everything is put back afterwards."""

from __future__ import annotations

import contextlib
import inspect
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

from robusteval.core.reach import check_exported_for_testing, modules_of


class EvalMode:
    """Keeps modules in eval mode until `restore`."""

    def __init__(self) -> None:
        self._before: dict[int, tuple[nn.Module, bool]] = {}

    @property
    def modules(self) -> list[nn.Module]:
        return [module for module, _ in self._before.values()]

    def add(self, modules: Iterable[nn.Module]) -> None:
        new = [module for module in modules if id(module) not in self._before]
        # A frozen TorchScript module has no flag.
        self._before |= {id(module): (module, getattr(module, "training", False)) for module in new}
        for module in new:
            if isinstance(module, torch.fx.GraphModule):
                check_exported_for_testing(module, "The model")
        _switch([(module, False) for module in new])

    def restore(self) -> None:
        """Each module's own flag: one `train()` at the top would wake layers that the user froze."""
        _switch(list(self._before.values()))
        self._before = {}

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Add whatever else this thread calls, just before it runs: a function may fetch its network from anywhere."""
        thread = threading.get_ident()

        def notice(module: nn.Module, _: Any) -> None:
            if not torch.compiler.is_compiling() and id(module) not in self._before and threading.get_ident() == thread:
                self.add(module.modules())

        with register_module_forward_pre_hook(notice):
            yield


def _switch(wanted: list[tuple[nn.Module, bool]]) -> None:
    for module, flag in wanted:
        if getattr(module, "training", flag) != flag and _has_own_switch(module):
            with contextlib.suppress(NotImplementedError):  # An exported graph.
                module.train(flag)
    for module, flag in wanted:
        if getattr(module, "training", flag) != flag:
            module.training = flag


def _has_own_switch(module: nn.Module) -> bool:
    """Its `train` may merge weights or turn noise off. One that wants a loader or epochs is no switch."""
    if getattr(module.train, "__func__", None) is nn.Module.train:
        return False
    parameters = list(inspect.signature(module.train).parameters.values())
    required = [part for part in parameters[1:] if part.default is part.empty and part.kind != part.VAR_KEYWORD]
    return not required and any(
        first.name in ("mode", "args", "training", "flag") or isinstance(first.default, bool)
        for first in parameters[:1]
    )


@contextlib.contextmanager
def eval_mode(model: object) -> Iterator[EvalMode]:
    """For every module that `model` holds or refers to."""
    mode = EvalMode()
    try:
        mode.add(modules_of(model))
        yield mode
    finally:
        mode.restore()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32: attacks end so near the boundary that either would flip labels."""
    backends: Any = torch.backends
    # torch has old and new switches, and raises in whoever reads an old one that the new ones contradict.
    old: Any = (
        (torch._C._get_cudnn_allow_tf32, torch._C._set_cudnn_allow_tf32, False),
        (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"),
    )
    new = (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.matmul)
    with contextlib.ExitStack() as undo:
        # It would time every kernel again for each new batch size, and an attack has many.
        undo.callback(setattr, backends.cudnn, "benchmark", backends.cudnn.benchmark)
        backends.cudnn.benchmark = False
        for switch in new:
            undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        for read, write, exact in old:
            with contextlib.suppress(RuntimeError):  # The user has mixed them already.
                undo.callback(write, read())
                write(exact)
        for switch in new:
            switch.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield


@contextlib.contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
