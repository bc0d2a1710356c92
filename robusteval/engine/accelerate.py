"""A faster copy of the model for the search. The user's object is never changed, and it confirms every result."""

from __future__ import annotations

import contextlib
import copy
import warnings

import torch
from torch import Tensor, fx, nn
from torch.fx.experimental.optimization import fuse

from robusteval.core.answers import Model
from robusteval.notes import warn

_KNOWN_PURE = ("torch.nn.", "torchvision.", "timm.", "robusteval.models.")


class _ChannelsLast(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, images: Tensor) -> object:
        return self.network(images.contiguous(memory_format=torch.channels_last))


def accelerated(model: Model, mode: str, sample: Tensor) -> Model:
    """Batch norm folded and memory channels-last; `model` itself where that does not apply or changes its output."""
    if mode == "off" or not isinstance(model, nn.Module):
        return model
    modules = list(model.modules())
    # A copy would hide the queries from hooks, and from counters in code that we do not know.
    observed = any(
        module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module) for module in modules
    )
    known = all(type(module).__module__.startswith(_KNOWN_PURE) for module in modules)
    fast: nn.Module = model
    if not observed and (known or mode != "auto") and any(isinstance(module, nn.Conv2d) for module in modules):
        fast = _checked_copy(model, sample)
    return torch.compile(fast, dynamic=True) if mode == "compile" else fast


def _checked_copy(model: nn.Module, sample: Tensor) -> nn.Module:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plain = copy.deepcopy(model)
            expected = plain(sample.clone())
            fast = _ChannelsLast(_folded(plain))
            output = fast(sample.clone())
    except Exception:  # It cannot be copied, or it views its activations as contiguous.
        return model
    if not (isinstance(expected, Tensor) and isinstance(output, Tensor) and expected.is_floating_point()):
        return model
    if _differ(output, expected):
        message = "A faster copy of the model gave other outputs, so the model runs as it is."
        warn("copy-differs", message)
        return model
    return fast


def _differ(output: Tensor, expected: Tensor) -> bool:
    if bool((expected >= 0).all() and (expected <= 1).all()):  # A confident softmax or sigmoid hides any difference.
        output, expected = (values.float().clamp_min(1e-37).log() for values in (output, expected))
    return not (output - expected).abs().max() <= 1e-4 * expected.abs().max().clamp_min(1)


def _shares_a_convolution(graph: fx.GraphModule) -> bool:
    """Folding changes a convolution for all who use it, or who read its weights."""
    calls = [node.target for node in graph.graph.nodes if node.op == "call_module"]
    read = [str(node.target).rpartition(".")[0] for node in graph.graph.nodes if node.op == "get_attr"]
    convolutions = [name for name in calls if isinstance(graph.get_submodule(name), nn.modules.conv._ConvNd)]
    return any(calls.count(name) > 1 or name in read for name in convolutions)


def _folded(module: nn.Module) -> nn.Module:
    """Fold what can be traced; where a forward branches on its input, try its children."""
    if not any(isinstance(child, nn.BatchNorm2d) for child in module.modules()):
        return module
    if any(module.children()):
        with contextlib.suppress(Exception):
            if not _shares_a_convolution(fx.symbolic_trace(module)):
                return fuse(module)
    for name, child in list(module.named_children()):
        setattr(module, name, _folded(child))
    return module
