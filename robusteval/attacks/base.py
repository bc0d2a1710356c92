"""What an attack is, and all that it may know."""

from __future__ import annotations

import abc
import dataclasses
import math
import types
import typing
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from robusteval.core.pixels import LEVELS, lengths, round_to_levels
from robusteval.errors import InputError

T = TypeVar("T")

Steps = Generator[Any, Any, T]
"""Yields a stack of candidate images and is sent a CPU tensor with one boolean each: adversarial or not.

If `task.shares_work`, it may also yield `Work`, and is sent the result."""

SLICE_ENTRIES = 2**21


@dataclass(eq=False)
class Task:
    """One image to attack. It holds nothing about the model but the answers to this image's own queries."""

    image: Tensor
    """The original, (C, H, W) in [0, 1]."""
    norm: str
    targeted: bool
    budget: int
    """The value of `spent` at which the running step is stopped."""
    epsilon: float | None
    eight_bit: bool
    """The result has to be an 8-bit image."""
    rounded_queries: bool
    """The model sees every candidate rounded to 8 bits."""
    generator: torch.Generator
    random: np.random.Generator
    pool: Callable[[], Iterator[Tensor]]
    """Images that may be adversarial, nearest first. Asking about one costs a query."""
    start: Tensor | None = None
    """An earlier example to try first."""

    spent: int = 0
    best: Tensor | None = None
    """The closest adversarial image that the model has seen. The engine keeps it."""
    best_distance: float = math.inf
    result: Tensor | None = None
    """A sparse attack names its own result here, as soon as it has one."""
    dense: Tensor | None = None
    """The example from before a sparsifying stage, for the records."""
    mask: Tensor | None = None
    """Like `image`: true where it may change. The engine resets all else, so a probe outside it is wasted."""
    normal: Tensor | None = None
    """A search may leave its estimate of the boundary's normal here, for the one after it."""
    limit: float = math.inf
    """An attack that stops at its first success says here how far away that may be. Nothing farther counts."""
    search: str = ""
    """An attack that runs several searches names the one that found its result."""
    shares_work: bool = False
    """Whatever drives the generator takes `Work` too. Otherwise the work is done on the spot."""
    label: int = -1
    target: int | None = None
    """The class to leave and the one to reach, as a pool numbers them. They are the attacker's goal, not answers."""
    guide: str = ""
    """A guided attack names the guide that led to its result, and the style of its gradients."""

    @property
    def remaining(self) -> int:
        return self.budget - self.spent

    @property
    def size(self) -> int:
        return self.image.numel()

    @property
    def slice_rows(self) -> int:
        """The most candidates to yield at once, so that memory stays bounded."""
        return max(1, min(200, SLICE_ENTRIES // self.size))

    @property
    def probe_floor(self) -> float:
        """The shortest dense probe, in L2, that survives rounding to float32 or to 8 bits."""
        return math.sqrt(self.size) * (0.5 / LEVELS if self.rounded_queries else 1e-6)

    def tolerance(self, wanted: float) -> float:
        """A bisection's final width, no finer than the model can see."""
        if self.rounded_queries:
            return max(wanted, (0.5 if self.norm == "l2" else 0.1) / LEVELS)
        return max(wanted, 1e-7)

    def randn(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.image.device, dtype=self.image.dtype)

    def rand(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.image.device, dtype=self.image.dtype)

    def noise(self, count: int) -> Tensor:
        """`count` images of standard Gaussian noise, within the mask."""
        return self.masked(self.randn(count, *self.image.shape))

    def masked(self, changes: Tensor) -> Tensor:
        """Zero outside the mask."""
        return changes if self.mask is None else changes * self.mask

    def confined(self, candidates: Tensor) -> Tensor:
        """The original outside the mask."""
        return candidates if self.mask is None else candidates.to(self.image).where(self.mask, self.image)

    def open_entries(self) -> Tensor:
        """The flat indices of the entries that may change."""
        if self.mask is None:
            return torch.arange(self.size, device=self.image.device)
        return self.mask.flatten().nonzero()[:, 0]

    def distance(self, candidate: Tensor) -> float:
        return float(lengths(candidate - self.image, self.norm))

    def valid(self, candidates: Tensor) -> Tensor:
        """Confined, clipped, and rounded where the result has to be 8-bit: fit to be returned as it is."""
        candidates = self.confined(candidates)
        return round_to_levels(candidates) if self.eight_bit else candidates.clamp(0, 1)


def option(
    default: T, text: str, *, least: float | None = None, above: float | None = None, most: float | None = None
) -> T:
    """An attack's setting, with the text that `robusteval attacks` prints and its allowed range."""
    return dataclasses.field(default=default, metadata={"text": text, "least": least, "above": above, "most": most})


@dataclass(frozen=True, kw_only=True)
class Attack(abc.ABC):  # Not a bare dataclass, whose subclasses a LightningCLI would not take by class_path.
    """A search for one image. Subclass it as a frozen dataclass and write `search`."""

    name: ClassVar[str] = ""
    citation: ClassVar[str] = ""
    revision: ClassVar[int] = 1
    """Raised when the same options give other results than in the last release. Each record holds it."""
    former_defaults: ClassVar[tuple[tuple[str, Any], ...]] = ()
    """Options whose default differed in a release, so that a folder with that value still resumes."""
    network_options: ClassVar[tuple[str, ...]] = ()
    """Options that hold networks of the attacker's own. The doors load them, and place them on the model's device."""
    norms: ClassVar[tuple[str, ...]] = ("l2",)
    goals: ClassVar[tuple[str, ...]] = ("untargeted", "targeted")
    anytime: ClassVar[bool] = False
    """It never looks at its budget, so a long run's curve gives the results of shorter ones."""
    sparse: ClassVar[bool] = False
    """It names its own result in `task.result`."""
    fixed_epsilon: ClassVar[bool] = False
    """It stops at its first success within ε, so its distance is not a smallest distance."""
    rounds_itself: ClassVar[bool] = False
    """Its result is already 8-bit where that is needed, so no queries are kept back for rounding."""
    needs_fine_steps: ClassVar[bool] = False
    """Rounded queries weaken it much, even with its steps enlarged, so that mode draws a warning."""
    shares_work: ClassVar[bool] = False
    """Its `search` hands any `Work` on to the engine. A subclass with a `search` of its own has to say so again."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        searcher = next(kind for kind in cls.__mro__ if "search" in vars(kind))
        if "shares_work" not in vars(cls):  # A user's `search` may run one of ours, and expect only stacks from it.
            cls.shares_work = vars(searcher).get("shares_work", searcher.__module__.startswith(f"{__package__}."))

    def __post_init__(self) -> None:
        try:
            hints = typing.get_type_hints(type(self))
        except NameError:  # A user's class, with annotations that only a type checker can resolve.
            hints = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            hint = hints.get(field.name, Any)
            wanted = _range_fault(value, field.metadata) if _has_type(value, hint) else _type_name(hint)
            if wanted:
                raise InputError(f"Option '{field.name}' of {self.label} is {value!r}; it must be {wanted}.")

    @property
    def label(self) -> str:
        """The registered name, or the class path of a user's attack."""
        return vars(type(self)).get("name") or f"{type(self).__module__}.{type(self).__qualname__}"

    @property
    def full_revision(self) -> int:
        """`revision`, and that of any attack that this one runs."""
        return self.revision

    def networks(self, shape: tuple[int, ...] | None) -> dict[str, Any]:
        """Those of `network_options` that images of this shape need. None stands for a shape that is not yet known."""
        return {name: getattr(self, name) for name in self.network_options if getattr(self, name) is not None}

    def supports(self, norm: str, goal: str) -> bool:
        return norm in self.norms and goal in self.goals

    @abc.abstractmethod
    def search(self, task: Task) -> Steps[None]:
        """Yield candidates until there is nothing left to try. The engine stops it at the budget."""
        raise NotImplementedError


def _has_type(value: object, hint: Any) -> bool:
    origin = typing.get_origin(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_has_type(value, member) for member in typing.get_args(hint))
    if origin is Literal:
        return value in typing.get_args(hint)
    if hint in (int, float):
        return isinstance(value, (int, hint)) and not isinstance(value, bool) and math.isfinite(value)
    kind = origin or hint
    return hint is Any or not isinstance(kind, type) or isinstance(value, kind)


def _type_name(hint: Any) -> str:
    origin = typing.get_origin(hint)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_type_name(member) for member in typing.get_args(hint))
    if origin is Literal:
        return " or ".join(map(repr, typing.get_args(hint)))
    plain = {int: "a whole number", float: "a number", bool: "true or false", str: "a name", type(None): "null"}
    return plain.get(hint) or f"of type {getattr(hint, '__name__', hint)}"


def _range_fault(value: object, limits: typing.Mapping[str, Any]) -> str:
    if not isinstance(value, (int, float)):
        return ""
    if limits.get("least") is not None and value < limits["least"]:
        return f"at least {limits['least']}"
    if limits.get("above") is not None and value <= limits["above"]:
        return f"above {limits['above']}"
    if limits.get("most") is not None and value > limits["most"]:
        return f"at most {limits['most']}"
    return ""
