"""Steps that several attacks share: ask, stop at a limit, bisect, estimate a normal, round to 8 bits."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.rows import valid
from robusteval.attacks.work import Work, batched, batched_promptly
from robusteval.core.pixels import LEVELS, lengths, round_to_levels, unit
from robusteval.core.sending import sent
from robusteval.errors import InputError

SCALE_BISECTIONS = 8

T = TypeVar("T")
Path = Callable[[float], Tensor]
WorkedPath = Callable[[float], Steps[Tensor]]


def ask(candidate: Tensor) -> Steps[bool]:
    """One query: is this image adversarial?"""
    return bool((yield candidate[None]).tolist()[0])


def within(task: Task, limit: int, steps: Steps[T]) -> Steps[T | None]:
    """Run `steps` until `task.spent` reaches `limit`, cutting its last stack short. None if it was stopped."""
    outer, task.budget = task.budget, min(limit, task.budget)
    try:
        request = next(steps)
        while True:
            while type(request) is Work:
                request = steps.send((yield request))
            if not isinstance(request, Tensor) or request.shape[1:] != task.image.shape:
                found = tuple(request.shape) if isinstance(request, Tensor) else type(request).__name__
                raise InputError(
                    f"The attack yielded {found}; it must yield a stack of shape (K, *{tuple(task.image.shape)}). "
                    "For one image, use `yield from ask(image)`."
                )
            room = task.budget - task.spent
            if room <= 0:
                return None
            if request.shape[0] > room:
                yield request[:room]
                return None
            request = steps.send((yield request))
    except StopIteration as finished:
        return finished.value
    finally:
        steps.close()
        task.budget = outer


def until(steps: Steps[None], done: Callable[[], Steps[bool]]) -> Steps[None]:
    """Run `steps`, and after each of its stacks `done`, which may make queries of its own."""
    with contextlib.closing(steps), contextlib.suppress(StopIteration):
        answer = yield (request := next(steps))
        while type(request) is Work or not (yield from done()):
            answer = yield (request := steps.send(answer))


def next_stack(source: Iterator[Any]) -> Steps[Tensor]:
    """The next tensor from a generator that may ask for work on the way."""
    request = next(source)
    while type(request) is Work:
        request = source.send((yield request))  # type: ignore[attr-defined]
    return request


def slices(task: Task, count: int) -> Iterator[int]:
    """The sizes in which `count` candidates are yielded."""
    for done in range(0, count, task.slice_rows):
        yield min(task.slice_rows, count - done)


def ray(origin: Tensor, direction: Tensor) -> Path:
    return lambda length: torch.add(origin, direction, alpha=length)


def worked_ray(task: Task, direction: Tensor) -> WorkedPath:
    """`ray` from the original, for many images at once."""
    return lambda length: _along(task, task.image, direction, float(length))


@batched_promptly
def _along(image: Tensor, direction: Tensor, length: Tensor) -> Tensor:
    return image.addcmul(direction, length.view(-1, 1, 1, 1))


def bisect(path: Path | WorkedPath, clean: float, adversarial: float, tolerance: float) -> Steps[float]:
    """Narrow a bracket on `path` to `tolerance` and return its adversarial end, which may be the lower one."""
    for _ in range(60):  # A float's bits: no tolerance can make the search endless.
        if abs(adversarial - clean) <= tolerance:
            break
        middle = (clean + adversarial) / 2
        point = path(middle)
        if (yield from ask(point if isinstance(point, Tensor) else (yield from point))):
            adversarial = middle
        else:
            clean = middle
    return adversarial


def to_boundary(task: Task, adversarial: Tensor, tolerance: float) -> Steps[Tensor]:
    """Move an adversarial image towards the original until it is within `tolerance` of the boundary."""
    path = path_along(task, adversarial - task.image)
    radius = yield from bisect(path, 0.0, task.distance(adversarial), task.tolerance(tolerance))
    return path(radius).clamp_(0, 1)


def path_along(task: Task, delta: Tensor) -> Path:
    """From a distance to an image on the way to `delta`: along a ray in L2, within a growing box in L∞."""
    if task.norm == "linf":
        return lambda radius: task.image + delta.clamp(-radius, radius)
    return ray(task.image, unit(delta))


def picked(stack: Tensor, hits: Tensor) -> Tensor:
    """The rows that were adversarial. Indexing by the answers would wait for the device."""
    return stack.index_select(0, sent(np.flatnonzero(hits.numpy()), stack.device))


def closer(task: Task, first: Tensor, second: Tensor | None) -> Tensor:
    """The second only if it is closer to the original. It is chosen on the device."""
    if second is None:
        return first
    distances = lengths(torch.stack([first, second]).sub_(task.image), task.norm)
    return first.where(distances[0] <= distances[1], second)


@batched
def length_of(deltas: Tensor, norm: str) -> list[float]:
    return lengths(deltas, norm).tolist()


def distance_of(task: Task, candidate: Tensor) -> Steps[float]:
    """`task.distance`, for which many images wait for the device only once."""
    return length_of(task, candidate - task.image, task.norm)


def weighted_sum(weights: Tensor, stack: Tensor) -> Tensor:
    return (weights.to(stack) @ stack.flatten(1)).view(stack.shape[1:])


def estimate_normal(
    task: Task, point: Tensor, count: int, draw: Callable[[int], Tensor], *, centred: bool = False
) -> Steps[Tensor]:
    """The boundary's unit normal at `point`, towards the adversarial side, from the signs of `count` probes."""
    signed, total, balance = torch.zeros_like(point), torch.zeros_like(point), 0.0
    seen = point.clamp(0, 1)
    for rows in slices(task, count):
        candidates = (point + draw(rows)).clamp_(0, 1)
        signs = (yield candidates).float() * 2 - 1
        probes = candidates - seen
        signed += weighted_sum(signs, probes)
        total += probes.sum(0)
        balance += float(signs.sum()) / count
    if centred and abs(balance) < 1 - 1e-6:
        signed -= balance * total
    return unit(signed)


def at_length(probes: Tensor, length: float) -> Tensor:
    """Rescale freshly drawn probes, in place, to an L2 length."""
    return probes.mul_(length / lengths(probes, "l2").clamp_min(1e-20).view(-1, 1, 1, 1))


def orthonormal(stack: Tensor) -> Tensor:
    """Gram and Schmidt, in order and in place."""
    flat = stack.flatten(1)
    for row in range(len(flat)):
        flat[row].addmv_(flat[:row].T, flat[:row].mv(flat[row]), alpha=-1)
        flat[row] /= flat[row].norm().clamp_min(1e-20)
    return flat.view_as(stack)


def name_smallest(
    task: Task, path: WorkedPath, clean: float, rising: Iterable[float], bisections: int, width: int = 1
) -> Steps[None]:
    """Go up `rising` until `path` is adversarial, then bisect. Each closer example is named as the result at once.

    `width` positions are tried in each step.
    """
    passing, rising = math.inf, iter(rising)

    def narrow(positions: list[float]) -> Steps[None]:
        nonlocal clean, passing
        candidates = []
        for position in positions[: max(1, task.remaining)]:
            candidates.append((yield from path(position)))
        hits = (yield torch.stack(candidates) if width > 1 else candidates[0][None]).tolist()
        for position, candidate, hit in zip(positions, candidates, hits, strict=False):
            if hit:
                passing, task.result = position, closer(task, candidate, task.result)
                return
            clean = position

    while passing == math.inf:
        if not (positions := list(itertools.islice(rising, width))):
            return
        yield from narrow(positions)
    for _ in range(bisections):
        yield from narrow([(clean * (width - at) + passing * (at + 1)) / (width + 1) for at in range(width)])


def round_example(task: Task, example: Tensor, *, in_few_steps: bool = False) -> Steps[None]:
    """Name an 8-bit adversarial image near `example` as the result. Untouched entries stay untouched.

    `in_few_steps` is for a step that only some images take: a service would stand idle while they bisect.
    """
    delta, scales = example - task.image, (1.0, 1.02, 1.06, 1.2, 1.6, 3.0, 10.0, 100.0)
    path = functools.partial(_rounded_along, task, task.image, delta)
    yield from name_smallest(task, path, 0.97, scales, *((3, 3) if in_few_steps else (10, 1)))


@batched
def _rounded_along(image: Tensor, delta: Tensor, scale: Tensor) -> Tensor:
    return round_to_levels(image.addcmul(delta, scale[..., None, None]))


def longest_within(task: Task, delta: Tensor, allowed: float) -> Steps[Tensor]:
    """A valid image along `delta`, as near to `allowed` as clipping and rounding let it be, and no farther."""
    return longest(task, delta, reach_within(task, allowed), task.image, task.mask, task.norm, task.eight_bit)


def reach_within(task: Task, allowed: float) -> float:
    """An 8-bit image's L∞ distance is a whole number of levels."""
    return math.floor(allowed * LEVELS + 1e-3) / LEVELS if task.eight_bit and task.norm == "linf" else float(allowed)


@batched
def longest(delta: Tensor, reach: Tensor, image: Tensor, mask: Tensor | None, norm: str, eight_bit: bool) -> Tensor:
    def at(direction: Tensor, scale: Tensor) -> Tensor:
        return valid(image.addcmul(direction, scale.view(-1, 1, 1, 1)), image, mask, eight_bit)

    if norm == "linf":
        return at(delta.sign(), reach)
    scale = (reach := reach[:, 0]) / lengths(delta, "l2").clamp_min_(1e-20)
    low, high = 0.5 * scale, 2 * scale
    for _ in range(SCALE_BISECTIONS):  # On the device, so that nothing waits for it.
        middle = low.lerp(high, 0.5)
        fits = lengths(at(delta, middle).sub_(image), "l2") <= reach
        low, high = middle.where(fits, low), high.where(fits, middle)
    return at(delta, low)
