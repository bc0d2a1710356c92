"""Gradients with respect to the input that leave the model's own gradients alone."""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.engine.oracle import Oracle, is_out_of_memory
from robusteval.errors import InputError


class NoGradientError(InputError):
    """A search that can do without gradients goes on."""


def input_gradient(oracle: Oracle, images: Tensor, objective: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """The scores, and the gradient of `objective(scores)`. It works under `trainer.test`'s inference mode too."""
    with torch.inference_mode(False), torch.enable_grad():
        points, gradient = images.clone().requires_grad_(), None
        try:
            scores = oracle.scores(points)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            oracle.labels(images)  # If this fails too, gradients are not the cause.
            raise _no_gradient_error(error) from error
        if scores.ndim == 2 and scores.requires_grad:
            value = objective(scores).sum()
            try:
                (gradient,) = torch.autograd.grad(value, points, allow_unused=True)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                raise _no_gradient_error(error) from error
    if gradient is None:
        raise _no_gradient_error()
    return scores.detach(), gradient.nan_to_num()


def log_odds_against(scores: Tensor, labels: Tensor) -> Tensor:
    """It rises with the cross-entropy, but its gradient does not vanish where the model is sure."""
    own = F.one_hot(labels, scores.shape[1]).bool()
    return scores.float().masked_fill(own, -torch.inf).logsumexp(1) - scores.float()[own]


def _no_gradient_error(cause: Exception | None = None) -> InputError:
    return NoGradientError(
        "A gradient attack needs a differentiable torch model that returns logits, and this one gives no "
        "gradient. Use a hard-label attack; or, if the model was built in inference mode, build it outside "
        "and use Trainer(inference_mode=False)." + (f" The attempt ended with: {cause}" if cause else "")
    )
