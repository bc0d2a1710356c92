"""Finding a network's weights among all that a checkpoint holds, and putting them in."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from robusteval.core.conventions import Conventions
from robusteval.core.heads import head_names, mark_new_head
from robusteval.errors import InputError
from robusteval.models.contents import Contents, Normaliser, Place, containers, dotted, parsed, some
from robusteval.models.unpickling import metadata_of
from robusteval.models.unpickling import read_checkpoint as read_checkpoint
from robusteval.models.unpickling import refuse_torchscript as refuse_torchscript
from robusteval.notes import inform, warn

# These only decide between several sets of weights. A set is found wherever it stands.
NESTS = ("state_dict", "model_state_dict", "model", "net", "network")
WRAPPERS = ("module", "model", "network")
_AVERAGED = re.compile(r"(?<![a-z])(ema|swa|avg|average|averaged|shadow)(?![a-z])", re.IGNORECASE)
_PACKED = "._packed_params._packed_params"


@dataclass(frozen=True, eq=False)
class WeightSet:
    container: Place
    prefix: str
    places: dict[str, Place]
    """Of all that stands under the prefix, by the name that the network would give it."""
    values: dict[str, Any]

    @property
    def label(self) -> str:
        return dotted((*self.container, self.prefix)).strip(".") or "the top level"

    def equals(self, other: WeightSet, names: Iterable[str]) -> bool:
        pairs = [(self.values.get(name), other.values.get(name)) for name in names]
        return all(
            torch.equal(ours, theirs) if isinstance(ours, Tensor) and isinstance(theirs, Tensor) else ours is theirs
            for ours, theirs in pairs
        )


class SavedWeights:
    """A checkpoint's contents, of which `key` chooses a set of weights."""

    def __init__(self, checkpoint: Mapping[str, Any], origin: Path, key: str | None = None) -> None:
        self.checkpoint, self.origin, self.key = checkpoint, origin, key
        self.contents = Contents(origin.name, {**parsed(metadata_of(origin)), **checkpoint})
        if "robusteval" in checkpoint:
            self.contents.pass_over(("robusteval",), ("callbacks",))
            self.contents.use(("hyper_parameters",))  # They are the attack's.
        self.normaliser: Normaliser | None = None
        """One that was saved as a layer beside the network."""

    def head_size(self, network: nn.Module, classes: int | None) -> int | None:
        """The file's number of classes, if that is all that differs. It is 0 if a head of `classes` is missing."""
        own, head = _state_of(network), head_names(network, classes)
        saved = self._chosen(network, head)[0].values
        shapes = [(own[name].shape, saved[name].shape) for name in own if _are_tensors(own[name], saved.get(name))]
        sizes = {theirs[0] if theirs and ours[1:] == theirs[1:] else None for ours, theirs in shapes if ours != theirs}
        return 0 if head and head.isdisjoint(saved) else sizes.pop() if len(sizes) == 1 else None

    def load_into(self, network: nn.Module, classes: int | None = None) -> None:
        """With `classes`, a head of that size stays as it is where the file has none that fits."""
        self._quantise_alike(network)
        own, head = _state_of(network), head_names(network, classes)
        chosen, others = self._chosen(network, head)
        new = {name for name in head if getattr(chosen.values.get(name), "shape", None) != own[name].shape}
        state = {name: value for name, value in chosen.values.items() if name in own and name not in new}
        self.contents.use(*(chosen.places[name] for name in state))
        self.contents.count_in(chosen.container)
        self._say_choice(chosen, others, own)
        self._take_normaliser(chosen)
        missing = sorted(min(names) for names in _aliases(own) if names.isdisjoint({*state, *new}))
        extra = sorted(
            name
            for name, place in chosen.places.items()
            if name not in own and isinstance(self.contents.left.get(place), Tensor)
        )
        misfit = f"{self.origin} does not fit {type(network).__name__}"
        if missing or extra:
            raise InputError(
                f"{misfit}: it lacks {len(missing)} keys {missing[:3]} and has {len(extra)} unknown ones {extra[:3]}. "
                "Check the model's class and arguments."
            )
        whole = network.state_dict()  # It carries the versions of the layers, which quantised ones read.
        whole.update({key: state[name] for key in whole if (name := _uncompiled(key)) in state})
        try:
            network.load_state_dict(whole, strict=False)
        except RuntimeError as error:
            raise InputError(f"{misfit}: {str(error).splitlines()[1].strip()} Check the model's arguments.") from error
        self._account_for(chosen, new, own)
        if new:
            mark_new_head(network, new)

    def _account_for(self, chosen: WeightSet, new: set[str], own: Mapping[str, Any]) -> None:
        if replaced := [chosen.places[name] for name in sorted(new) if name in chosen.places]:
            self.contents.use(*replaced)
            inform("head-replaced", f"The head in {self.origin.name}, {some(map(dotted, replaced))}, is not used.")
        pairs = [(own[name], value) for name, value in chosen.values.items() if _are_tensors(own.get(name), value)]
        if changed := {(saved.dtype, ours.dtype) for ours, saved in pairs if saved.is_floating_point()}:
            for saved, used in sorted(((a, b) for a, b in changed if a != b), key=str):
                inform("weights-converted", f"{self.origin.name} holds weights in {saved}, which run in {used}.")

    def _quantise_alike(self, network: nn.Module) -> None:
        """`quantize_dynamic` replaces layers, so its state dict does not fit the class that it was made from."""
        packed = {
            _uncompiled(str(key)).removesuffix(_PACKED): held.get(str(key).replace(_PACKED, "._packed_params.dtype"))
            for _, held in containers(self.checkpoint)
            for key in held
            if str(key).endswith(_PACKED)
        }
        linear = [name for name, layer in network.named_modules() if type(layer) is nn.Linear] if packed else []
        layers = {name: kind for name in linear for key, kind in packed.items() if f".{key}".endswith(f".{name}")}
        for kind in set(layers.values()):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # torch advises another library for new work.
                chosen = {name for name in layers if layers[name] == kind}
                torch.ao.quantization.quantize_dynamic(network, chosen, kind or torch.qint8, inplace=True)
            inform("quantised", f"As in {self.origin.name}, these layers run in {kind}: {some(sorted(chosen))}.")

    def _chosen(self, network: nn.Module, optional: set[str]) -> tuple[WeightSet, list[WeightSet]]:
        """The set to load, and the others that fit. If none fits, the nearest, for the error to describe."""
        own = _state_of(network)
        wanted = [names for names in _aliases(own) if names.isdisjoint(optional)]
        sets = list(_candidates(self.checkpoint, wanted))
        fitting = [found for found in sets if not any(names.isdisjoint(found.values) for names in wanted)]
        if not fitting:
            return max(sets, key=lambda found: (len(own.keys() & found.values.keys()), len(found.values))), []
        labels = " and ".join(f"'{found.label}'" for found in fitting)
        if self.key is not None:
            best = [found for found in fitting if found.label == self.key]
            if not (best := best or [found for found in fitting if f".{self.key}." in f".{found.label}."]):
                raise InputError(f"`weights_key` is '{self.key}', but {self.origin} has weights under {labels}.")
        else:
            best = fitting
        nest = _usual_nest(self.checkpoint)[0]
        for is_likelier in (
            lambda found: found.container == nest,
            lambda found: _is_wrapper(found.prefix),
            lambda found: not _AVERAGED.search(found.label),
            lambda found: all(found.values[n].shape == own[n].shape for n in own if _are_tensors(found.values.get(n))),
        ):
            best = list(filter(is_likelier, best)) or best
        rivals = [found for found in best[1:] if (found.container, _is_wrapper(found.prefix)) != (nest, True)]
        if not all(best[0].equals(found, own) for found in rivals):
            raise InputError(
                f"{self.origin} holds several networks that fit, under {labels}. Choose one with `weights_key`, "
                "or give the class that holds them all as `source`."
            )
        return best[0], [found for found in fitting if found is not best[0]]

    def _say_choice(self, chosen: WeightSet, others: list[WeightSet], own: Mapping[str, Any]) -> None:
        self.contents.use(*(place for found in others for name, place in found.places.items() if name in own))
        if differing := [found.label for found in others if not chosen.equals(found, own)]:
            text = f"The weights are those under '{chosen.label}' in {self.origin.name}, not '{some(differing)}'."
            if self.key is None:
                warn("other-weights", f"{text} To test the others, give weights_key='{differing[0]}'.")
            else:
                inform("other-weights", text)

    def _take_normaliser(self, chosen: WeightSet) -> None:
        beside = [
            found
            for found in self.contents.normalisers()
            if all(at[:-1] == chosen.container and _are_tensors(self.contents.left[at]) for at in found.places)
        ]
        if len({(found.mean, found.std) for found in beside}) == 1:
            self.normaliser = beside[0]
            self.contents.use(*(place for found in beside for place in found.places))

    def name_the_rest(self, conventions: Conventions) -> None:
        if found := self.normaliser:
            if found.is_that_of(conventions):
                inform("normaliser-applied", f"The images are normalised with {found} from {self.origin.name}.")
            else:
                self.contents.left |= dict(zip(found.places, (found.mean, found.std), strict=True))
        self.contents.name_the_rest(conventions)


def load_weights(network: nn.Module, checkpoint: Mapping[str, Any], origin: Path) -> None:
    saved = SavedWeights(checkpoint, origin)
    saved.load_into(network)
    saved.name_the_rest(Conventions())


def saved_tensors(checkpoint: Mapping[str, Any]) -> dict[str, Tensor]:
    held = _usual_nest(checkpoint)[1]
    return {_uncompiled(str(key)): value for key, value in held.items() if isinstance(value, Tensor)}


def _usual_nest(checkpoint: Mapping[str, Any]) -> tuple[Place, Mapping[str, Any]]:
    place: Place = ()
    while nest := next((key for key in NESTS if isinstance(checkpoint.get(key), Mapping)), None):
        place, checkpoint = (*place, nest), checkpoint[nest]
    return place, checkpoint


def _state_of(network: nn.Module) -> dict[str, Any]:
    return {_uncompiled(key): value for key, value in network.state_dict(keep_vars=True).items()}


def _aliases(own: Mapping[str, Any]) -> list[set[str]]:
    """Tied weights have several names, and safetensors keeps only one."""
    aliases: dict[Any, set[str]] = {}
    for name, value in own.items():
        if not name.endswith("num_batches_tracked"):
            aliases.setdefault(id(value) if isinstance(value, Tensor) else name, set()).add(name)
    return list(aliases.values())


def _candidates(checkpoint: Mapping[str, Any], wanted: list[set[str]]) -> Iterator[WeightSet]:
    """Either side may hold the network under any attribute. The shortest prefix comes first."""
    first = wanted[0] if wanted else set()
    shared = [start for start in _prefixes(first) if all(any(n.startswith(start) for n in names) for names in wanted)]
    for place, held in containers(checkpoint):
        keys = {_uncompiled(str(key)): key for key in held}
        ends = [(key, name) for key in keys for name in first if f".{key}".endswith(f".{name}")]
        readings = [(start, "") for start in sorted({key.removesuffix(name) for key, name in ends}, key=_by_length)]
        if not readings and (not place or any(isinstance(value, Tensor) for value in held.values())):
            usual = ["", *filter(_is_wrapper, _prefixes(keys))]
            readings = [(start, outer) for start in usual for outer in ("", *shared)]
        for start, outer in readings:
            under = {outer + name.removeprefix(start): key for name, key in keys.items() if name.startswith(start)}
            places = {name: (*place, str(key)) for name, key in under.items()}
            yield WeightSet(place, start, places, {name: held[key] for name, key in under.items()})


def _is_wrapper(prefix: str) -> bool:
    return set(prefix.split(".")[:-1]) <= set(WRAPPERS)


def _are_tensors(*values: Any) -> bool:
    return all(isinstance(value, Tensor) for value in values)


def _uncompiled(key: str) -> str:
    return key.replace("_orig_mod.", "")


def _prefixes(keys: Iterable[str]) -> list[str]:
    return sorted({key[: at + 1] for key in keys for at, letter in enumerate(key) if letter == "."}, key=_by_length)


def _by_length(prefix: str) -> tuple[int, str]:
    return len(prefix), prefix
