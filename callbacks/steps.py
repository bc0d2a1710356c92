"""Standing between Lightning and a module's step, where a batch has passed every hook and callback."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from pytorch_lightning import LightningModule

Step = Callable[[Any], Any]
_BEFORE = "_robusteval_step_before"


def wrap_step(module: LightningModule, name: str, around: Callable[[Any, Step], Any]) -> None:
    """Until `restore_step`, `around(batch, step)` is called instead. Lightning ignores what a callback returns."""
    step = getattr(module, name)

    @functools.wraps(step)
    def wrapped(batch: Any, *args: Any, **kwargs: Any) -> Any:
        return around(batch, lambda given: step(given, *args, **kwargs))

    setattr(wrapped, _BEFORE, vars(module).get(name))
    vars(module)[name] = wrapped


def restore_step(module: LightningModule, name: str) -> None:
    while hasattr(wrapped := vars(module).get(name), _BEFORE):
        del vars(module)[name]
        if (before := getattr(wrapped, _BEFORE)) is not None:
            vars(module)[name] = before


@contextlib.contextmanager
def outside_the_step(device: torch.device) -> Iterator[None]:
    """Without the step's precision: autocast would cache weights without gradients, and "bf16-true" sets a default."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.autocast(device.type, enabled=False), torch.no_grad():
            yield
    finally:
        torch.set_default_dtype(default)
