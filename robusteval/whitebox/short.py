"""A gradient search of a few dozen steps, cheap enough to run beside every test.

Each step aims at the boundary of the model's linear approximation. For an 8-bit image every point tried is 8-bit too:
near a model's boundary most entries of a change are under half a level, and rounding at the end would lose it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from robusteval.core.perturbations import movable
from robusteval.core.pixels import LEVELS, is_large, lengths, per_image, round_to_levels, unit
from robusteval.engine.oracle import Oracle
from robusteval.whitebox.gradients import input_gradient

RIVALS = 3
SURE_LEAD = 2e-5
"""Scores move by about 1e-5 with the batch size, and an example must hold alone."""
SCALE_BISECTIONS = 12
LAST_STEPS = 4


@dataclass(frozen=True)
class Effort:
    trial_steps: int
    """Towards each of the likeliest wrong classes."""
    final_steps: int

    @classmethod
    def for_shape(cls, shape: Sequence[int]) -> Effort:
        """On small images the nearest class is often not the likeliest, and steps are cheap."""
        return cls(2, 18) if is_large(shape) else cls(8, 24)

    @property
    def steps(self) -> int:
        return RIVALS * self.trial_steps + self.final_steps


class ShortDescent:
    """It keeps each image's closest adversarial point in `best`, at `distance`, and counts the `steps` taken."""

    def __init__(
        self,
        oracle: Oracle,
        originals: Tensor,
        wanted: Tensor,
        masks: Tensor | None,
        *,
        norm: str,
        targeted: bool,
        eight_bit: bool,
    ) -> None:
        """`wanted` holds the class to reach or, untargeted, the one to leave."""
        self._oracle, self._originals, self._masks = oracle, originals, masks
        self._norm, self._targeted, self._eight_bit = norm, targeted, eight_bit
        with torch.inference_mode(False):  # Autograd keeps these indices.
            self._wanted = wanted[:, None].clone()
        self._effort = Effort.for_shape(originals.shape)
        self._farthest = 1.0 if norm == "linf" else math.sqrt(originals[0].numel())
        self.best, self.distance = originals.clone(), originals.new_full((len(originals),), math.inf)
        self.steps = 0
        self._agreement: list[Tensor] = []

    @property
    def steadiness(self) -> Tensor:
        """How well the last gradients agree with the change that was found: near 1, unless they are erratic."""
        is_least = self._eight_bit & (self.distance < 1.001 / LEVELS)  # No search could come closer.
        return torch.stack(self._agreement[-LAST_STEPS:]).mean(0).clamp(0, 1).masked_fill(is_least, 1)

    def from_originals(self) -> None:
        with torch.inference_mode(False), torch.no_grad():
            scores = self._oracle.scores(self._originals.clone())
            others = scores.scatter(1, self._wanted, -math.inf)
            rivals = [None] if self._targeted else others.topk(min(RIVALS, scores.shape[1] - 1)).indices.split(1, 1)
        directions, radii = [], []
        for rival in rivals:
            lead, gradient = self._look(self._originals, rival)
            slope = lengths(gradient, "l2") if self._norm == "l2" else gradient.abs().sum((1, 2, 3))
            radius = (1.2 * lead.abs() / slope.clamp_min(1e-20)).clamp(1e-5, 0.1 * self._farthest)
            direction, radius = self._descend(self._along(gradient), radius, self._effort.trial_steps - 1, rival)
            directions.append(direction)
            radii.append(radius)
        radius, nearest = torch.stack(radii).min(0)
        direction = torch.stack(directions)[nearest, torch.arange(len(radius), device=radius.device)]
        self._descend(direction, radius, self._effort.final_steps, None)

    def from_examples(self, examples: Tensor) -> None:
        change = examples - self._originals
        self._descend(unit(change, self._norm), lengths(change, self._norm), self._effort.final_steps, None)

    def _descend(self, direction: Tensor, radius: Tensor, steps: int, rival: Tensor | None) -> tuple[Tensor, Tensor]:
        for step in range(steps):
            fade = 1.0 if rival is not None else (1 + math.cos(math.pi * step / steps)) / 2
            point = self._placed(direction, radius)
            lead, gradient = self._look(point, rival)
            change = point - self._originals
            length = lengths(change, self._norm).where(change.flatten(1).any(1), radius)
            steepest = (gradient * self._along(gradient)).sum((1, 2, 3)) * length
            rise = (gradient * change).sum((1, 2, 3)).maximum(0.5 * steepest).clamp_min(1e-20)
            # Until there is an example, the radius must be free to grow to the very end.
            most = torch.where(self.distance.isfinite(), 1.03 + 0.4 * fade, 1.6)
            factor = (1.003 - lead / rise).minimum(most).clamp_min(1 / (1.03 + 0.6 * fade))
            radius = (radius * factor).clamp_max(self._farthest)
            if rival is None:
                radius = radius.minimum(self._just_under(self.distance))
            if step >= steps - LAST_STEPS and rival is None:
                ideal = (gradient * (self._placed(self._along(gradient), length) - self._originals)).sum((1, 2, 3))
                self._agreement.append((gradient * change).sum((1, 2, 3)) / ideal.clamp_min(1e-20))
            direction = self._turned(direction, gradient, 0.06 + 0.5 * fade)
        return direction, radius

    def _look(self, points: Tensor, rival: Tensor | None) -> tuple[Tensor, Tensor]:
        """How far the rival leads, and the gradient of that where the images may follow it."""
        scores, gradient = input_gradient(self._oracle, points, lambda scores: self._lead(scores, rival))
        self.steps += 1
        distance = lengths(points - self._originals, self._norm)
        closer = (self._lead(scores, None) > SURE_LEAD) & (distance < self.distance) & (distance > 0)
        self.best, self.distance = points.where(per_image(closer), self.best), distance.where(closer, self.distance)
        gradient = gradient if self._masks is None else gradient * self._masks.to(gradient)
        return self._lead(scores, rival), movable(gradient, self._originals)

    def _lead(self, scores: Tensor, rival: Tensor | None) -> Tensor:
        scores = scores.float()
        # Probabilities are flat near 0 and 1, and their logarithms are not.
        are_shares = (scores.amin(1, True) >= 0) & ((scores.sum(1, True) - 1).abs() < 1e-3)
        scores = scores.clamp_min(1e-37).log().where(are_shares, scores)
        own = scores.gather(1, self._wanted)
        other = scores.scatter(1, self._wanted, -math.inf).amax(1, True) if rival is None else scores.gather(1, rival)
        return (own - other if self._targeted else other - own)[:, 0]

    def _along(self, gradient: Tensor) -> Tensor:
        return unit(gradient) if self._norm == "l2" else gradient.sign()

    def _turned(self, direction: Tensor, gradient: Tensor, rate: float) -> Tensor:
        moved = direction + rate * self._along(gradient) * (1 if self._norm == "l2" else 2)
        return unit(moved) if self._norm == "l2" else moved.clamp(-1, 1)

    def _just_under(self, distance: Tensor) -> Tensor:
        return distance - 1 / LEVELS if self._eight_bit and self._norm == "linf" else 0.995 * distance

    def _placed(self, direction: Tensor, radius: Tensor) -> Tensor:
        """The valid image along `direction` that is `radius` away, whatever clipping and rounding take from it."""

        def at(scale: Tensor) -> Tensor:
            point = (self._originals + per_image(scale) * direction).clamp(0, 1)
            return round_to_levels(point) if self._eight_bit else point

        if self._norm == "linf":
            return at((radius * LEVELS).round().clamp_min(1) / LEVELS if self._eight_bit else radius)
        low, high = radius / 4, radius * 64
        for _ in range(SCALE_BISECTIONS):
            middle = (low * high).sqrt()
            too_long = lengths(at(middle) - self._originals, "l2") > radius
            low, high = low.where(too_long, middle), middle.where(too_long, high)
        return at(high)
