"""The Pointwise attack: restore one entry after another, as long as the image stays adversarial."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.steps.asking import ask, bisect
from robusteval.attacks.steps.starts import find_start, salt_and_pepper


@dataclass(frozen=True, kw_only=True)
class Pointwise(Attack):
    """Greedy, and one query for each changed entry, so it suits small images."""

    name = "pointwise"
    citation = "Schott, Rauber, Bethge and Brendel, 2019, arXiv 1805.09190"
    norms = ("l0",)
    anytime = True
    sparse = True
    rounds_itself = True

    tolerance: float = option(
        1e-3, "Where the bisection of a remaining entry stops, as a share of its change.", above=0
    )

    def search(self, task: Task) -> Steps[None]:
        if (example := (yield from find_start(task, salt_and_pepper(task, 1.0)))) is None:
            return
        task.result, restored = example, True
        while restored:
            restored = False
            for entry in _changed(task, example):
                if (yield from ask(candidate := _with_share(task, example, entry, 0.0))):
                    task.result, example, restored = candidate, candidate, True
        for entry in _changed(task, example):
            path = functools.partial(_with_share, task, example, entry)
            task.result = example = path((yield from bisect(path, 0.0, 1.0, self.tolerance)))


def _changed(task: Task, example: Tensor) -> list[int]:
    """In random order."""
    return task.random.permutation((example != task.image).flatten().cpu().numpy().nonzero()[0]).tolist()


def _with_share(task: Task, example: Tensor, entry: int, share: float) -> Tensor:
    """The example, with only this share of one entry's change."""
    flat = example.flatten().clone()
    flat[entry] = task.image.flatten()[entry].lerp(flat[entry], share)
    return task.valid(flat.view_as(example))
