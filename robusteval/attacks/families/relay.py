"""Several searches on one image, in turn. The best of their results is kept, with the name of its search."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.steps.asking import ask, longest_within, reach_within, round_example, until, within
from robusteval.core.pixels import ROUNDING_SLACK

ROUNDING_QUERIES = 12
WORTH_DENSITY = 0.97
"""In L2, a dense example replaces a sparse one only at this share of its distance, or if it gets within ε."""
RETRY = 0.97
"""Where rounding undid a query within ε, it is tried again once one is this much closer."""


class Relay:
    def __init__(self, task: Task, stop_early: bool) -> None:
        self._task, self._stop_early = task, stop_early
        self._epsilon = math.inf if task.epsilon is None else task.epsilon + ROUNDING_SLACK
        task.limit = self._epsilon if stop_early else math.inf
        self._kept: Tensor | None = None
        self._kept_dense: Tensor | None = None
        self._distance, self._kept_is_sparse = math.inf, False
        self._try_below = self._epsilon

    @property
    def _answered(self) -> bool:
        return self._kept is not None and self._distance <= self._epsilon

    def open_radius(self) -> float | None:
        """The largest L∞ radius that a result within ε can have, while there is no such result."""
        task = self._task
        if task.epsilon is None or self._answered:
            return None
        return reach_within(task, task.epsilon)

    def run(
        self,
        name: str,
        search: Callable[[Task], Steps[None]],
        queries: int,
        *,
        dense: bool = False,
        afresh: bool = False,
        to_epsilon: bool = False,
        dropped: Callable[[], Steps[bool]] | None = None,
    ) -> Steps[None]:
        """From the closest example so far, unless `afresh`. A `dense` search names no result, so its best is taken.

        With `to_epsilon`, it ends at its first example within ε.
        """
        task, before = self._task, self._task.best_distance
        if self._stop_early and self._answered:
            return
        if afresh or task.best is not None:
            task.start = None if afresh else task.best
        limit, task.result, task.dense = task.spent + queries, None, None
        rounding = min(ROUNDING_QUERIES, queries // 4) if dense and task.eight_bit else 0
        steps = search(task) if dropped is None else until(search(task), dropped)
        if self._stop_early or to_epsilon:
            steps = until(steps, functools.partial(self._settled, name))
        try:
            yield from within(task, limit - rounding, steps)
            if task.result is None and task.best is not None and task.best_distance < before:
                if not task.eight_bit or task.rounded_queries:
                    task.result = task.best
                elif not (self._stop_early and self._answered):
                    yield from within(task, limit, round_example(task, task.best))
        finally:  # Also when the engine stops it at the budget.
            self._offer(task.result, name, sparse=not dense)

    def try_normal(self, name: str) -> Steps[None]:
        """One query for the question of ε alone: all of ε along the last search's normal, however dense."""
        if self._task.normal is not None and self._task.epsilon is not None and not self._answered:
            yield from self._try_at_epsilon(self._task.normal, name)

    def _try_at_epsilon(self, delta: Tensor, name: str) -> Steps[None]:
        task = self._task
        if task.norm == "l0" or task.epsilon is None:
            candidate = task.valid(task.image + delta)
        else:
            candidate = yield from longest_within(task, delta, task.epsilon)
        if (yield from ask(candidate)):
            self._offer(candidate, name, sparse=False)

    def _settled(self, name: str) -> Steps[bool]:
        """An adversarial query within ε has yet to be turned into an image that is fit to be a result."""
        task = self._task
        if task.best is not None and task.best_distance <= self._try_below:
            self._try_below, own = RETRY * task.best_distance, task.result
            yield from self._try_at_epsilon(task.best - task.image, name)
            task.result = own
        return self._answered

    def _offer(self, example: Tensor | None, name: str, *, sparse: bool) -> None:
        task = self._task
        distance = math.inf if example is None else task.distance(example)
        share = WORTH_DENSITY if task.norm == "l2" and self._kept_is_sparse and not sparse else 1.0
        if example is not None and (distance < share * self._distance or distance <= self._epsilon < self._distance):
            self._kept_dense = task.dense if sparse else None
            self._kept, self._distance, self._kept_is_sparse, task.search = example, distance, sparse, name
        task.result, task.dense, task.search = self._kept, self._kept_dense, task.search or name
