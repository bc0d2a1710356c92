"""A pretrained network's features, found by watching its operations, so no layer has to be named."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from robusteval.attacks.guidance.views import viewed
from robusteval.errors import InputError

SOFTNESS = 3.0
"""A ReLU's slope is taken as sigmoid(SOFTNESS · input / deviation), so a gradient describes a neighbourhood."""
MIDDLE_DEPTH = 0.7
_RELUS = (F.relu, torch.relu, torch.relu_, Tensor.relu, Tensor.relu_)

Network = Callable[[Tensor], Any]


@contextlib.contextmanager
def with_gradients() -> Iterator[None]:
    """Also under `trainer.test`. An attack must not yield inside it."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


@dataclass(frozen=True)
class Reading:
    """Of a batch."""

    middle: Tensor
    last: Tensor
    """Two (B, C, H, W) feature maps."""
    pooled: Tensor
    """(B, D): what a head is usually trained on."""
    scores: Tensor | None
    """Those of the network's own head."""


class Reader:
    """A network at the first of `shapes` that it takes."""

    def __init__(self, network: Network, image: Tensor, shapes: Iterable[tuple[int, ...]]) -> None:
        self._network, fault = network, "it has no convolution or layer norm that gradients pass through"
        for self.shape in shapes:
            try:
                with with_gradients():
                    watcher = self._watched(image[None].clone().requires_grad_(), soft=False)
            except (RuntimeError, ValueError, AssertionError) as error:  # Each library refuses a size in its own way.
                fault = str(error).partition("\n")[0]
                continue
            if watcher.has_maps:
                self.values = 3 * watcher.values
                """About how many numbers a backward pass holds for one image."""
                reading = watcher.reading()
                self.channels = max(reading.middle.shape[1], reading.last.shape[1])
                return
        raise InputError(
            f"The guide gives no features: {fault}. Give a differentiable torch backbone, with its input_shape if "
            "that is fixed; or use the blind attack 'sparse-drift'."
        )

    def read(self, images: Tensor, *, soft: bool = False, windows: Tensor | None = None) -> Reading:
        """`soft` changes only the gradients."""
        return self._watched(images, soft=soft, windows=windows).reading()

    def fitted(self, images: Tensor, windows: Tensor | None = None) -> Tensor:
        return viewed(_with_channels(images, self.shape[0]), self.shape[1:], windows)

    def _watched(self, images: Tensor, *, soft: bool, windows: Tensor | None = None) -> _Watcher:
        rows = self.fitted(images, windows)
        # A backbone without a head returns nothing that reads as class scores, and none are needed.
        with _Watcher(len(rows), soft) as watcher, contextlib.suppress(InputError):
            self._network(rows.clone() if rows is images else rows)  # Some networks normalise in place.
        return watcher


def _with_channels(images: Tensor, channels: int) -> Tensor:
    if images.shape[1] == channels:
        return images
    groups = images.tensor_split(min(channels, images.shape[1]), 1)
    return torch.stack([groups[channel % len(groups)].mean(1) for channel in range(channels)], 1)


class _SoftRelu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor) -> Tensor:
        # A network has dozens of these, so they are written in as few operators as possible.
        spreads = torch.linalg.vector_norm(inputs - inputs.mean((2, 3), keepdim=True), dim=(2, 3), keepdim=True)
        ctx.save_for_backward(inputs / spreads.mean(1, keepdim=True).clamp_min_(1e-12))
        return inputs.relu()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (scaled,) = ctx.saved_tensors
        sharpness = SOFTNESS * math.sqrt(scaled.shape[2:].numel())  # A spread is the deviation times that root.
        return torch.ops.aten.softplus_backward(gradient, scaled, sharpness, 20)


class _Watcher(TorchFunctionMode):
    """Collects tensors shaped like the last convolution's output, what layer norms get, and the last linear layer."""

    def __init__(self, rows: int, soft: bool) -> None:
        super().__init__()
        self._rows, self._soft, self.values = rows, soft, 0
        self._maps: list[Tensor] = []
        self._tokens: list[Tensor] = []
        self._normed: Tensor | None = None
        self._head: tuple[Tensor, Tensor] | None = None

    def __torch_function__(self, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._soft and function is F.scaled_dot_product_attention and len(args) > 2:
            args = (args[0].detach(), args[1].detach(), *args[2:])  # Where a network looks is its own affair.
        if self._soft and function in _RELUS and args[0].ndim == 4 and args[0].requires_grad:
            output = _SoftRelu.apply(args[0])
        else:
            output = function(*args, **(kwargs or {}))
        is_of_images = isinstance(output, Tensor) and output.ndim > 1 and output.shape[0] == self._rows
        if is_of_images and args and (output.requires_grad or not torch.is_grad_enabled()):
            self._note(function, args[0], output)
        return output

    def _note(self, function: Callable[..., Any], inputs: Tensor, output: Tensor) -> None:
        if function in (F.conv2d, F.linear):
            self.values += output.shape[1:].numel()
        if function is F.layer_norm and output.ndim in (3, 4) and math.prod(output.shape[1:-1]) > 1:
            self._tokens.append(inputs)
            self._normed, self._head = output, None
        elif function is F.conv2d and output.shape[2:].numel() > 1:
            self._maps.append(output)
            self._tokens, self._head = [], None
        elif function is F.linear and output.ndim == 2:
            self._head = inputs, output
        elif self._maps and output.shape == self._maps[-1].shape:
            self._maps[-1] = output

    @property
    def has_maps(self) -> bool:
        return len(self._tokens) > 2 or bool(self._maps)

    def reading(self) -> Reading:
        """The middle map is the last of a finer grid than the end's or, failing that, one from part of the way."""
        by_tokens = len(self._tokens) > 2
        maps = self._tokens if by_tokens else self._maps
        grids = [found.shape[1:-1] if by_tokens else found.shape[2:] for found in maps]
        finer = [found for found, grid in zip(maps, grids, strict=True) if grid != grids[-1]]
        middle, last = finer[-1] if finer else maps[int(MIDDLE_DEPTH * (len(maps) - 1))], maps[-1]
        if by_tokens:
            middle, last = _as_map(middle), _as_map(last)
        if self._head is not None:
            return Reading(middle, last, *self._head)
        if by_tokens and self._normed is not None:
            tokens = self._normed.flatten(1, -2)
            return Reading(middle, last, torch.cat([tokens[:, 0], tokens[:, 1:].mean(1)], 1), None)
        return Reading(middle, last, last.mean((2, 3)), None)


def _as_map(tokens: Tensor) -> Tensor:
    """Channels first. A transformer's class tokens come before those of its square grid, and are dropped."""
    if tokens.ndim == 3:
        side = math.isqrt(tokens.shape[1])
        tokens = tokens[:, -side * side :].unflatten(1, (side, side))
    return tokens.permute(0, 3, 1, 2)
