"""The three sources of training perturbations: a hard-label attack with replay, gradients, and noise."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from robusteval.attacking import run_attack
from robusteval.attacks.base import Attack
from robusteval.checks import check_count
from robusteval.engine.batch import NearChanceWarning
from robusteval.errors import InputError, choices
from robusteval.forms.answers import Model
from robusteval.perturbations import largest_entries, movable, scaled_to
from robusteval.pixels import image_digest
from robusteval.whitebox.sparse import sparse_gradient_examples

from .perturbation_store import PerturbationStore

GRADIENT, NOISE = "gradient", "noise"


@dataclass(frozen=True)
class Order:
    """The images of one batch that are to be perturbed."""

    model: Model
    images: Tensor
    labels: list[int]
    epsilon: float
    norm: str
    step: int
    seed: int


def at_epsilon(delta: Tensor, order: Order) -> Tensor:
    """An example on the boundary has little loss to learn from, and one far past ε may have lost its class."""
    if order.norm != "l0":
        return scaled_to(delta, order.images, order.epsilon * (1 - 1e-5), order.norm)
    energy = delta.square().sum(1, keepdim=True)
    share = min(1.0, (int(order.epsilon) + 0.5) / energy[0].numel())
    return delta * largest_entries(energy, share).ne(0) * (order.epsilon >= 1)


class DirectMaker:
    """Gradient examples and the noise control are cheap, so they are made fresh every time."""

    def __init__(self, kind: str, options: dict[str, Any]) -> None:
        known = ("keep", "steps") if kind == GRADIENT else ("keep",)
        if unknown := sorted(options.keys() - known):
            raise InputError(f"'{kind}' has no option '{unknown[0]}'. {choices(unknown[0], known)}")
        self._kind, self._keep, self._steps = kind, options.get("keep", 0.15), options.get("steps", 7)
        check_count(self._steps, "steps")
        check_share(self._keep, "keep")

    def make(self, order: Order) -> tuple[Tensor, int]:
        """The perturbations, and the queries that they cost."""
        images = order.images
        if self._kind == GRADIENT:
            labels = torch.tensor(order.labels, device=images.device)
            examples = sparse_gradient_examples(
                order.model, images, labels, order.epsilon, order.norm, keep=self._keep, steps=self._steps
            )
            return at_epsilon(examples - images, order), 0
        generator = torch.Generator(images.device).manual_seed(order.seed)
        noise = torch.randn(images.shape, generator=generator, device=images.device)
        sparse = largest_entries(movable(noise, images), self._keep)
        return at_epsilon(sparse if order.norm == "l2" else sparse.sign(), order), 0


class ReplayingMaker:
    """Attacks the images that it has no perturbation for, and those with the oldest; replays the rest."""

    def __init__(self, attack: Attack, queries: int, refresh: float, store: PerturbationStore) -> None:
        self._attack, self._queries, self._refresh, self._store = attack, queries, refresh, store
        self.replayed = 0

    def make(self, order: Order) -> tuple[Tensor, int]:
        images, store = order.images, self._store
        keys = [image_digest(image) for image in images]
        ages = [store.made_at(key) for key in keys]
        self.replayed += len(ages) - ages.count(None)
        delta = at_epsilon(torch.stack([store.get(key, image) for key, image in zip(keys, images, strict=True)]), order)
        oldest = sorted((row for row, age in enumerate(ages) if age is not None), key=lambda row: ages[row] or 0)
        rows = [row for row, age in enumerate(ages) if age is None] + oldest[: math.ceil(self._refresh * len(oldest))]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NearChanceWarning)  # Any model is, when its training begins.
            result = run_attack(
                order.model,
                images[rows],
                [order.labels[row] for row in rows],
                self._attack,
                self._queries,
                order.norm,
                pool=(images, order.labels),
                quantize="off",
                seed=order.seed,
                epsilon=order.epsilon,
                starts=(images + delta)[rows].clamp(0, 1),
            )
        for row, found, example in zip(rows, result.found.tolist(), result.adversarial, strict=True):
            delta[row] = example - images[row] if found else delta[row]
            if delta[row].any():  # Also where the attack failed, or that image would stay the oldest for ever.
                store.put(
                    keys[row], delta[row] / delta[row].abs().max() if order.norm != "l0" else delta[row], order.step
                )
        return at_epsilon(delta, order), int(result.queries.sum())


def check_share(value: object, what: str) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not 0 < value <= 1:
        raise InputError(f"`{what}` is {value!r}; it must be a share above 0 and at most 1.")
