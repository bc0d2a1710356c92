"""What sparse drift knows about the boundary's normal, and which probes would teach it the most."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from robusteval.attacks.base import Task
from robusteval.attacks.drift.atoms import Atoms
from robusteval.attacks.steps.noise import dct_basis
from robusteval.core.sending import sent

PRIOR_DOUBT = 8.0
"""A learned map leaves 1 only as it gathers this many well-known atoms. With less, it chases its own noise."""
LEAST_PRIOR = 0.12
REFIT_GROWTH = 1.3
"""The prior is fitted again once the evidence has grown by this factor."""
LUCK = 0.8
"""Answers compare only atoms of one set. Chance in their choice mixes the kinds, so that the prior can be learned."""
LEAST_KNOWN = 0.1
"""Clipping leaks a little into atoms that were never asked about. Below this share, that is no evidence."""
MOST_REGAIN = 1.3
"""A new prior scales an atom's mean up by at most this, or leaks would grow with every fit."""
_NORMAL = NormalDist()


Answers = NDArray[np.bool_]


def centred(hits: Answers, rate: float, like: Tensor) -> Tensor:
    """Weights for a round's candidates. They sum to zero, so the centre drops out."""
    return sent(np.subtract(hits, rate, dtype=np.float32), like.device)


class Belief:
    """A Kalman filter with one variance for each atom. The unknown normal is taken to have length about 1.

    For each set of probes, call `probes`, then `learn` after every round, then `settle`.
    """

    def __init__(self, task: Task, atoms: Atoms, start: Tensor, *, learn_prior: bool, orthogonal: bool) -> None:
        self._task, self._atoms, self._learn_prior, self._orthogonal = task, atoms, learn_prior, orthogonal
        self._start = start.clone()
        self.mean = self._start.clone()
        """A flat image. It is dense, so that an entry that the perturbation drops can come back."""
        self._prior = self._variance = atoms.first_prior
        self._by_band = start.new_ones(())
        self._sets = self._refit_at = 0

    def probes(self, rounds: int, size: int, centre: object = None) -> Iterator[Tensor]:
        """For each round, a row of zeros for the centre and then `size` flat probes: mixes of the least known atoms."""
        variance, count = self._variance.view(-1), rounds * size
        asked = min(count, len(variance))
        luck = self._task.rand(len(variance) + count)
        self._asked = variance.addcmul(variance, luck[count:], value=LUCK).topk(asked, sorted=False).indices
        # With fewer atoms than probes, each answer is only a part of one measurement.
        self._spread = variance.index_select(0, self._asked).mean().sqrt_().mul_(asked / count)
        self._count, self._information = count, 0.0
        members = self._asked if asked == count else self._asked.repeat(count)[:count]
        flips = torch.where(luck[:count] < 0.5, 1.0, -1.0).view(size, rounds)
        if self._orthogonal:
            # Mixing across the rounds and then within each is orthogonal too, so nothing is asked twice.
            across_rounds = dct_basis(rounds, rounds, variance.device)[:, None] * flips
            for groups in self._atoms.sums(members.view(size, rounds), across_rounds):
                yield _within_round(size, variance.device) @ groups
        else:
            for groups in self._atoms.sums(members.expand(size, -1), self._task.randn(rounds, size, count)):
                yield F.pad(groups, (0, 0, 1, 0))

    def learn(self, asked: Tensor, hits: Answers, rate: float, length: Tensor) -> None:
        """`asked` are flat images around one centre, typically `length` away. A hit `rate` off a half says less."""
        if not 0 < rate < 1:
            return
        density = _NORMAL.pdf(_NORMAL.inv_cdf(rate))
        slope = density / (rate * (1 - rate))
        self._information += slope * density * len(hits) / self._count
        self.mean.addmv_(asked.T, centred(hits, rate, asked).mul_(self._spread / length), alpha=slope)

    def settle(self, kept: float, start_kept: float = 1.0) -> None:
        """Book the set. Only the share `kept` of all knowledge lasts, as the normal turns while the search moves."""
        flat = self._variance.view(-1)
        left = flat.index_select(0, self._asked) * (1 - self._information)
        variance = flat.scatter(0, self._asked, left).view_as(self._variance)
        self._sets += 1
        if self._learn_prior and self._sets >= self._refit_at:
            self._refit_at = int(REFIT_GROWTH * (self._sets + 1))
            measured, known = self._atoms.analyse(self.mean - self._start), 1 - variance / self._prior
            self._prior = self._fitted_prior(measured, variance, known)
            # The same evidence, weighed against the new prior.
            factor = known.add_(variance / self._prior).reciprocal_()
            variance *= factor
            self.mean += self._atoms.synthesise(measured.mul_(factor.clamp_max_(MOST_REGAIN).sub_(1)))
        self._variance = variance.lerp_(self._prior, 1 - kept)
        self.mean *= math.sqrt(kept)
        self._start *= math.sqrt(kept)
        self.mean.sub_(self._start, alpha=1 - start_kept)
        self._start *= start_kept

    def doubt(self) -> Tensor:
        """An entry's typical error, if the mean were scaled to length 1."""
        return (self._variance.mean() / self.mean.square().sum().clamp_min(1e-20)).sqrt()

    def _fitted_prior(self, measured: Tensor, variance: Tensor, known: Tensor) -> Tensor:
        """No fixed prior suits all models. This one is a product of two learned maps: place, and frequency."""
        atoms = self._atoms
        # Each atom's own estimate of its energy, times the weight that it deserves; and that weight.
        energy, weight = (measured.square() - known * variance).div_(atoms.first_prior), known.square()
        energy *= known > LEAST_KNOWN
        by_place = _ratio(atoms.pooled_by_place(torch.stack([energy / self._by_band, weight])))
        self._by_band = _ratio(atoms.pooled_by_band(torch.stack([energy / by_place, weight])))
        return atoms.first_prior * by_place * self._by_band


@functools.lru_cache(maxsize=64)
def _within_round(size: int, device: torch.device) -> Tensor:
    return F.pad(dct_basis(size, size, device), (0, 0, 1, 0))


def _ratio(sums: Tensor) -> Tensor:
    energy, weight = sums.add_(PRIOR_DOUBT)
    return (energy / weight).clamp_min_(LEAST_PRIOR)
