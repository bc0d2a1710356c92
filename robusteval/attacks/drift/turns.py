"""Where guided drift takes its probes from: a guide's fine gradients, its coarse ones, or none."""

from __future__ import annotations

import functools
import math

from robusteval.attacks.base import Task
from robusteval.attacks.drift.atoms import Atoms
from robusteval.attacks.drift.belief import Belief
from robusteval.attacks.drift.pace import Pace
from robusteval.attacks.drift.search import default_probes
from robusteval.attacks.drift.walker import Believe, Walker
from robusteval.attacks.guidance.payoffs import Payoffs

GUIDED_PACE = Pace(0.5, last_probe_length=0.6, sparse_from=0.0, first_gain=0.05, least_gain=0.03, most_gain=0.15)
"""A guided probe moves the boundary by about 4 % of the radius, so the radius must be steered as finely."""
TURN_SHARE, LEAST_TURN = 1 / 10, 60
"""Of the budget, and in queries. Over fewer, the radius's noise hides its fall."""
BLIND_HOPE = 0.015
ENTRIES_PER_GUIDED_QUERY = 6
"""Past one query for this many entries, blind probes cover the whole image, and they cost far less time."""
HANDOVER_WEIGHT = 0.6


class Turns:
    """The source of probes under which the radius has lately fallen fastest goes on. None stands for blind probes."""

    def __init__(self, task: Task, walker: Walker, pace: Pace, guided: dict[Believe, float], probes: int) -> None:
        """`guided` has each source's hope. The walker has begun with the first."""
        self._task, self._walker, self._pace, self._guided_probes = task, walker, pace, probes
        self._payoffs: Payoffs[Believe | None] = Payoffs(dict([*guided.items(), (None, BLIND_HOPE)]))
        self._source: Believe | None = next(iter(guided))
        self._began = task.spent, walker.radius

    def __call__(self) -> int:
        """Before each set. Returns the probes for a round."""
        task, (since, radius), source = self._task, self._began, self._source
        if task.spent - since >= max(LEAST_TURN, TURN_SHARE * task.budget):
            self._payoffs.record(source, math.log(radius / self._walker.radius))
            source, self._began = self._payoffs.best(), (task.spent, self._walker.radius)
        if task.spent >= task.size / ENTRIES_PER_GUIDED_QUERY:
            source = None
        if source is not self._source:
            self._source = source
            if source is not None:
                self._walker.switch(self._pace, source, 1.0)
            else:
                blind = functools.partial(Belief, task, Atoms(task), learn_prior=True, orthogonal=True)
                self._walker.switch(Pace(1.0, sparse_from=self._pace.sparse_from), blind, HANDOVER_WEIGHT)
        return default_probes(task) if source is None else self._guided_probes
