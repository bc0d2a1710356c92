"""The one place that calls the model, and that knows its device, type and mode."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from robusteval.errors import InputError
from robusteval.forms.answers import Model, one_score_error, predicted_labels, scores_or_labels


def device_and_dtype(model: Model, images: Tensor) -> tuple[torch.device, torch.dtype]:
    """Where the model's weights are and their type; those of the images for a model without any."""
    if isinstance(model, nn.Module):
        for tensor in itertools.chain(model.parameters(), model.buffers()):
            if tensor.is_floating_point():
                return tensor.device, tensor.dtype
    return images.device, torch.float64 if images.dtype == torch.float64 else torch.float32


@contextlib.contextmanager
def eval_mode(model: object) -> Iterator[None]:
    """Eval mode, then each submodule's own flag back: `train()` would wake layers that the user froze."""
    owner = getattr(model, "__self__", model)  # A bound method, such as `network.forward`.
    modules = list(owner.modules()) if isinstance(owner, nn.Module) else []
    flags = [module.training for module in modules]
    try:
        for module in modules:
            module.training = False
        yield
    finally:
        for module, flag in zip(modules, flags, strict=True):
            module.training = flag


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32: attacks end so near the boundary that either would flip labels."""
    backends: Any = torch.backends
    switches = (backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul)
    before = [switch.fp32_precision for switch in switches]
    try:
        for switch in switches:
            switch.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        for switch, precision in zip(switches, before, strict=True):
            switch.fp32_precision = precision


class Oracle:
    """Labels from a model."""

    def __init__(self, model: Model, images: Tensor) -> None:
        if not callable(model):
            raise InputError(f"The model is a {type(model).__name__}; give a callable from images to logits or labels.")
        self.model = model
        self.device, self.dtype = device_and_dtype(model, images)
        self._in_inference_mode = torch.is_inference_mode_enabled()
        self.classes: int | None = None
        """Known once the model has returned scores."""

    @contextlib.contextmanager
    def ready(self) -> Iterator[None]:
        with eval_mode(self.model), full_precision(self.device), torch.no_grad():
            yield

    def scores(self, rows: Tensor, model: Model | None = None) -> Tensor:
        try:
            # A copy, because some models normalise their input in place.
            output = (self.model if model is None else model)(rows.to(self.device, self.dtype, copy=True))
        except StopIteration as error:  # Lightning would read it as the end of the data.
            raise RuntimeError("The model raised StopIteration.") from error
        values = scores_or_labels(output, len(rows))
        if values.ndim == 2:
            self.classes = values.shape[1]
        return values

    def labels(self, rows: Tensor, model: Model | None = None) -> Tensor:
        """Float labels on the rows' device, NaN where the model's output was. `model` is a faster copy."""
        # In the caller's mode, not the scheduler's: whatever the model caches must stay fit for training.
        with torch.inference_mode(self._in_inference_mode), torch.no_grad():
            return predicted_labels(self.scores(rows, model)).to(rows.device)

    def predict(self, images: Tensor, names: list[str], batch_size: int) -> list[int]:
        """Checked labels of whole images. A shape that the model refuses is explained here, before any attack."""
        labels: list[float] = []
        while len(labels) < len(images):
            rows = images[len(labels) : len(labels) + batch_size]
            try:
                labels += self.labels(rows).tolist()
            except (RuntimeError, MemoryError) as error:
                if is_out_of_memory(error) and len(rows) > 1:
                    batch_size = len(rows) // 2
                elif any(word in str(error) for word in ("shape", "size", "channels")):
                    raise InputError(
                        f"The model failed on images of shape {tuple(rows.shape)}: {error}\nGive images of the "
                        "model's own size and channels; if it limits its batch, set query_batch_size."
                    ) from error
                else:
                    raise
        return [checked_label(label, name) for label, name in zip(labels, names, strict=True)]


def checked_label(label: float, name: str) -> int:
    if label != label:
        raise nan_error(name)
    if label != int(label):
        raise one_score_error()
    return int(label)


def nan_error(name: str) -> InputError:
    return InputError(
        f"The model's output holds NaN for image {name}, or for a changed copy of it. Check the model's weights, "
        "and that it copes with every input in [0, 1], blank images included."
    )


def is_out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return (
        isinstance(error, (MemoryError, torch.OutOfMemoryError)) or "out of memory" in text or "can't allocate" in text
    )
