"""Finding a first adversarial image."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.asking import ask
from robusteval.attacks.steps.noise import coarse_noise

POOL_TRIES = 20
DENSITY_STEPS = 109


def first_adversarial(task: Task, candidates: Iterable[Tensor]) -> Steps[Tensor | None]:
    for candidate in candidates:
        valid = task.valid(candidate)
        if (yield from ask(valid)):
            return valid
    return None


def warm_start(task: Task) -> Steps[Tensor | None]:
    """The task's earlier example, lengthened if the model has since learned to resist it."""
    if task.start is None:
        return None
    delta = task.start - task.image
    return (yield from first_adversarial(task, (task.image + scale * delta for scale in (1.0, 1.4, 2.0, 3.0))))


def find_start(task: Task, preferred: Iterable[Tensor] = ()) -> Steps[Tensor | None]:
    """Any adversarial image. Untargeted, it tries the method's `preferred` noise, then everything else."""
    start = yield from warm_start(task)
    return (yield from cold_start(task, preferred)) if start is None else start


def cold_start(task: Task, preferred: Iterable[Tensor] = ()) -> Steps[Tensor | None]:
    candidates = task.pool() if task.targeted else itertools.chain(preferred, _anything(task))
    return (yield from first_adversarial(task, candidates))


def uniform_noise(task: Task, count: int = 30) -> Iterator[Tensor]:
    return (task.rand(*task.image.shape) for _ in range(count))


def growing_noise(task: Task, step: float, count: int = 60) -> Iterator[Tensor]:
    return (task.image + step * size * task.noise(1)[0] for size in range(1, count + 1))


def salt_and_pepper(task: Task, densest: float) -> Iterator[Tensor]:
    for step in range(1, DENSITY_STEPS + 1):
        half, draw = densest * step / DENSITY_STEPS / 2, task.rand(*task.image.shape[1:])
        yield task.image.masked_fill(draw < half, 0.0).masked_fill_(draw > 1 - half, 1.0)


def _anything(task: Task) -> Iterator[Tensor]:
    """Strong noise often lands in one fixed class, so images of that class need other starts."""
    pool = task.pool()
    yield from itertools.islice(pool, POOL_TRIES)
    yield from (torch.ones_like(task.image), torch.zeros_like(task.image), 1 - task.image)
    while True:
        yield from itertools.islice(pool, 1)
        yield (task.rand(*task.image.shape) < task.random.random()).to(task.image.dtype)
        yield 0.5 + coarse_noise(task, 1, int(task.random.choice([1, 2, 4, 8, 16])))[0]
