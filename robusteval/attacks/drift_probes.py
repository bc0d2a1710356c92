"""Sparse drift's probes: noise shaped like the direction found so far, in frequency, colour and place."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from robusteval.attacks.base import Task
from robusteval.attacks.noise import dct_basis

LEAST_FREQUENCIES = 32
GREY_BOOST = 0.5
BLOCKED_WEIGHT = 0.3


@functools.lru_cache(maxsize=64)
def _blur(side: int, width: float, device: torch.device) -> Tensor:
    """The matrix that blurs along one axis."""
    with torch.inference_mode(False):  # Cached, so it must stay usable outside the mode that first asked.
        position = torch.arange(side, device=device, dtype=torch.float32)
        return torch.softmax(-0.5 * ((position[:, None] - position) / width) ** 2, 1)


class ProbeSource:
    """No fixed prior suits all models: some have low-frequency gradients and some high. This one is learned."""

    def __init__(self, task: Task, spectral_prior: float, spatial_prior: float) -> None:
        self._task, self._spectral, self._spatial = task, spectral_prior, spatial_prior
        channels, *sides = task.image.shape
        device = task.image.device
        # A budget can pin down only so many coefficients, so large images are searched in their low frequencies.
        counts = [min(side, max(LEAST_FREQUENCIES, round(math.sqrt(task.budget)))) for side in sides]
        self._rows, self._columns = (dct_basis(side, count, device) for side, count in zip(sides, counts, strict=True))
        self._colours = dct_basis(channels, channels, device)
        self._smooth_spectrum = [_blur(count, count / 8, device) for count in counts]
        self._smooth_space = [_blur(side, max(2.0, side / 28), device) for side in sides]
        self._flat = task.image.new_ones(channels, 1, 1)
        self._flat[0] += GREY_BOOST * channels
        self._flat /= self._flat.mean()

    def draw(self, count: int, direction: Tensor, trust: float) -> Tensor:
        """`count` flat probes. `direction` is zero where it would push a pixel out of [0, 1]."""
        spectrum = self._mix(self._colours, self._rows @ direction @ self._columns.T)
        power = self._smoothed(self._smooth_spectrum, spectrum.square())
        amplitude = torch.lerp(self._flat, power, self._spectral * trust).sqrt_()
        energy = self._smoothed(self._smooth_space, direction.square().sum(0), root=True)
        envelope = energy.mul_(self._spatial).add_(1 - self._spatial)
        envelope = torch.where(direction == 0, BLOCKED_WEIGHT * envelope, envelope) if trust > 0 else envelope
        coefficients = self._mix(self._colours.T, self._white(count, amplitude.shape).mul_(amplitude))
        return torch.matmul(self._rows.T, coefficients @ self._columns).mul_(envelope).flatten(1)

    def _white(self, count: int, shape: torch.Size) -> Tensor:
        """Eight uniform values from each random word: Gaussian draws would cost more than all the rest."""
        size = count * shape.numel()
        words = torch.empty(-(-size // 8), dtype=torch.int64, device=self._task.image.device)
        words.random_(-(2**63), None, generator=self._task.generator)
        return words.view(torch.int8)[:size].float().add_(0.5).view(count, *shape)

    @staticmethod
    def _mix(matrix: Tensor, images: Tensor) -> Tensor:
        return images if len(matrix) == 1 else (matrix @ images.flatten(-2)).view(images.shape)

    @staticmethod
    def _smoothed(blurs: list[Tensor], energy: Tensor, root: bool = False) -> Tensor:
        """Blurred, at mean 1."""
        smooth = (blurs[0] @ energy @ blurs[1].T).add_(1e-20)
        smooth = smooth.sqrt_() if root else smooth
        return smooth.div_(smooth.mean())
