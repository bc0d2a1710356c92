"""The project's figures: a pure function for each, and a thin torchmetrics class.

An image without an example has distance ∞ and stays in the median and in the success rate's denominator.
Leave out images that the model already gets wrong. With no image at all, every figure is NaN.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities.data import dim_zero_cat

from robusteval.core.checks import check_choice, check_epsilon
from robusteval.core.pixels import NORMS, ROUNDING_SLACK, from_levels, lengths, unattacked_share
from robusteval.errors import InputError

__all__ = ["MedianL2", "MedianLinf", "SuccessRate", "UnattackedPixels", "median", "success_rate", "within_epsilon"]


def median(distances: Tensor) -> Tensor:
    """Along the first axis, as in NumPy: the mean of the middle pair, and right for infinite values."""
    if len(distances) == 0:
        return distances.new_full(distances.shape[1:], math.nan)
    ordered = distances.sort(0).values
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def within_epsilon(distances: Tensor, epsilon: float | None) -> Tensor:
    """Which images count as fooled: those with an example no farther than ε, or with any example if ε is None."""
    return distances.isfinite() if epsilon is None else distances <= epsilon + ROUNDING_SLACK


def success_rate(distances: Tensor, epsilon: float | None) -> Tensor:
    """Along the first axis, in percent."""
    return within_epsilon(distances, epsilon).to(distances.dtype).mean(0) * 100


def _difference(adversarial: Tensor, originals: Tensor | None) -> Tensor:
    if originals is None or adversarial.ndim != 4 or adversarial.shape != originals.shape:
        shapes = [None if images is None else tuple(images.shape) for images in (adversarial, originals)]
        raise InputError(f"The examples and originals have shapes {shapes}; both must be the same (N, C, H, W).")
    after, before = (from_levels(x) if x.dtype == torch.uint8 else x.detach().float() for x in (adversarial, originals))
    if (delta := after - before).isnan().any():
        raise InputError("The examples or the originals hold NaN, so they have no distance.")
    return delta


class _PerImageMetric(Metric):
    """Keeps one value per image with its data-set index, and reduces once."""

    full_state_update = False
    is_differentiable = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state(self._state, default=[], dist_reduce_fx="cat")

    @property
    def _state(self) -> str:
        """Named after the quantity, so that a MetricCollection never merges states that only happen to match."""
        raise NotImplementedError

    def _measure(self, perturbations: Tensor) -> Tensor:
        raise NotImplementedError

    def update(
        self,
        adversarial: Tensor,
        originals: Tensor | None = None,
        found: Tensor | None = None,
        indices: Tensor | None = None,
    ) -> None:
        """Add examples with their originals, or, alone, one ready value per image, such as `result.l2`.

        `found` defaults to the images that changed, or to the finite values. A repeated index counts once.
        """
        if originals is None and adversarial.ndim == 1:
            values = adversarial.detach().float()
            changed = values.isfinite()
        else:
            delta = _difference(adversarial, originals)
            values, changed = self._measure(delta), delta.flatten(1).ne(0).any(1)
        if values.isnan().any():
            raise InputError("A value is NaN. Give a failure the distance ∞, and check the images for NaN.")
        found = changed if found is None else found.to(values.device, torch.bool)
        indices = torch.full_like(changed, -1, dtype=torch.long) if indices is None else indices.to(values.device)
        if not found.shape == indices.shape == values.shape:
            raise InputError(f"`found` and `indices` must each have shape ({len(values)},): one entry per image.")
        # One flat float32 state, because that is what torchmetrics sends for a rank that saw nothing.
        # The index is split in two, as float32 holds whole numbers only up to 2**24.
        columns = (values.masked_fill(~found, math.inf), (indices // 2**20).float(), (indices % 2**20).float())
        getattr(self, self._state).append(torch.stack(columns, 1).flatten())

    def _values(self) -> Tensor:
        state = getattr(self, self._state)
        rows = dim_zero_cat(state).view(-1, 3).tolist() if len(state) else []
        unique = {(high, low) if high >= 0 else position: value for position, (value, high, low) in enumerate(rows)}
        return torch.tensor(list(unique.values()), dtype=torch.float32, device=self.device)


class _DistanceMetric(_PerImageMetric):
    norm: str

    @property
    def _state(self) -> str:
        return f"{self.norm}_distances"

    def _measure(self, perturbations: Tensor) -> Tensor:
        return lengths(perturbations, self.norm)


class _Median(_DistanceMetric):
    higher_is_better = True

    def compute(self) -> Tensor:
        return median(self._values())


class MedianL2(_Median):
    """Median L2 distance.

    >>> originals = torch.zeros(3, 1, 2, 2)
    >>> MedianL2()(originals + torch.tensor([0.5, 1.0, 0.0]).view(3, 1, 1, 1), originals)  # 1, 2 and a failure
    tensor(2.)
    """

    norm = "l2"


class MedianLinf(_Median):
    """Median L∞ distance."""

    norm = "linf"


class SuccessRate(_DistanceMetric):
    """Percentage of images with an example no farther than `epsilon`; with any example, if that is None."""

    higher_is_better = False

    def __init__(self, epsilon: float | None = None, norm: str = "l2", **kwargs: Any) -> None:
        check_epsilon(epsilon)
        check_choice(norm, "norm", NORMS)
        self.epsilon, self.norm = epsilon, norm
        super().__init__(**kwargs)

    def compute(self) -> Tensor:
        return success_rate(self._values(), self.epsilon)


class UnattackedPixels(_PerImageMetric):
    """PP: the mean percentage of channel entries (or pixel locations) left unchanged, over images with an example."""

    def __init__(self, by_pixel: bool = False, **kwargs: Any) -> None:
        self.by_pixel = by_pixel
        super().__init__(**kwargs)

    @property
    def _state(self) -> str:
        return "pixel_shares" if self.by_pixel else "entry_shares"

    def _measure(self, perturbations: Tensor) -> Tensor:
        return unattacked_share(perturbations, by_pixel=self.by_pixel)

    def compute(self) -> Tensor:
        shares = self._values()
        return shares[shares.isfinite()].mean()
