"""What sparse drift knows about the boundary's normal, and which probes would teach it the most."""

from __future__ import annotations

import functools
import math
from collections.abc import Generator
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from robusteval.attacks.base import Steps, Task
from robusteval.attacks.drift.atoms import Atoms
from robusteval.attacks.steps.noise import dct_basis
from robusteval.attacks.steps.rows import by_image, members, norms, totals
from robusteval.attacks.work import Own, batched, batched_holding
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
LEAST_BLOCK = 15
"""A large round is mixed in blocks of this many probes or more. That takes less time, and they teach as much."""
_NORMAL = NormalDist()


Answers = NDArray[np.bool_]


def centred(hits: Answers, rate: float, like: Tensor) -> Tensor:
    """Weights for a round's candidates. They sum to zero, so the centre drops out."""
    return sent(np.subtract(hits, rate, dtype=np.float32), like.device)


class _Knowledge(NamedTuple):
    """One value for each atom."""

    variance: Tensor
    prior: Tensor
    by_band: Tensor
    first_prior: Tensor


class _Set(NamedTuple):
    """The atoms that a set of probes asks about."""

    asked: Tensor
    spread: Tensor
    """Their typical deviation."""
    upright: Tensor
    across: Tensor
    """Their two factors, in one group for each probe."""
    weights: Tensor
    """For each round."""


class Belief:
    """A Kalman filter with one variance for each atom. The unknown normal is taken to have length about 1.

    For each set of probes, run `probes`, then `learn` after every round, then `settle`.
    """

    def __init__(self, task: Task, atoms: Atoms, start: Tensor, *, learn_prior: bool, orthogonal: bool) -> None:
        self._task, self._atoms, self._learn_prior, self._orthogonal = task, atoms, learn_prior, orthogonal
        self.mean = self._start = start
        """A flat image. It is dense, so that an entry that the perturbation drops can come back."""
        self._doubt: Tensor | None = None
        self._sets = self._refit_at = 0

    def probes(self, rounds: int, size: int, centre: object = None) -> Generator[Any, Any, None]:
        """For each round, a row of zeros for the centre and then `size` flat probes: mixes of the least known atoms."""
        task, atoms, count = self._task, self._atoms, rounds * size
        if not self._sets:
            self._knowledge = yield from _first_knowledge(task, atoms, task.image, task.mask)
        self._count, self._information = count, 0.0
        noise = None if self._orthogonal else task.randn(rounds, size, count)
        luck = task.rand(atoms.count + count)
        self._set = yield from _least_known(task, atoms, self._knowledge, luck, noise, rounds, size)
        for number in range(rounds):
            yield (yield from _mixed(task, self._set, Own(number), size, self._orthogonal))

    def learn(self, asked: Tensor, hits: Answers, rate: float, length: Tensor) -> Steps[None]:
        """`asked` are flat images around one centre, typically `length` away. A hit `rate` off a half says less."""
        slope = 0.0
        if 0 < rate < 1:
            density = _NORMAL.pdf(_NORMAL.inv_cdf(rate))
            slope = density / (rate * (1 - rate))
            self._information += slope * density * len(hits) / self._count
        # The weights sum to zero, so the centre drops out.
        self.mean = yield from _turned(self._task, self.mean, asked, slope * (hits - rate), self._set, length)

    def settle(self, kept: float, start_kept: float = 1.0) -> Steps[None]:
        """Book the set. Only the share `kept` of all knowledge lasts, as the normal turns while the search moves."""
        self._sets += 1
        if refit := self._learn_prior and self._sets >= self._refit_at:
            self._refit_at = int(REFIT_GROWTH * (self._sets + 1))
        shares = 1 - self._information, float(kept), float(start_kept)
        self.mean, self._start, self._knowledge, self._doubt = yield from _settled(
            self._task, self.mean, self._start, self._knowledge, self._set, *shares, self._atoms, refit
        )

    def doubt(self) -> Tensor:
        """An entry's typical error, if the mean were scaled to length 1."""
        if self._doubt is None:  # The first prior adds up to 1.
            return 1 / (math.sqrt(self._atoms.count) * norms(self.mean[None])[0])
        return self._doubt


@batched
def _first_knowledge(atoms: Atoms, images: Tensor, masks: Tensor | None) -> _Knowledge:
    prior = atoms.first_prior(images, masks)
    return _Knowledge(prior, prior, torch.ones_like(prior), prior)


def _factor_values(
    task: Task, atoms: Atoms, _: object, luck: Tensor, noise: Tensor | None, rounds: int, size: int
) -> int:
    return rounds * size * sum(atoms.factor_sizes) * (1 if noise is None else size)


@batched_holding(_factor_values)
def _least_known(
    atoms: Atoms, knowledge: _Knowledge, luck: Tensor, noise: Tensor | None, rounds: int, size: int
) -> _Set:
    variance, count = knowledge.variance.flatten(1), rounds * size
    known = min(count, atoms.count)
    asked = variance.addcmul(variance, luck[:, count:], value=LUCK).topk(known, sorted=False).indices
    # With fewer atoms than probes, each answer is only a part of one measurement.
    spread = totals(variance.gather(1, asked)).div_(known).sqrt_().mul_(known / count)
    chosen = asked if known == count else asked.repeat(1, -(-count // known))[:, :count]
    if noise is not None:
        return _Set(asked, spread, *atoms.factors(chosen[:, None].expand(-1, size, -1)), noise)
    # Mixing across the rounds and then within each is orthogonal too, so nothing is asked twice.
    flips = torch.where(luck[:, :count] < 0.5, 1.0, -1.0).view(-1, 1, size, rounds)
    weights = dct_basis(rounds, rounds, variance.device)[:, None] * flips
    return _Set(asked, spread, *atoms.factors(chosen.unflatten(1, (size, rounds))), weights)


@batched_holding(lambda task, of_set, numbers, size, orthogonal: size * task.size)
def _mixed(of_set: _Set, numbers: list[int], size: int, orthogonal: bool) -> Tensor:
    """A group holds only a few atoms, so summing their factors' products is far cheaper than `Atoms.synthesise`."""
    in_step = len(set(numbers)) == 1
    weights = of_set.weights[:, numbers[0]] if in_step else members(of_set.weights, np.array(numbers)[:, None])[:, 0]
    blocks = _blocks(size) if orthogonal else 1
    mixing = _within_block(size // blocks, weights.device)

    def products(upright: Tensor, across: Tensor) -> Tensor:
        groups = torch.bmm(upright.flatten(0, 1).mT, across.flatten(0, 1)).view(upright.shape[0], size // blocks, -1)
        return torch.bmm(mixing.expand(groups.shape[0], -1, -1), groups) if orthogonal else F.pad(groups, (0, 0, 1, 0))

    probes = by_image(products, of_set.upright, of_set.across * weights[..., None])
    # Each block began with a row of zeros.
    return probes if blocks == 1 else probes.view(probes.shape[0], size + blocks, -1)[:, blocks - 1 :]


@functools.cache
def _blocks(size: int) -> int:
    return max((blocks for blocks in range(1, size // LEAST_BLOCK + 1) if size % blocks == 0), default=1)


@functools.lru_cache(maxsize=64)
def _within_block(size: int, device: torch.device) -> Tensor:
    return F.pad(dct_basis(size, size, device), (0, 0, 1, 0))


@batched
def _turned(mean: Tensor, asked: Tensor, weights: Tensor, of_set: _Set, length: Tensor) -> Tensor:
    return mean.addcmul(by_image(torch.bmm, weights.unsqueeze(1), asked).squeeze(1), of_set.spread / length)


@batched
def _settled(
    mean: Tensor,
    start: Tensor,
    knowledge: _Knowledge,
    of_set: _Set,
    left: Tensor,
    kept: Tensor,
    start_kept: Tensor,
    atoms: Atoms,
    refit: bool,
) -> tuple[Tensor, Tensor, _Knowledge, Tensor]:
    (variance, prior, by_band, first_prior), asked = knowledge, of_set.asked
    flat = variance.flatten(1)
    variance = flat.scatter(1, asked, flat.gather(1, asked).mul_(left)).view_as(variance)
    if refit:
        measured, known = atoms.analyse(mean - start), 1 - variance / prior
        prior, by_band = _fitted_prior(atoms, first_prior, by_band, measured, variance, known)
        # The same evidence, weighed against the new prior.
        factor = known.add_(variance / prior).reciprocal_()
        variance *= factor
        mean = mean + atoms.synthesise(measured.mul_(factor.clamp_max_(MOST_REGAIN).sub_(1)))
    variance = prior.lerp(variance, kept[..., None, None])
    faded, lasting = start * start_kept, kept.sqrt()
    mean = (mean - start).add_(faded).mul_(lasting)
    doubt = totals(variance.flatten(1)).div_(atoms.count).sqrt_().div_(norms(mean))
    return mean, faded.mul_(lasting), _Knowledge(variance, prior, by_band, first_prior), doubt


def _fitted_prior(
    atoms: Atoms, first_prior: Tensor, by_band: Tensor, measured: Tensor, variance: Tensor, known: Tensor
) -> tuple[Tensor, Tensor]:
    """No fixed prior suits all models. This one is a product of two learned maps: place, and frequency."""
    # Each atom's own estimate of its energy, times the weight that it deserves; and that weight.
    energy, weight = (measured.square() - known * variance).div_(first_prior), known.square()
    energy *= known > LEAST_KNOWN
    by_place = _ratio(atoms.pooled_by_place(torch.stack([energy / by_band, weight], 1)))
    by_band = _ratio(atoms.pooled_by_band(torch.stack([energy / by_place, weight], 1)))
    return first_prior * by_place * by_band, by_band


def _ratio(sums: Tensor) -> Tensor:
    energy, weight = sums.add_(PRIOR_DOUBT).unbind(1)
    return (energy / weight).clamp_min_(LEAST_PRIOR)
