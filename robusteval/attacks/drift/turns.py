"""When guided drift probes with its guide, and when blindly."""

from __future__ import annotations

import functools
import math

from robusteval.attacks.base import Task
from robusteval.attacks.drift.atoms import Atoms
from robusteval.attacks.drift.belief import Belief
from robusteval.attacks.drift.pace import Pace
from robusteval.attacks.drift.search import default_probes
from robusteval.attacks.drift.walker import Believe, Walker

GUIDED_PACE = Pace(0.5, last_probe_length=0.6, sparse_from=0.0, first_gain=0.05, least_gain=0.03, most_gain=0.15)
"""A guided probe moves the boundary by about 4 % of the radius, so the radius must be steered as finely."""
TURN_SHARE, LEAST_TURN = 1 / 8, 90
"""Of the budget, and in queries. Over fewer, the radius's noise hides its fall."""
LEAST_FALL = 0.01
ENTRIES_PER_GUIDED_QUERY = 6
"""Past one query for this many entries, blind probes cover the whole image, and they cost far less time."""
HANDOVER_WEIGHT = 0.6


class Turns:
    """Each source of probes goes on while the radius falls, and otherwise gives way to the other."""

    def __init__(self, task: Task, walker: Walker, pace: Pace, guided: Believe, probes: int) -> None:
        self._task, self._walker, self._pace, self._guided, self._guided_probes = task, walker, pace, guided, probes
        self._is_guided, self._began = True, (task.spent, walker.radius)

    def __call__(self) -> int:
        """Before each set. Returns the probes for a round."""
        task, (since, radius) = self._task, self._began
        guided = self._is_guided
        if task.spent - since >= max(LEAST_TURN, TURN_SHARE * task.budget):
            guided ^= math.log(radius / self._walker.radius) < LEAST_FALL
            self._began = task.spent, self._walker.radius
        guided &= task.spent < task.size / ENTRIES_PER_GUIDED_QUERY
        if guided != self._is_guided:
            self._is_guided = guided
            if guided:
                self._walker.switch(self._pace, self._guided, 1.0)
            else:
                blind = functools.partial(Belief, task, Atoms(task), learn_prior=True, orthogonal=True)
                self._walker.switch(Pace(1.0, sparse_from=self._pace.sparse_from), blind, HANDOVER_WEIGHT)
        return self._guided_probes if guided else default_probes(task)
