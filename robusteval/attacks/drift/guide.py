"""A pretrained network's feature maps, found by watching its operations, so no layer has to be named."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from robusteval.errors import InputError

SOFTNESS = 3.0
"""A ReLU's slope is taken as sigmoid(SOFTNESS · input / deviation), so a gradient describes a neighbourhood."""
LEAST_SIDE, USUAL_SIDE = 96, 224
"""Smaller images are enlarged for the guide, and larger ones reduced."""
MIDDLE_DEPTH = 0.7
BLUR = 1.1
"""In the guide's pixels. The finest detail of a gradient is the guide's own: a model of another kind has other."""
_RELUS = (F.relu, torch.relu, torch.relu_, Tensor.relu, Tensor.relu_)


@contextlib.contextmanager
def with_gradients() -> Iterator[None]:
    """Also under `trainer.test`. An attack must not yield inside it."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class _SoftRelu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor) -> Tensor:
        centred = inputs - inputs.mean((2, 3), keepdim=True)
        deviation = centred.square_().mean((2, 3)).sqrt_().mean().clamp_min_(1e-12)
        ctx.save_for_backward(torch.mul(inputs, SOFTNESS / deviation, out=centred).sigmoid_())
        return inputs.relu()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient * ctx.saved_tensors[0]


class _Watcher(TorchFunctionMode):
    """Collects (1, C, H, W) maps: tensors shaped like the last convolution's output, and what layer norms get."""

    def __init__(self) -> None:
        super().__init__()
        self.maps: list[Tensor] = []
        self.tokens: list[Tensor] = []

    def __torch_function__(self, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in _RELUS and args[0].ndim == 4 and args[0].requires_grad:
            output = _SoftRelu.apply(args[0])
        else:
            output = function(*args, **(kwargs or {}))
        if not (isinstance(output, Tensor) and output.requires_grad):
            return output
        if function is F.layer_norm and args[0].ndim in (3, 4) and math.prod(args[0].shape[:-1]) > 1:
            self.tokens.append(args[0])
        elif function is F.conv2d and output.shape[2:].numel() > 1:
            self.maps.append(output)
            self.tokens.clear()
        elif self.maps and output.shape == self.maps[-1].shape:
            self.maps[-1] = output
        return output

    def stages(self) -> list[Tensor]:
        """The last map, and before it the last of a finer grid or, failing that, one from the middle."""
        maps = [_as_map(tokens) for tokens in self.tokens] if len(self.tokens) > 2 else self.maps
        if not maps:
            return []
        finer = [found for found in maps if found.shape[2:] != maps[-1].shape[2:]]
        return [finer[-1] if finer else maps[int(MIDDLE_DEPTH * (len(maps) - 1))], maps[-1]]


def _as_map(tokens: Tensor) -> Tensor:
    """Channels first. A transformer's class tokens come before those of its square grid, and are dropped."""
    if tokens.ndim == 3:
        side = math.isqrt(tokens.shape[1])
        tokens = tokens[:, -side * side :].unflatten(1, (side, side))
    return tokens.permute(0, 3, 1, 2)


class Guide:
    def __init__(self, network: Callable[[Tensor], Any], image: Tensor) -> None:
        self._network, fault = network, "it has no convolution or layer norm that gradients pass through"
        for self._shape in _likely_shapes(getattr(network, "input_shape", None), image):
            try:
                with with_gradients():
                    self.original = [stage.detach() for stage in self.stages(image.clone().requires_grad_())]
            except (RuntimeError, ValueError, AssertionError) as error:  # Each library refuses a size in its own way.
                fault = str(error).partition("\n")[0]
                continue
            if self.original:
                return
        raise InputError(
            f"The guide gives no features: {fault}. Give a differentiable torch backbone, with its input_shape if "
            "that is fixed; or use the blind attack 'sparse-drift'."
        )

    def stages(self, image: Tensor) -> list[Tensor]:
        """Two feature maps of one (C, H, W) image: a middle one and the last."""
        channels, *size = self._shape
        if len(image) != channels:
            image = image.expand(channels, -1, -1) if len(image) == 1 else _regrouped(image, channels)
        rows = image[None]
        if list(image.shape[1:]) != size:
            rows = F.interpolate(rows, size, mode="bilinear", antialias=size[0] < image.shape[1])
        # A backbone without a head returns nothing that reads as class scores, and none are needed.
        with _Watcher() as watcher, contextlib.suppress(InputError):
            self._network(rows)
        return watcher.stages()

    def blurred(self, gradients: Tensor) -> Tensor:
        from torchvision.transforms.v2.functional import gaussian_blur  # Takes seconds; blind attacks need none of it.

        sides = gradients.shape[-2:]
        deviation = BLUR * max(sides) / max(self._shape[1:])
        reach = min(round(2.5 * deviation), min(sides) - 1)
        return gaussian_blur(gradients, [2 * reach + 1] * 2, [deviation] * 2)


def _regrouped(image: Tensor, channels: int) -> Tensor:
    groups = image.tensor_split(min(channels, len(image)))
    return torch.stack([groups[channel % len(groups)].mean(0) for channel in range(channels)])


def _likely_shapes(own: tuple[int, ...] | None, image: Tensor) -> list[tuple[int, ...]]:
    """The image's own size is the cheapest, and the most like what the model sees. A transformer may refuse it."""
    largest = max(own[1:]) if own else USUAL_SIDE
    scale = min(max(1.0, min(LEAST_SIDE, largest) / min(image.shape[1:])), largest / max(image.shape[1:]))
    size = tuple(max(1, round(side * scale)) for side in image.shape[1:])
    if own:
        return [(own[0], *size), tuple(own)]
    sizes = (size, tuple(image.shape[1:]), (USUAL_SIDE, USUAL_SIDE))
    return list(dict.fromkeys((channels, *sides) for sides in sizes for channels in (3, len(image), 1)))
