"""A network without a trained head. It can be trained, embed or guide, but a verdict on it would mean nothing."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import nn

_MARK, KEPT_VALUES = "_untrained_values", 64


def head_names(network: nn.Module, classes: int | None) -> set[str]:
    """The parameters with a row for each class."""
    return {name for name, values in network.named_parameters() if classes and values.shape[:1] == (classes,)}


def mark_new_head(network: nn.Module, names: Iterable[str]) -> None:
    """The mark holds some first values, so it lapses by itself, however the head comes to be trained or loaded."""
    parameters = dict(network.named_parameters())
    vars(network)[_MARK] = {name: parameters[name].detach().flatten()[:KEPT_VALUES].tolist() for name in names}


def is_headless(network: object) -> bool:
    """As timm builds one."""
    return hasattr(network, "pretrained_cfg") and getattr(network, "num_classes", None) == 0


def head_fault(network: object) -> str | None:
    if not isinstance(network, nn.Module):
        return None
    if is_headless(network):
        return (
            "The model has no head: it returns features, not class scores. Give it `num_classes` and train it with "
            "`robusteval fit`, or attack its features with fooled='embedding'."
        )
    if not (marked := vars(network).get(_MARK)):
        return None
    now = {name: values.detach().flatten()[:KEPT_VALUES] for name, values in network.named_parameters()}
    if all(name in now and torch.equal(now[name], now[name].new_tensor(first)) for name, first in marked.items()):
        return (
            f"The model has no trained head: {' and '.join(sorted(marked)[:2])} hold random numbers. "
            "Give its trained `weights` and leave `num_classes` out, or train it with `robusteval fit`."
        )
    return None
