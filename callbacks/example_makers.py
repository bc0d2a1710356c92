"""The three sources of training perturbations: a hard-label attack with replay, gradients, and noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robusteval.attacks.base import Attack
from robusteval.attacks.registry import DEFAULT_ATTACK, make_attack, supported_norm
from robusteval.core.answers import Model
from robusteval.core.batch import checked_batch
from robusteval.core.checks import check_count, norm_name
from robusteval.core.facts import facts_of
from robusteval.core.perturbations import largest_entries, movable, scaled_to
from robusteval.core.pixels import image_digest, lengths
from robusteval.errors import InputError, choices
from robusteval.models.guides import attack_with_networks, with_loaded_networks
from robusteval.settings import checked_settings
from robusteval.whitebox.l0.examples import pixel_gradient_examples, with_random_pixels
from robusteval.whitebox.sparse import sparse_gradient_examples

from .perturbation_store import PerturbationStore

GRADIENT, NOISE = "gradient", "noise"
L0_ATTACK = "sparse-evo"


@dataclass(frozen=True)
class Order:
    """The images of one batch that are to be perturbed."""

    model: Model
    images: Tensor
    steady: Tensor | None
    """If `images` are augmented, what they were before: the store knows an image by that."""
    labels: list[int]
    epsilon: float
    norm: str
    step: int
    seed: int


class Made(NamedTuple):
    images: Tensor
    """What the perturbations are for."""
    delta: Tensor
    queries: int = 0


def at_epsilon(delta: Tensor, images: Tensor, order: Order) -> Tensor:
    """An example on the boundary has little loss to learn from, and one far past ε may have lost its class."""
    if order.norm != "l0":
        return scaled_to(delta, images, order.epsilon * (1 - 1e-5), order.norm)
    energy = delta.square().sum(1, keepdim=True)
    share = min(1.0, (int(order.epsilon) + 0.5) / energy[0].numel())
    return delta * largest_entries(energy, share).ne(0) * (order.epsilon >= 1)


def noise_like(made: Made, order: Order) -> Tensor:
    """Perturbations of the same size: on the same entries, or in L0 on as many pixels anywhere."""
    images, delta, generator = made.images, made.delta, torch.Generator().manual_seed(order.seed + 1)
    if order.norm == "l0":
        return with_random_pixels(images, lengths(delta, "l0").long(), generator) - images
    signs = 2 * torch.randint(2, delta.shape, generator=generator, device="cpu") - 1
    return at_epsilon(delta * signs.to(delta), images, order)


class DirectMaker:
    """Gradient examples and the noise control are cheap, so they are made fresh every time."""

    def __init__(self, kind: str, options: dict[str, Any], norm: str) -> None:
        known = ("keep",) * (norm != "l0") + ("steps", "bf16") * (kind == GRADIENT)
        if unknown := sorted(options.keys() - known):
            remedy = choices(unknown[0], known) if known else "It has none."
            raise InputError(f"'{kind}' has no option '{unknown[0]}' in {norm}. {remedy}")
        self._kind, self._keep, self._bf16 = kind, options.get("keep", 0.15), options.get("bf16", False)
        self._steps = options.get("steps", 2 if norm == "l0" else 7)
        check_count(self._steps, "steps")
        check_share(self._keep, "keep")
        check_flag(self._bf16, "bf16")

    def make(self, order: Order) -> Made:
        delta = self._by_gradient(order) - order.images if self._kind == GRADIENT else self._noise(order)
        return Made(order.images, at_epsilon(delta, order.images, order))

    def _by_gradient(self, order: Order) -> Tensor:
        images, labels = order.images, torch.tensor(order.labels, device=order.images.device)
        model = _in_bf16(order.model, images.device) if self._bf16 else order.model
        if order.norm == "l0":
            return pixel_gradient_examples(
                model, images, labels, int(order.epsilon), steps=self._steps, seed=order.seed
            )
        return sparse_gradient_examples(
            model, images, labels, order.epsilon, order.norm, keep=self._keep, steps=self._steps
        )

    def _noise(self, order: Order) -> Tensor:
        images = order.images
        if order.norm == "l0":
            return with_random_pixels(images, int(order.epsilon), torch.Generator().manual_seed(order.seed)) - images
        generator = torch.Generator(images.device).manual_seed(order.seed)
        noise = torch.randn(images.shape, generator=generator, device=images.device)
        sparse = largest_entries(movable(noise, images), self._keep)
        return sparse if order.norm == "l2" else sparse.sign()


def _in_bf16(model: Model, device: torch.device) -> Model:
    def call(images: Tensor) -> Any:
        with torch.autocast(device.type, torch.bfloat16, cache_enabled=False):  # The step must not meet these copies.
            return model(images)

    return call


class ReplayingMaker:
    """Attacks the images that it has no perturbation for, and those with the oldest; replays the rest."""

    def __init__(self, attack: Attack, queries: int, refresh: float, store: PerturbationStore) -> None:
        self._given, self._queries, self._refresh, self._store = attack, queries, refresh, store
        self._attack, self.replayed = attack, 0

    def begin_fit(self, model: Model) -> None:
        self._attack, self.replayed = with_guides_loaded(self._given, model), 0

    def make(self, order: Order) -> Made:
        images, store = order.images.clone(), self._store
        keys = [image_digest(image) for image in (images if order.steady is None else order.steady)]
        ages, delta = [store.made_at(key) for key in keys], torch.zeros_like(images)
        for row in [row for row, age in enumerate(ages) if age is not None]:
            # A perturbation that was made for a view fits no other.
            if (view := store.view(keys[row])) is None:
                view = (images if order.steady is None else order.steady)[row]
            if view.shape == images[row].shape:
                images[row], delta[row] = view.to(images), store.get(keys[row], images[row])
            else:
                ages[row] = None
        self.replayed += len(ages) - ages.count(None)
        delta = at_epsilon(delta, images, order)
        oldest = sorted((row for row, age in enumerate(ages) if age is not None), key=lambda row: ages[row] or 0)
        rows = [row for row, age in enumerate(ages) if age is None] + oldest[: math.ceil(self._refresh * len(oldest))]
        starts = (images + delta)[rows].clamp(0, 1)
        batch = checked_batch(images[rows], [order.labels[row] for row in rows], starts=starts)
        settings = checked_settings(
            attack=self._attack,
            queries=self._queries,
            norm=order.norm,
            quantize="off",
            seed=order.seed,
            epsilon=order.epsilon,
        )
        result = attack_with_networks(facts_of(order.model), batch, settings, (images, order.labels))
        for row, found, example in zip(rows, result.found.tolist(), result.adversarial, strict=True):
            delta[row] = example - images[row] if found else delta[row]
            if delta[row].any():  # Also where the attack failed, or that image would stay the oldest for ever.
                scale = 1 if order.norm == "l0" else delta[row].abs().max()
                store.put(keys[row], delta[row] / scale, order.step, None if order.steady is None else images[row])
        return Made(images, at_epsilon(delta, images, order), int(result.queries.sum()))


def with_guides_loaded(attack: Attack, model: Model) -> Attack:
    """Once for a fit, and at its start: a missing guide must not cost the epochs before the first attack."""
    return with_loaded_networks(attack, model, None)[0]


def check_share(value: object, what: str) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not 0 < value <= 1:
        raise InputError(f"`{what}` is {value!r}; it must be a share above 0 and at most 1.")


def check_flag(value: object, what: str) -> None:
    if not isinstance(value, bool):
        raise InputError(f"`{what}` is {value!r}; give true or false.")


def attack_and_norm(attack: Any, options: dict[str, Any] | None, norm: str | None) -> tuple[Attack, str]:
    """The default attack has no L0 form, so there it gives way to one that has."""
    norm = norm_name(norm)
    method = make_attack(L0_ATTACK if attack == DEFAULT_ATTACK and norm == "l0" else attack, **(options or {}))
    return method, supported_norm(method, norm, targeted=False)
