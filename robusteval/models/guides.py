"""The attacker's own networks, guides and surrogates: loaded before any query, and handed down with the settings."""

from __future__ import annotations

import copy
import dataclasses
import functools
import json
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from robusteval.attacks.base import Attack
from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.attacks.steps.networks import as_list
from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.facts import ModelFacts, conventions_of
from robusteval.engine.accelerate import accelerated
from robusteval.engine.oracle import device_and_dtype
from robusteval.engine.replay import Journal
from robusteval.engine.result import AttackResult
from robusteval.engine.run import attack_batch
from robusteval.engine.scheduler import Progress
from robusteval.errors import InputError
from robusteval.models.fingerprints import fingerprint
from robusteval.models.loading import load_backbone
from robusteval.settings import Settings


def attack_with_networks(
    facts: ModelFacts,
    batch: Batch,
    settings: Settings,
    pool: Any = None,
    progress: Progress | None = None,
    journal: Journal | None = None,
) -> AttackResult:
    """With the networks that these images need, ready on the device of the attack."""
    shape = tuple(batch.images.shape[1:])
    if settings.method and (wanted := settings.method.networks(shape)):
        sample = batch.images[:1].to(device_and_dtype(facts.model, batch.images)[0], torch.float32)
        ready = {
            role: [_ready(_loaded(source, role), sample) for source in as_list(value)] for role, value in wanted.items()
        }
        settings = dataclasses.replace(settings, method=_holding(settings.method, ready, wanted))
    return attack_batch(facts, batch, settings, pool, progress, journal)


def with_loaded_networks(
    method: Attack, model: Model, shape: tuple[int, ...] | None
) -> tuple[Attack, list[dict[str, Any]]]:
    """Before a test, so that a missing network is an error at once. Each comes with what a run stores of it."""
    if not (wanted := method.networks(shape)):
        return method, []
    loaded = {role: [_loaded(source, role) for source in as_list(value)] for role, value in wanted.items()}
    return _holding(method, loaded, wanted), [
        {"role": role, "name": _name(source), "fingerprint": fingerprint(own), "is_model": _same_weights(own, model)}
        for role, networks in loaded.items()
        for source, own in zip(as_list(wanted[role]), networks, strict=True)
    ]


def _holding(method: Attack, networks: dict[str, list[Model]], like: dict[str, Any]) -> Attack:
    options = {role: own if isinstance(like[role], (list, tuple)) else own[0] for role, own in networks.items()}
    return dataclasses.replace(method, **options)


def _loaded(source: Any, role: str) -> Model:
    if callable(source):
        return source
    if not isinstance(source, (str, os.PathLike, Mapping)):
        raise InputError(f"The {role} is {source!r}; give a model's name, a network, or `load_model`'s arguments.")
    arguments = dict(source) if isinstance(source, Mapping) else {"source": os.fspath(source)}
    try:
        local = any(isinstance(part, os.PathLike) or os.path.exists(str(part)) for part in arguments.values())
        # A file may have changed since it was last read.
        return load_backbone(**arguments) if local else _by_name(json.dumps(arguments, sort_keys=True))
    except (InputError, TypeError) as error:
        raise InputError(
            f"The {role} '{_name(source)}' could not be loaded, so no query was made. {error}\n"
            f"It needs the network once, or a cached copy. The blind attack '{DEFAULT_ATTACK}' needs neither."
        ) from error


@functools.lru_cache(maxsize=2)
def _by_name(arguments: str) -> Model:
    with torch.inference_mode(False):  # Gradients pass through its weights.
        return load_backbone(**json.loads(arguments))


def _ready(network: Model, sample: Tensor) -> Model:
    """A frozen copy in eval mode on the sample's device, so that the caller's own network is left as it is."""
    if not isinstance(network, nn.Module):
        return network
    with torch.inference_mode(False), torch.no_grad():
        own = copy.deepcopy(network).eval().to(sample.device, torch.float32)
        shape = conventions_of(network).input_shape
        own = accelerated(own, "auto", sample.new_full((1, *shape), 0.5) if shape else sample.clone())  # type: ignore[assignment]
        own.input_shape = shape  # type: ignore[assignment]
        return own.requires_grad_(False)


def _name(source: Any) -> str:
    spec = source if isinstance(source, Mapping) else getattr(source, "spec", None)
    if isinstance(spec, Mapping):
        return str(spec.get("source"))
    return getattr(source, "__name__", type(source).__name__) if callable(source) else os.fspath(source)


def _same_weights(first: object, second: object) -> bool:
    if not (isinstance(first, nn.Module) and isinstance(second, nn.Module)):
        return first is second
    ours, theirs = list(first.parameters()), list(second.parameters())
    pairs = zip(ours, theirs, strict=False)
    return 0 < len(ours) == len(theirs) and all(
        torch.equal(one.cpu().float(), other.cpu().float()) for one, other in pairs
    )
