"""Gradient descent on a perturbation's length, for a group of images at once."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from robusteval.core.perturbations import movable, scaled_to
from robusteval.core.pixels import lengths, per_image, unit
from robusteval.engine.oracle import Oracle
from robusteval.whitebox.gradients import input_gradient

NOISY_SHARE, NOISE, FAR = 0.6, {"l2": 3.0, "linf": 0.5}, 4.0
"""A restart comes in from afar, under fading noise relative to its length, and so sees past a model's thresholds."""


class Descent:
    """It keeps each image's closest adversarial perturbation, and the class that it leads to."""

    def __init__(
        self, oracle: Oracle, originals: Tensor, wanted: Tensor, targeted: bool, norm: str, masks: Tensor | None
    ) -> None:
        """`wanted` holds the class to reach or, untargeted, the one to leave."""
        self._oracle, self._originals, self._wanted = oracle, originals, wanted
        self._targeted, self._norm = targeted, norm
        self._open = originals.new_ones(()).expand_as(originals) if masks is None else masks.to(originals)
        self.best, self.best_class = torch.zeros_like(originals), wanted.clone()
        self.distance = originals.new_full((len(originals),), math.inf)

    def rivals(self, count: int, deltas: Tensor | None = None) -> Tensor:
        """(images, at most `count`): the likeliest classes that would count as a success."""
        if self._targeted:
            return self._wanted[:, None]
        points = self._originals if deltas is None else self._originals + deltas
        scores, _ = input_gradient(self._oracle, points, lambda scores: scores)
        return scores.scatter(1, self._wanted[:, None], -math.inf).topk(min(count, scores.shape[1] - 1)).indices

    def run(
        self,
        rows: Tensor,
        rivals: Tensor,
        steps: int,
        start: Tensor | None = None,
        noise: torch.Generator | None = None,
    ) -> Tensor:
        """Move these rows towards their `rivals`, from the original or from `start`. Returns the distances reached."""
        originals, allowed, norm = self._originals[rows], self._open[rows], self._norm
        with torch.inference_mode(False):  # Autograd keeps these indices.
            rival, wanted = rivals[:, None].clone(), self._wanted[rows, None].clone()

        def lead(scores: Tensor) -> Tensor:
            other = scores.scatter(1, rival, -math.inf).amax(1, True) if self._targeted else scores.gather(1, wanted)
            return (scores.gather(1, rival) - other)[:, 0].float()

        delta = torch.zeros_like(originals) if start is None else (start * allowed).clamp(-originals, 1 - originals)
        radius = far = lengths(delta, norm)
        near = (0.9 * self.distance[rows].minimum(far)).clamp_min(1e-12)
        reached = torch.full_like(radius, math.inf)
        for step in range(steps):
            fade, seen = (1 + math.cos(math.pi * step / steps)) / 2, delta
            if noise is not None and (left := 1 - step / (NOISY_SHARE * steps)) > 0:
                radius = radius.maximum(near * (far / near) ** left)
                shake = _noise_like(originals, noise, norm) * allowed * per_image(NOISE[norm] * left * radius)
                seen = (delta + shake).clamp(-originals, 1 - originals)
            scores, gradient = input_gradient(self._oracle, originals + seen, lead)
            classes = scores.argmax(1)
            fooled = (classes == wanted[:, 0]) == self._targeted
            distance = lengths(seen, norm).where(fooled, math.inf)
            reached = reached.minimum(distance)
            self._keep(rows, seen, distance, classes)
            gradient = movable(gradient * allowed, originals)
            if first := step == 0 and start is None:
                radius = _linear_crossing(lead(scores), gradient, norm)
            else:
                radius = radius * (1.002 + 0.12 * fade) ** (1 - 2 * fooled.float())
            stride = radius * (1.0 if first else 0.02 + 0.6 * fade)
            delta = delta + per_image(stride) * (unit(gradient) if norm == "l2" else gradient.sign())
            delta = delta if norm == "l2" else delta.clamp(-per_image(radius), per_image(radius))
            delta = scaled_to(delta, originals, radius, norm)
        return reached

    def random_start(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        """Several times as long as the best so far, but no longer than a clearly visible change."""
        visible = 0.3 * (math.sqrt(self._originals[0].numel()) if self._norm == "l2" else 1)
        return _noise_like(self._originals, generator, self._norm) * per_image(
            (FAR * self.distance[rows]).clamp_max(visible)
        )

    def _keep(self, rows: Tensor, deltas: Tensor, distance: Tensor, classes: Tensor) -> None:
        closer = distance < self.distance[rows]
        self.best[rows] = deltas.where(per_image(closer), self.best[rows])
        self.best_class[rows] = classes.where(closer, self.best_class[rows])
        self.distance[rows] = distance.where(closer, self.distance[rows])


def _noise_like(images: Tensor, generator: torch.Generator, norm: str) -> Tensor:
    """Of length 1, and one for all images, so that an image's result does not depend on its batch."""
    noise = torch.randn(1, *images.shape[1:], generator=generator, device="cpu").to(images)
    return unit(noise) if norm == "l2" else noise.sign()


def _linear_crossing(lead: Tensor, gradient: Tensor, norm: str) -> Tensor:
    """Where a linear model would cross. A flat gradient must not send it far away."""
    slope = lengths(gradient, "l2") if norm == "l2" else gradient.abs().sum((1, 2, 3))
    farthest = 0.1 * math.sqrt(gradient[0].numel()) if norm == "l2" else 0.2
    return (lead.abs() / slope.clamp_min(1e-12)).clamp(1e-4, farthest)
