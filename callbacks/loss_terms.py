"""Adding to the loss that a module's own step returns: the TRADES term, and soft labels."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from robusteval.core.answers import Model
from robusteval.core.pixels import image_digest
from robusteval.errors import InputError
from robusteval.harness.ranks import gather
from robusteval.notes import warn

from .perturbation_store import PerturbationStore
from .step_check import is_compiled

MOMENTUM = 0.9
"""Of a soft label, from one visit of its image to the next."""


@dataclass
class Terms:
    """What one loader's batch adds to the loss."""

    network: Model
    classify: Model
    """From images in [0, 1] to scores, through `network`."""
    read_scores: Callable[[Any, int], Tensor]
    given: Tensor
    """The images as the step gets them, and `images` the same in [0, 1]."""
    images: Tensor
    steady: Tensor
    """The images before augmentation, by which their soft labels are known."""
    pairs: list[tuple[float, list[int], Tensor]]
    """For TRADES: a weight, some rows, and their examples."""
    soft_labels: SoftLabels | None


class SoftLabels:
    """Self-adaptive training (Huang et al., 2020): a label fades into the mean of the model's past predictions."""

    def __init__(self, limit_bytes: int) -> None:
        self.store = PerturbationStore(limit_bytes)
        self._known = self._met_again = 0

    def blended(self, loss: Tensor, scores: Tensor, steady: Tensor) -> Tensor:
        """Only the predictions' part is stored. The step's own loss stands for the label's part, whatever it is."""
        keys, predictions = [image_digest(image) for image in steady], scores.detach().softmax(1)
        past = torch.stack([self.store.get(key, predictions[0]) for key in keys]).to(predictions)
        self._met_again += sum(self.store.made_at(key) is not None for key in keys)
        for key, row in zip(keys, past.lerp(predictions, 1 - MOMENTUM), strict=True):
            self.store.put(key, row, 0)
        return (1 - past.sum(1).mean()) * loss - (past * scores.log_softmax(1)).sum(1).mean()

    def close_epoch(self) -> None:
        """Every process must call it."""
        met_again, self._met_again = sum(gather(self._met_again)), 0
        if self._known >= 50 and not met_again:
            warn(
                "soft-labels-unused",
                "No image came a second time in a whole epoch, so the labels stay hard. Move the loader's augmentation "
                "into the callback's `augment`, or raise `store_megabytes`.",
            )
        self.store.share()
        self._known = len(self.store)


def check_automatic(module: LightningModule) -> None:
    if not module.automatic_optimization:
        raise InputError(
            "loss='trades' and `soft_labels` add to the loss that training_step returns, and under manual optimisation "
            "nothing would learn from them. Leave them out, or let Lightning optimise."
        )


def step_with_terms(module: LightningModule, all_terms: list[Terms], step: Callable[[], Any]) -> Any:
    with contextlib.ExitStack() as hooks:
        outputs = [hooks.enter_context(_overhearing(module, terms)) for terms in all_terms]
        result = step()
    if result is None:  # The step passes over this batch.
        return None
    loss = result["loss"] if isinstance(result, Mapping) else result
    added = []
    for terms, heard in zip(all_terms, outputs, strict=True):
        scores = _logits(terms.read_scores(heard[0], len(terms.images)) if heard else terms.classify(terms.images))
        own = loss if terms.soft_labels is None else terms.soft_labels.blended(loss, scores, terms.steady)
        divergences = [weight * _divergence(terms, scores, rows, examples) for weight, rows, examples in terms.pairs]
        added.append(own + sum(divergences) / max(1, len(divergences)))
    total = sum(added) / len(added)
    return {**result, "loss": total} if isinstance(result, Mapping) else total


def _divergence(terms: Terms, clean: Tensor, rows: list[int], examples: Tensor) -> Tensor:
    """KL from the clean prediction to the perturbed one (Zhang et al., 2019). Both sides learn."""
    if len(rows) == 1 < len(terms.images):  # Batch norm cannot train on one row.
        examples = torch.cat([examples, terms.images[rows[0] - 1][None]])
    perturbed = _logits(terms.classify(examples))[: len(rows)]
    return F.kl_div(perturbed.log_softmax(1), clean[rows].log_softmax(1), log_target=True, reduction="batchmean")


def _logits(scores: Tensor) -> Tensor:
    if scores.ndim != 2 or not scores.requires_grad:
        raise InputError(
            "loss='trades' and `soft_labels` need logits that the weights can learn from, and calling the module gives "
            "none. Give the callback `forward=lambda module, images: ...`."
        )
    scores = scores.float()
    are_probabilities = (scores >= 0).all() & ((scores.sum(1) - 1).abs() < 1e-2).all()
    return scores.clamp_min(1e-12).log().where(are_probabilities, scores)


@contextlib.contextmanager
def _overhearing(module: LightningModule, terms: Terms) -> Iterator[list[Any]]:
    """The network's output where the step calls it on the batch's own images. That saves a third pass."""
    heard: list[Any] = []

    def listen(_: nn.Module, arguments: tuple[Any, ...], output: Any) -> None:
        if len(arguments) == 1 and arguments[0] is terms.given and torch.is_grad_enabled():
            heard.append(output)

    network = terms.network
    if not isinstance(network, nn.Module) or isinstance(network, torch.jit.ScriptModule) or is_compiled(module):
        yield heard
        return
    with network.register_forward_hook(listen):
        yield heard
