"""What is known of a model without calling it: looked up here alone, through any wrapper."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from torch import nn

from robusteval.core.answers import Model
from robusteval.core.conventions import Conventions
from robusteval.core.decisions import Decision, Labels
from robusteval.core.estimators import as_callable
from robusteval.core.heads import head_fault
from robusteval.core.reach import held_by
from robusteval.notes import Note


class Remote(abc.ABC):
    """A model that answers from elsewhere, so that waiting for several calls at once pays."""

    concurrency: int
    """The most requests at once."""
    rows_per_request: int

    @abc.abstractmethod
    def workers(self) -> AbstractContextManager[Executor]:
        """Threads to call it from. Leaving the context gives up what is not yet sent."""


@dataclass(frozen=True, eq=False)
class ModelFacts:
    """The engine takes this in place of the model, so what a test finds out can be handed down with it."""

    model: Model
    conventions: Conventions
    reads_answers: bool
    """It applies its conventions itself, as a loaded model does."""
    held: list[Any]
    """The modules and random generators that it refers to."""
    service: Any
    """The `Remote` that it calls, or None."""
    bears_threads: bool
    """Nothing but our own code stands before its service."""
    front_end: Any
    rounds_input: bool
    """It sees nothing finer than 8 bits."""
    randomised: bool | None
    """As declared, or as a test's opening check saw. None leaves it to the engine to notice."""
    notes: tuple[Note, ...]
    """What was said while it was loaded."""

    @property
    def untrained(self) -> str | None:
        """Why its classes mean nothing, if they do not. Training changes that, so it is looked up anew."""
        return None if self.conventions.fooled else head_fault(_innermost(self.model))

    def having_seen(self, *, varies: bool | None) -> ModelFacts:
        return dataclasses.replace(self, randomised=varies) if self.conventions.randomised is None else self


def facts_of(model: Any) -> ModelFacts:
    if isinstance(model, ModelFacts):
        return model
    model = as_callable(model)
    bare, held = _bare(model), held_by(model)
    loaded = [part for part in held if _is_loaded(part) and part is _bare(part)]
    conventions = _own_conventions(bare)
    if any(part.conventions.randomised for part in loaded) and conventions.randomised is None:
        conventions = dataclasses.replace(conventions, randomised=True)
    # An unknown wrapper may resize or renumber, so sizes and class names do not pass through it.
    if len(loaded) == 1 and not _is_loaded(bare) and conventions.abstain is None:
        inner = loaded[0].conventions
        conventions = dataclasses.replace(
            conventions, abstain=inner.abstaining_class, abstention_fools=inner.abstention_fools
        )
    if not _is_loaded(bare) and conventions.fooled is None and (decision := _held_decision(held, loaded)):
        conventions = dataclasses.replace(conventions, fooled=decision)
    first_steps = (part for part in (bare, *held) if not _is_loaded(part) and hasattr(part, "rounds_input"))
    return ModelFacts(
        model=model,
        conventions=conventions,
        reads_answers=_is_loaded(bare),
        held=held,
        service=next((part for part in held if isinstance(part, Remote)), None),
        bears_threads=isinstance(_innermost(model), Remote),
        front_end=next((part.front_end for part in loaded if part.front_end is not None), None),
        rounds_input=bool(getattr(next(first_steps, None), "rounds_input", False)),
        randomised=conventions.randomised,
        notes=tuple(dict.fromkeys(note for part in loaded for note in getattr(part, "notes", ()))),
    )


def conventions_of(model: object) -> Conventions:
    return facts_of(model).conventions


def _held_decision(held: list[Any], loaded: list[Any]) -> Decision | None:
    """Lost in a wrapper, it would leave the largest of an embedding's numbers to be attacked as a class."""
    if loaded:
        decision: Decision | None = loaded[0].conventions.fooled
        return decision if all(str(part.conventions.fooled) == str(decision) for part in loaded) else None
    return Labels() if any(map(_has_several_labels, held)) else None


def _has_several_labels(part: object) -> bool:
    """As a Hugging Face model declares it."""
    config = getattr(part, "__dict__", {}).get("config")
    return getattr(config, "problem_type", None) == "multi_label_classification"


def _is_loaded(part: object) -> bool:
    return bool(getattr(part, "reads_answers", False))


def _innermost(model: Any) -> Any:
    return _innermost(bare.network) if _is_loaded(bare := _bare(model)) else bare


def _bare(model: Any) -> Any:
    """Without the wrappers that are known to change nothing."""
    if type(model) is nn.Sequential:
        layers = [layer for layer in model if type(layer) is not nn.Identity]
        return _bare(layers[0]) if len(layers) == 1 else model
    if isinstance(model, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        return _bare(model.module)
    if isinstance(owner := getattr(model, "__self__", None), nn.Module) and model.__name__ == "forward":
        return _bare(owner)
    return _bare(model._orig_mod) if isinstance(model, nn.Module) and "_orig_mod" in model._modules else model


def _own_conventions(model: object) -> Conventions:
    """A loaded model's; for any other, its `input_shape` and `class_names` attributes if it has them."""
    if isinstance(own := getattr(model, "conventions", None), Conventions):
        return own
    shape, names = getattr(model, "input_shape", None), getattr(model, "class_names", None)
    is_shape = isinstance(shape, Sequence) and len(shape) == 3 and all(isinstance(size, int) for size in shape)
    return Conventions(
        input_shape=shape if is_shape else None,
        class_names=None if names is None else list(names),
        fooled=Labels(0.0) if _has_several_labels(model) else None,
    )
