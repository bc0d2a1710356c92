"""What sparse drift knows about the boundary's normal, and which probes would teach it the most."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.linalg import vector_norm

from robusteval.attacks.base import Task
from robusteval.attacks.drift_atoms import Atoms
from robusteval.attacks.noise import dct_basis

PRIOR_DOUBT = 8.0
"""A learned map leaves 1 only as it gathers this many well-known atoms. With less, it chases its own noise."""
LEAST_PRIOR = 0.12
_NORMAL = NormalDist()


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

    def probes(self, count: int) -> Tensor:
        """Flat probes: mixes of the atoms that are least known. Orthogonal mixes never ask the same thing twice."""
        variance = self._variance.flatten()
        luck, flips = self._task.rand(2, len(variance))
        asked = min(count, len(variance))
        self._asked = luck.add_(5).mul_(variance).topk(asked, sorted=False).indices
        # With fewer atoms than probes, each answer is only a part of one measurement.
        self._spread = math.sqrt(variance.take(self._asked).mean()) * asked / count
        self._count, self._information = count, 0.0
        if self._orthogonal:
            mixes = dct_basis(count, asked, variance.device).T * flips[:asked].sub_(0.5).sign_()
        else:
            mixes = self._task.randn(count, asked)
        coefficients = variance.new_zeros(count, len(variance)).scatter_(1, self._asked.expand(count, -1), mixes)
        return self._atoms.synthesise(coefficients.view(count, *self._variance.shape))

    def learn(self, probes: Tensor, hits: NDArray[np.bool_]) -> None:
        """`probes` are as the model saw them. A hit rate away from a half says less about each."""
        rate = np.count_nonzero(hits) / len(hits)
        if not 0 < rate < 1:
            return
        density = _NORMAL.pdf(_NORMAL.inv_cdf(rate))
        slope = density / (rate * (1 - rate))
        self._information += slope * density * len(hits) / self._count
        turn = torch.from_numpy(hits - rate).to(probes) @ probes
        length = vector_norm(probes).clamp_min_(1e-20)
        self.mean.addcdiv_(turn, length, value=slope * self._spread * math.sqrt(len(hits)))

    def settle(self, kept: float) -> None:
        """Book the set. Only the share `kept` of all knowledge lasts, as the normal turns while the search moves."""
        variance = self._variance.put(self._asked, self._variance.take(self._asked) * (1 - self._information))
        if self._learn_prior:
            measured, known = self._atoms.analyse(self.mean - self._start), 1 - variance / self._prior
            self._prior = self._fitted_prior(measured, variance, known)
            # The same evidence, weighed against the new prior.
            factor = known.add_(variance / self._prior).reciprocal_()
            variance *= factor
            self.mean += self._atoms.synthesise(measured.mul_(factor.sub_(1)))
        self._variance = variance.lerp_(self._prior, 1 - kept)
        self.mean *= math.sqrt(kept)
        self._start *= math.sqrt(kept)

    def _fitted_prior(self, measured: Tensor, variance: Tensor, known: Tensor) -> Tensor:
        """No fixed prior suits all models. This one is a product of two learned maps: place, and frequency."""
        atoms = self._atoms
        # Each atom's own estimate of its energy, times the weight that it deserves; and that weight.
        energy, weight = (measured.square() - known * variance).div_(atoms.first_prior), known.square()
        by_place = _ratio(atoms.pooled_by_place(torch.stack([energy / self._by_band, weight])))
        self._by_band = _ratio(atoms.pooled_by_band(torch.stack([energy / by_place, weight])))
        return atoms.first_prior * by_place * self._by_band


def _ratio(sums: Tensor) -> Tensor:
    energy, weight = sums.add_(PRIOR_DOUBT)
    return (energy / weight).clamp_min_(LEAST_PRIOR)
