"""How an attack asks for arithmetic, so that the engine can do it for many images in one call."""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from robusteval.core.sending import sent

if TYPE_CHECKING:
    from robusteval.attacks.base import Task

T = TypeVar("T")
_SHARED = frozenset({bool, int, str, type(None), torch.Size})
"""The commonest types of a shared argument, which are quicker to look up than to rule out."""
Working = Generator["Work", Any, Any]


class Own:
    """An argument that stays on the host and differs by image. The function gets a list of the values."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value


class State:
    """One image's part of a `NamedTuple` of tensors that a batched function returned, to be passed to another.

    The tensors stay whole, so that costs nothing while the same images stay together. The first field is a tensor,
    and any that is none is shared.
    """

    __slots__ = ("at", "kind", "whole")

    def __init__(self, whole: Any, at: int, kind: Hashable) -> None:
        self.whole, self.at, self.kind = whole, at, kind


class Batched:
    """A pure function of a batch, which one image's generator calls as `yield from function(task, *arguments)`.

    The function gets no task. It gets tensors and NumPy arrays stacked on the device, floats as a (B, 1) column, and a
    list for `Own` values. Any other argument is shared: it must be hashable, and only equal ones meet in a batch.
    It returns a tensor or a list with one row for each image, a `NamedTuple` (see `State`), or a tuple of those.
    It changes no argument and draws no random number, and a row of its result depends on no other row.
    """

    def __init__(
        self, function: Callable[..., Any], values: Callable[..., int] | None = None, *, waits: bool = True
    ) -> None:
        self.function, self.values, self.waits = function, values, waits
        functools.update_wrapper(self, function)

    def __call__(self, task: Task, *arguments: Any) -> Working:
        if task.shares_work and (result := (yield Work(self, task, arguments))) is not None:
            return result
        return self.alone(task, *arguments)

    def alone(self, task: Task, *arguments: Any) -> Any:
        """At once, for one image."""
        result = self.function(*_of_one(task.image.device, arguments))
        return tuple(map(_only_row, result)) if type(result) is tuple else _only_row(result)

    def together(self, device: torch.device, calls: Sequence[tuple[Any, ...]]) -> Sequence[Any]:
        result = self.function(*_gathered(device, calls))
        if type(result) is tuple:
            return list(zip(*[_rows(part, len(calls)) for part in result], strict=True))
        return _rows(result, len(calls))


def batched(function: Callable[..., Any]) -> Batched:
    return Batched(function)


def batched_holding(values: Callable[..., int]) -> Callable[[Callable[..., Any]], Batched]:
    """For a function that holds more than its largest argument: `values(task, *arguments)` numbers for one image."""
    return functools.partial(Batched, values=values)


def batched_promptly(function: Callable[..., Any]) -> Batched:
    """For a search whose images never keep in step. It is done before the next forward pass, for whoever has asked."""
    return Batched(function, waits=False)


def at_once(steps: Generator[Any, Any, T]) -> T:
    """Run steps that ask for nothing but work, for their one image."""
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        return finished.value


class Work:
    """One image's call. Those of one `kind` can be done together."""

    __slots__ = ("arguments", "function", "kind", "task")

    def __init__(self, function: Batched, task: Task, arguments: tuple[Any, ...]) -> None:
        self.function, self.task, self.arguments = function, task, arguments
        self.kind: Hashable = (function, *map(_kind, arguments))

    @property
    def values(self) -> int:
        if declared := self.function.values:
            return declared(self.task, *self.arguments)
        return max([self.task.size, *(part.numel() for part in self.arguments if isinstance(part, Tensor))])


def _kind(argument: Any) -> Hashable:
    if (kind := type(argument)) in _SHARED:
        return argument
    if kind is State:
        return argument.kind
    if kind is Own or isinstance(argument, float):
        return (kind is Own,)
    return (argument.shape, argument.dtype) if isinstance(argument, (Tensor, np.ndarray)) else argument


def _gathered(device: torch.device, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    arguments, numbers = list(calls[0]), {}
    for at, column in enumerate(zip(*calls, strict=True)):
        if (kind := type(first := column[0])) in _SHARED:
            continue
        if kind is State:
            arguments[at] = _joined(column)
        elif kind is Own:
            arguments[at] = [own.value for own in column]
        elif isinstance(first, float):
            numbers[at] = column
        elif isinstance(first, Tensor):
            arguments[at] = _stacked(column)
        elif isinstance(first, np.ndarray):
            arguments[at] = sent(np.array(column), device)
    if numbers:  # In one transfer.
        columns = sent(np.array(list(numbers.values()), np.float32)[..., None], device)
        for at, values in zip(numbers, columns.unbind(), strict=True):
            arguments[at] = values
    return arguments


def _of_one(device: torch.device, arguments: tuple[Any, ...]) -> list[Any]:
    """`_gathered` for one call, with less to do: an image that is alone makes several in every round."""
    numbers = [[[argument]] for argument in arguments if isinstance(argument, float)]
    columns = iter(sent(np.array(numbers, np.float32), device).unbind() if numbers else ())
    gathered = list(arguments)
    for at, argument in enumerate(arguments):
        if (kind := type(argument)) in _SHARED:
            continue
        if kind is State:
            gathered[at] = argument.whole if argument.whole[0].shape[0] == 1 else _joined([argument])
        elif kind is Own:
            gathered[at] = [argument.value]
        elif isinstance(argument, float):
            gathered[at] = next(columns)
        elif isinstance(argument, Tensor):
            gathered[at] = argument[None]
        elif isinstance(argument, np.ndarray):
            gathered[at] = sent(argument[None], device)
    return gathered


def _only_row(result: Any) -> Any:
    if isinstance(result, tuple):
        return _rows(result, 1)[0]
    return None if result is None else result[0]


def _stacked(rows: Sequence[Tensor]) -> Tensor:
    """Rows that one call returned side by side are not copied."""
    whole, first = getattr(rows[0], "_row_of", (None, 0))
    if whole is None:
        return torch.stack(list(rows)) if len(rows) > 1 else rows[0][None]
    for at, row in enumerate(rows[1:], first + 1):
        if (place := getattr(row, "_row_of", None)) is None or place[0] is not whole or place[1] != at:
            return torch.stack(list(rows))
    return _cut(whole, first, first + len(rows))


def _joined(states: Sequence[State]) -> Any:
    runs: list[list[Any]] = []
    for state in states:
        if runs and runs[-1][0] is state.whole and runs[-1][2] == state.at:
            runs[-1][2] += 1
        else:
            runs.append([state.whole, state.at, state.at + 1])
    fields = list(first := states[0].whole)
    if len(runs) == 1 and len(states) == fields[0].shape[0]:
        return first
    for at, field in enumerate(first):
        if isinstance(field, Tensor):
            pieces = [_cut(whole[at], start, end) for whole, start, end in runs]
            fields[at] = torch.cat(pieces) if len(pieces) > 1 else pieces[0]
    return first._make(fields)


def _cut(whole: Tensor, start: int, end: int) -> Tensor:
    return whole if end - start == whole.shape[0] else whole[start:end]


def _rows(result: Any, count: int) -> Sequence[Any]:
    if isinstance(result, tuple):
        parts = ((field.shape[1:], field.dtype) if isinstance(field, Tensor) else field for field in result)
        kind = frozenset(enumerate(parts))  # Unlike a tuple, it keeps its hash.
        return [State(result, at, kind) for at in range(count)]
    if not isinstance(result, Tensor):
        return [None] * count if result is None else result
    rows = result.unbind()
    for at, row in enumerate(rows):
        row._row_of = result, at  # type: ignore[attr-defined]
    return rows
