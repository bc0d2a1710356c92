"""The attacker's own networks, guides and surrogates: loaded before any query, and handed down with the settings."""

from __future__ import annotations

import copy
import dataclasses
import functools
import json
import math
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from robusteval.attacks.auto import takes_guides
from robusteval.attacks.base import Attack
from robusteval.attacks.guidance.guide import Guide
from robusteval.attacks.guided_drift import POPULAR_PARENTS, is_guessed
from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.attacks.steps.networks import as_list, holding
from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.facts import ModelFacts, conventions_of, facts_of
from robusteval.engine.accelerate import accelerated
from robusteval.engine.oracle import device_and_dtype
from robusteval.engine.pool import Pool
from robusteval.engine.replay import Journal
from robusteval.engine.result import AttackResult
from robusteval.engine.run import attack_batch
from robusteval.engine.scheduler import Progress
from robusteval.errors import InputError
from robusteval.models import parents
from robusteval.models.fingerprints import fingerprint
from robusteval.models.loading import load_backbone
from robusteval.notes import collecting, inform, warn
from robusteval.settings import Settings

LEAST_TO_ADAPT, ADAPTING_ROWS = 8, 25


@dataclasses.dataclass(eq=False)
class Held:
    """One of the attacker's networks. As a guide it keeps what it has learned for as long as the pool is the same."""

    network: Model
    name: str
    is_parent: bool = False
    _guide: tuple[Any, Guide] | None = dataclasses.field(default=None, repr=False)

    def __call__(self, images: Tensor) -> Any:
        return self.network(images)

    def as_guide(self, image: Tensor, pool: Pool | None) -> Guide:
        key = pool, image.shape, image.device
        if self._guide is None or pool is None or self._guide[0] != key:
            pictures = pool.pictures if pool else None
            can_adapt = pictures and len(pictures.images) >= LEAST_TO_ADAPT and _batch_norms(self.network)
            adapt = functools.partial(_adapted, self.network) if can_adapt else None
            self._guide = key, Guide(_ready(self.network, image[None]), image, pictures, self.name, adapt)
        return self._guide[1]


def attack_with_networks(
    facts: ModelFacts,
    batch: Batch,
    settings: Settings,
    pool: Any = None,
    progress: Progress | None = None,
    journal: Journal | None = None,
) -> AttackResult:
    """With the networks that these images need, ready on the device of the attack."""
    if settings.method and (held := _held(settings.method, facts.model, tuple(batch.images.shape[1:]))):
        sample = batch.images[:1].to(device_and_dtype(facts.model, batch.images)[0], torch.float32)
        ready = {
            role: networks
            if role == "guide" and takes_guides(settings.method)
            else [_ready(own.network, sample) for own in networks]
            for role, networks in held.items()
        }
        settings = dataclasses.replace(settings, method=holding(settings.method, ready))
    return attack_batch(facts, batch, settings, pool, progress, journal)


def with_loaded_networks(
    method: Attack, model: Model, shape: tuple[int, ...] | None, pool: Pool | None = None
) -> tuple[Attack, list[dict[str, Any]]]:
    """Before a test, so that a missing network is an error at once. Each comes with what a run stores of it."""
    held = _held(method, model, shape)
    taught = {} if pool is None or conventions_of(model).fooled else pool.described()
    return holding(method, held), [
        {
            "role": role,
            "name": own.name,
            "fingerprint": fingerprint(own.network),
            "is_model": _same_weights(own.network, model),
        }
        | ({"is_parent": own.is_parent, **taught} if role == "guide" else {})
        for role, networks in held.items()
        for own in networks
    ]


def _held(method: Attack, model: Model, shape: tuple[int, ...] | None) -> dict[str, list[Held]]:
    wanted = {role: as_list(value) for role, value in method.networks(shape).items()}
    choice = getattr(method, "guide", None) if takes_guides(method) else None
    guessed = []
    if is_guessed(choice) and (shape or wanted):
        guessed = _parents(model, shape, popular=choice == POPULAR_PARENTS)
    held = {"guide": guessed} if guessed else {}
    for role, sources in wanted.items():
        others = [source for source in sources if not any(source == own.name for own in guessed)]
        held[role] = held.get(role, []) + [_loaded(source, role) for source in others]
    return held


def _parents(model: Model, shape: tuple[int, ...] | None, *, popular: bool) -> list[Held]:
    specs = [spec for part in (model, *facts_of(model).held) if isinstance(spec := getattr(part, "spec", None), dict)]
    own = parents.parent_of(specs[0]) if specs else None
    if popular:
        _announce([name for name in parents.POPULAR if not parents.is_downloaded(name)])
    found = []
    for name in dict.fromkeys([*[own] * bool(own), *(parents.POPULAR if popular else ())]):
        try:
            network = _by_name(json.dumps({"source": name}))
            if shape:
                grey = torch.full(shape, 0.5)
                Guide(network, grey.to(*device_and_dtype(network, grey)))  # It refuses a network without features.
        except InputError as error:
            cause = str(error).partition("\n")[0]
            warn(
                "parent-unavailable",
                f"The attacker goes without {name}, from which the model may have been made, so the figures may "
                f"flatter the model. {cause}",
            )
        else:
            found.append(Held(network, str(name), is_parent=name == own))
    return found


def _announce(missing: list[str]) -> None:
    inform("popular-parents", f"These popular backbones are tried as the model's parent: {', '.join(parents.POPULAR)}.")
    if missing:  # Only a warning is shown at once.
        listed = ", ".join(f"{name} ({parents.POPULAR[name]} MB)" for name in missing)
        warn("parents-download", f"Downloading, once, from the Hugging Face hub: {listed}.")


def _loaded(source: Any, role: str) -> Held:
    if isinstance(source, Held):
        return source
    if callable(source):
        return Held(source, _name(source))
    if not isinstance(source, (str, os.PathLike, Mapping)):
        raise InputError(f"The {role} is {source!r}; give a model's name, a network, or `load_model`'s arguments.")
    arguments = dict(source) if isinstance(source, Mapping) else {"source": os.fspath(source)}
    try:
        local = any(isinstance(part, os.PathLike) or os.path.exists(str(part)) for part in arguments.values())
        # A file may have changed since it was last read.
        network = load_backbone(**arguments) if local else _by_name(json.dumps(arguments, sort_keys=True))
    except (InputError, TypeError) as error:
        raise InputError(
            f"The {role} '{_name(source)}' could not be loaded, so no query was made. {error}\n"
            f"It needs the network once, or a cached copy. The blind attack '{DEFAULT_ATTACK}' needs neither."
        ) from error
    return Held(network, _name(source))


@functools.lru_cache(maxsize=4)
def _by_name(arguments: str) -> Model:
    # Gradients pass through its weights. What is noticed of it says nothing of the model under test.
    with torch.inference_mode(False), collecting(silent=True):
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


def _batch_norms(network: Model) -> list[nn.BatchNorm2d]:
    parts = network.modules() if isinstance(network, nn.Module) else ()
    return [part for part in parts if isinstance(part, nn.BatchNorm2d) and part.track_running_stats]


def _adapted(network: Any, pictures: Tensor) -> Model:
    """A copy whose batch norm has the statistics of `pictures`."""
    with torch.inference_mode(False), torch.no_grad(), collecting(silent=True):
        own = copy.deepcopy(network).eval().to(pictures.device, torch.float32)
        for layer in _batch_norms(own):
            layer.reset_running_stats()
            layer.train().momentum = None
        for some in pictures.tensor_split(math.ceil(len(pictures) / ADAPTING_ROWS)):
            own(some.clone())
        return _ready(own, pictures[:1])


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
