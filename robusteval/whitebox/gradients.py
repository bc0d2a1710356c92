"""Gradients with respect to the input that leave the model's own gradients alone."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from robusteval.engine.oracle import Oracle
from robusteval.errors import InputError


def input_gradient(oracle: Oracle, images: Tensor, objective: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """The scores, and the gradient of `objective(scores)`. It works under `trainer.test`'s inference mode too."""
    with torch.inference_mode(False), torch.enable_grad():
        points = images.clone().requires_grad_()
        try:
            scores = oracle.scores(points)
            gradient = torch.autograd.grad(objective(scores).sum(), points)[0] if scores.ndim == 2 else None
        except RuntimeError as error:
            if not any(word in str(error).lower() for word in ("grad", "inference")):
                raise
            gradient = None
    if gradient is None:
        raise InputError(
            "A gradient attack needs a differentiable torch model that returns logits, and this one gives no "
            "gradient. Use a hard-label attack; or, if the model was built in inference mode, build it outside "
            "and use Trainer(inference_mode=False)."
        )
    return scores.detach(), gradient.nan_to_num()
