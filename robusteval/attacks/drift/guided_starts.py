"""Starts that are made on the guides alone, so that the model is asked only whether they work."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.starts import closest_start, contest
from robusteval.attacks.guidance.aims import Aims
from robusteval.attacks.guidance.leads import Lead
from robusteval.attacks.guidance.payoffs import Payoffs
from robusteval.attacks.guidance.styles import ADAPTED, SHARP
from robusteval.attacks.guidance.transfer import Form, shaped, stepped
from robusteval.attacks.guidance.views import random_window
from robusteval.attacks.steps.asking import ask, closer, to_boundary
from robusteval.attacks.steps.starts import find_start, warm_start
from robusteval.core.pixels import LEVELS, unit

CLOSE_ENTRY = 0.005
"""With about this change to an entry, a model is fooled by its parent's gradients and hardly by any other's."""
CLOSE_RUNGS = ((SHARP, 1), (ADAPTED, 1), (SHARP, 2))
RUNGS = 0.012, 0.13, 1.7
"""For the other leads: the first change, the last, and the growth. Most models are fooled long before the end."""
TARGETED_CLOSE_ENTRY, TARGETED_RUNGS = 0.012, (0.05, 0.3, 1.04)
"""The way to a target takes hundreds of steps, so there the radius grows slowly."""
AIM, ACCEPT = 0.8, 0.9
"""A turn is made at the first share of the best radius, and kept if it works at the second."""
FIRST_STRIDE, LAST_STRIDE = 0.6, 0.2
STEPS, CLOSE_STEPS = 7, 4
LEAST_BOLDNESS, FADING = 0.3, 0.8
"""Each of a lead's turns has shorter strides than its last."""
LEAST_CROP, TARGETED_LEAST_CROP = 0.92, 0.78
AKIN_HOPE, OTHER_HOPE, LEAST_HOPE = 0.12, 0.045, 0.025
"""For a lead that is yet to be tried, by whether it is like the first winner. Below the last, drift pays better."""
BUDGET_SHARE, LEAST_QUERIES, MOST_QUERIES = 0.1, 40, 120
AFTER_OPENING = 0.6
"""This share of the steps is left for the winner, however many the other leads took."""
LEAST_TO_SCOUT = 100
"""With so many queries, the leads are tried even though an earlier example is closer, to see whose probes to use."""
BLIND_TRIES, QUERIES_PER_BLIND_TRY = 24, 10
"""On a model of another kind, the right ripple can be several times closer than any transfer, but few are right."""


class GuidedStart:
    def __init__(self, task: Task, leads: list[Lead], aims: Aims, form: Form) -> None:
        self._task, self._leads, self._aims, self._form = task, leads, aims, form
        self._direction, self._radius = unit(task.noise(1)[0]), math.inf
        self._closest: Tensor | None = None
        self._directions: dict[Lead, Tensor] = {}
        self._turns: Counter[Lead] = Counter()
        scale = 2 if task.targeted else 1
        queries = max(min(LEAST_QUERIES, int(0.85 * task.remaining / scale)), int(BUDGET_SHARE * task.remaining))
        self._limit = task.spent + scale * min(queries, MOST_QUERIES)
        self._steps = scale * _steps_for(task.remaining)
        self.lead: Lead | None = None
        """The one that has done best. None if a blind start has beaten them all."""
        self.is_sparse = False
        """A lead made the start, so it has no more entries than the result may have."""

    def search(self) -> Steps[Tensor | None]:
        """An adversarial perturbation near the boundary. The leads, pool images and ripples compete for it."""
        task = self._task
        known = yield from find_start(task) if task.targeted else warm_start(task)
        self._aims.example = known if task.targeted else None
        if known is not None and (task.targeted or task.remaining < LEAST_TO_SCOUT):
            self._adopt(known - task.image)
        reserved = 0 if task.targeted else AFTER_OPENING * self._steps
        yield from self._open()
        self._steps = max(self._steps, reserved)
        if known is not None and task.distance(known) < self._radius:
            scout, task.result = self.lead, None
            self._adopt(known - task.image)
            self.lead, task.guide = scout, str(scout or "")
        is_blind = self._closest is None and not task.targeted
        if is_blind and (blind := (yield from closest_start(task, with_ripples=True, with_breeding=False))) is not None:
            self._adopt(blind)
        if self._closest is None:
            return None
        if task.targeted and self.lead is None:
            example = task.image + self._closest
            self._adopt((yield from to_boundary(task, example, 0.03 * self._radius)) - task.image)
        yield from self._improve()
        if not (task.targeted or is_blind or (self.lead and self.lead.style.is_close)):
            yield from self._contest()
        if not self.is_sparse or task.norm != "l2":
            return self._closest
        return self._direction * self._closest.norm()  # It knows which entries come next.

    def _open(self) -> Steps[None]:
        """Until a lead fools the model."""
        direction = self._direction
        for lead, radius in self._ladder():
            if radius >= self._radius:
                return
            if not lead.style.is_close and direction is not self._direction:
                self._directions[lead] = direction  # These carry one perturbation on between them.
            if (turned := (yield from self._turned(lead, radius))) is None:
                continue
            direction = direction if lead.style.is_close else turned
            # Without a head, a guide says along which line the features move most, but not which way is the boundary.
            is_signed = self._task.targeted or self._aims.known_margin(lead.guides[0], lead.style)
            for signed in [turned] if is_signed else [turned, -turned]:
                if (yield from self._tried(lead, signed, radius)):
                    self._directions[lead] = signed
                    return (yield from self._shrink(lead, 0.6))

    def _ladder(self) -> Iterator[tuple[Lead, float]]:
        task = self._task
        size = math.sqrt(task.size) if task.norm == "l2" else 2
        close = size * (TARGETED_CLOSE_ENTRY if task.targeted else CLOSE_ENTRY)
        for style, times in CLOSE_RUNGS:
            yield from ((lead, times * close) for lead in self._leads if lead.style is style)
        entry, last, growth = TARGETED_RUNGS if task.targeted else RUNGS
        distant = [lead for lead in self._leads if not lead.style.is_close]
        for number, lead in enumerate(itertools.cycle(distant)):
            is_spent = task.targeted and (task.spent >= self._limit or self._steps <= 0)
            if entry > last or (number and is_spent):
                return
            yield lead, size * entry
            entry *= growth ** (3 / len(distant))

    def _improve(self) -> Steps[None]:
        task, first = self._task, self.lead
        payoffs = Payoffs(
            {
                lead: (AKIN_HOPE if (lead.is_akin_to(first) if first else not lead.style.is_close) else OTHER_HOPE)
                * (2 if lead == first else 0.5 ** self._turns[lead])
                for lead in self._leads
            }
        )
        while task.spent < self._limit and self._steps > 0 and payoffs.hope >= LEAST_HOPE:
            lead, before = payoffs.best(), self._radius
            direction = yield from self._turned(lead, AIM * before)
            if direction is not None and (yield from self._tried(lead, direction, ACCEPT * before)):
                yield from self._shrink(lead, 0.85)
            payoffs.record(lead, math.log(before / self._radius))

    def _contest(self) -> Steps[None]:
        task = self._task
        if task.remaining >= 3 * QUERIES_PER_BLIND_TRY:
            tries = min(BLIND_TRIES, task.remaining // QUERIES_PER_BLIND_TRY)
            if (blind := (yield from contest(task, True, task.spent + tries, self._radius, 2 * tries))) is not None:
                self._adopt(blind)

    def _adopt(self, delta: Tensor) -> None:
        self._closest, self._direction, self._radius = delta, unit(delta), self._task.distance(self._task.image + delta)
        self.lead, self._task.guide, self.is_sparse = None, "", False

    def _shrink(self, lead: Lead, factor: float) -> Steps[None]:
        """Ever bolder steps inward, then bisection to within about a sixth."""
        while self._radius > 0.1 / LEVELS and (yield from self._tried(lead, self._direction, factor * self._radius)):
            factor = max(0.4, factor**1.6)
        while factor < 0.8:
            factor = math.sqrt(factor)
            yield from self._tried(lead, self._direction, factor * self._radius)

    def _turned(self, lead: Lead, radius: float) -> Steps[Tensor | None]:
        """Some steps on the lead's guides: on from its own last direction, or at first from the best one."""
        task, style, turns = self._task, lead.style, self._turns[lead]
        aims = []
        for guide in lead.guides:
            if (aim := (yield from self._aims.of(guide, style))) is None:
                return None
            aims.append((guide.reader(style), aim))
        direction = self._directions.get(lead, self._direction)
        velocity, boldness = torch.zeros_like(direction), max(LEAST_BOLDNESS, FADING**turns)
        steps = CLOSE_STEPS + (not turns) if style.is_close else STEPS
        self._steps -= steps
        self._turns[lead] += 1
        least_crop = TARGETED_LEAST_CROP if task.targeted else LEAST_CROP
        for step, (reader, aim) in zip(range(steps), itertools.cycle(aims)):
            stride = boldness * (FIRST_STRIDE + (LAST_STRIDE - FIRST_STRIDE) * step / (steps - 1))
            window = None if style.is_close else random_window(task.random, least_crop)
            state = task.image, task.mask, direction, velocity, radius, stride, window
            direction, velocity = yield from stepped(task, reader, style, self._form, *state, aim.gain, *aim.parts)
        self._directions[lead] = direction
        return direction

    def _tried(self, lead: Lead, direction: Tensor, radius: float) -> Steps[bool]:
        task = self._task
        image = yield from shaped(task, self._form, task.image, task.mask, direction, radius)
        if adversarial := (yield from ask(image)):
            self._direction, self._radius, self._closest = direction, radius, image - task.image
            self.lead, task.guide, task.result = lead, str(lead), closer(task, image, task.result)
            self.is_sparse = True
        return adversarial


def _steps_for(queries: int) -> float:
    """A step on a guide takes about as long as three queries of it, so their number is bounded too."""
    return min(0.43 * queries, 45 + queries / 8, 170)
