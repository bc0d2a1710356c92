"""How `RobustnessModule` trains: cross-entropy, and AdamW over one cycle."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from robusteval.core.answers import Model
from robusteval.core.images import as_tensor, checked_images
from robusteval.core.labels import check_in_range
from robusteval.errors import InputError
from robusteval.harness.batches import Fields, of_each_loader, soft_labels, unpack


def wake(model: Model) -> None:
    if not isinstance(model, nn.Module) or not any(weight.requires_grad for weight in model.parameters()):
        raise InputError("This model has no trainable weights. Train a torch module; others can only be tested.")
    # Lightning keeps a loaded model's eval mode. One that is only partly in eval mode was frozen on purpose.
    if not any(module.training for module in model.modules()):
        model.train()


def loss_and_accuracy(model: Model, batch: Any) -> tuple[Tensor, Tensor, int]:
    """Over the images of all loaders, and with their number."""
    parts = [_losses_and_hits(model, unpack(part)) for part in of_each_loader(batch)]
    losses, hits = (torch.cat(column) for column in zip(*parts, strict=True))
    return losses.mean(), 100 * hits.float().mean(), len(hits)


def _losses_and_hits(model: Model, fields: Fields) -> tuple[Tensor, Tensor]:
    if fields.labels is None:
        raise InputError("Training needs labels: give (images, labels) batches.")
    images = fields.images if fields.images.is_floating_point() else checked_images(fields.images)
    scores, soft = model(images), soft_labels(fields.labels)
    if scores.ndim != 2:
        raise InputError(
            "Training needs class scores, and the model gives labels. For one score, give its `threshold`."
        )
    if soft is not None and soft.shape != scores.shape:
        raise InputError(
            f"The soft labels have {soft.shape[1]} classes, and the model has {scores.shape[1]}. Match them."
        )
    labels = as_tensor(fields.labels, "labels").flatten().long() if soft is None else soft.argmax(1)
    check_in_range([int(labels.max())], scores.shape[1], "labels")
    return F.cross_entropy(scores, labels if soft is None else soft.to(scores), reduction="none"), scores.argmax(
        1
    ) == labels


def adamw_with_cycle(weights: Iterable[Tensor], learning_rate: float, weight_decay: float, steps: float) -> Any:
    optimizer = torch.optim.AdamW(weights, learning_rate, weight_decay=weight_decay)
    if not 20 <= steps < float("inf"):
        return optimizer
    cycle = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: one_cycle(step / steps))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}


def one_cycle(progress: float) -> float:
    """Up over the first tenth, then down. Unlike OneCycleLR it survives a resumed fit with more epochs."""
    return max(0.02, min(0.1 + 9 * progress, (1 - progress) / 0.9))
