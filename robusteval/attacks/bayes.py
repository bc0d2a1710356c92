"""The Bayes attack: look for any adversarial image within a fixed ε, in a small subspace."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.families.gaussian_process import ExpectedImprovement
from robusteval.attacks.steps.asking import ask
from robusteval.core.pixels import LEVELS, lengths, round_to_levels, unit
from robusteval.errors import import_extra

INITIAL_SAMPLES = 5


@dataclass(frozen=True, kw_only=True)
class Bayes(Attack):
    """Fixed ε: samples a low-dimensional subspace and stops at its first success."""

    name = "bayes"
    citation = "Shukla, Sahu, Willmott and Kolter, 2021, arXiv 2007.07210"
    norms = ("l2", "linf")
    anytime = True
    fixed_epsilon = True
    rounds_itself = True

    epsilon: float | None = option(
        None, "The perturbation's size. Default: the run's ε, else 0.05 an entry (L2 20 at 224×224).", above=0
    )
    subspace: Literal["fourier", "blocks"] | None = option(None, "Default: fourier in L2, blocks in L∞.")
    side: int = option(12, "Frequencies, or blocks, along each axis (k).", least=1)
    sampler: Literal["random", "gp"] = option("random", "Random samples, or a Gaussian process (the 'bayes' extra).")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sampler == "gp":
            import_extra("botorch", "bayes")

    def search(self, task: Task) -> Steps[None]:
        channels, height, width = task.image.shape
        fourier = (self.subspace or ("fourier" if task.norm == "l2" else "blocks")) == "fourier"
        rows, columns = (max(1, min(self.side, side // 2 if fourier else side)) for side in (height, width))
        shape = (channels, rows, columns, 2) if fourier else (channels, rows, columns)
        epsilon = self.epsilon or task.epsilon or (0.0515 * math.sqrt(task.size) if task.norm == "l2" else 0.05)
        process = self.proposer(task)
        tried: list[Tensor] = []
        while True:
            latent = process.propose(torch.stack(tried)) if process and len(tried) >= INITIAL_SAMPLES else None
            if latent is None:
                latent = task.rand(math.prod(shape)) * 2 - 1
            if task.norm == "l2":
                latent = latent * (epsilon / latent.norm().clamp_min(1e-12))
            expand = _from_spectrum if fourier else _from_blocks
            if (yield from ask(_within_epsilon(task, expand(latent.view(shape), task.image), epsilon))):
                return
            if process:
                tried.append(latent)

    def proposer(self, task: Task) -> ExpectedImprovement | None:
        """What picks the next point from those that failed. None samples at random."""
        return ExpectedImprovement(task) if self.sampler == "gp" else None


def _from_spectrum(latent: Tensor, image: Tensor) -> Tensor:
    return torch.fft.irfftn(torch.view_as_complex(latent.contiguous()), s=image.shape, norm="ortho")


def _from_blocks(latent: Tensor, image: Tensor) -> Tensor:
    return F.interpolate(latent[None], image.shape[1:], mode="nearest")[0]


def _within_epsilon(task: Task, delta: Tensor, epsilon: float) -> Tensor:
    delta = task.masked(delta)
    delta = unit(delta) * (epsilon * (1 - 1e-6)) if task.norm == "l2" else delta.clamp(-epsilon, epsilon)
    if not task.eight_bit:
        return task.image + delta
    nearest = round_to_levels(task.image + delta)
    # Rounding towards the original cannot leave the ball; rounding to the nearest level can.
    inward = round_to_levels(task.image + (delta * LEVELS * (1 + 1e-6)).trunc() / LEVELS)
    return torch.where(lengths(nearest - task.image, task.norm) <= epsilon, nearest, inward)
