"""PARS-OPT: Sign-OPT with a look-ahead, and with surrogates' gradients as priors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.families.direction_search import Ray, closest_ray, local_distance
from robusteval.attacks.steps.asking import ask, orthonormal, ray, slices, weighted_sum
from robusteval.attacks.steps.networks import listed_networks
from robusteval.core.pixels import unit

MOST_PRIOR_SHARE = 0.6
HALVINGS = 12
SURROGATE_BISECTIONS = 10


@dataclass(frozen=True, kw_only=True)
class ParsOpt(Attack):
    """Accelerated descent on the distance to the boundary. Without a surrogate it is ARS-OPT."""

    name = "pars-opt"
    citation = "Ma et al., 2026, arXiv 2512.21241"
    anytime = True
    network_options = ("surrogate",)

    surrogate: Any = option(None, "One or more models with the same classes: whatever `load_model` takes.")
    probes: int = option(200, "Directions per estimate, priors included (q).", least=2)
    step: float | None = option(None, "The step size (e). Default: 0.4, and 0.2 if targeted.", above=0)
    smoothing: float = option(1e-3, "Length of a probe relative to the distance (h).", above=0)
    starts: int = option(100, "Noise draws, or pool images if targeted, from which the start is chosen.", least=1)

    def search(self, task: Task) -> Steps[None]:
        surrogates = listed_networks(self, "surrogate")[: task.size - 1]
        if (current := (yield from closest_ray(task, self.starts))) is None:
            return
        # An attack is told no labels, so each surrogate names the class: the start's, or the original's.
        named = (task.image + current.distance * 2 * current.direction).clamp(0, 1) if task.targeted else task.image
        classes = [int(surrogate(named[None]).argmax()) for surrogate in surrogates]
        step, priors = self.step or (0.2 if task.targeted else 0.4), len(surrogates)
        randoms = max(1, min(self.probes, task.size) - priors)
        random_share = (2 / math.pi * (randoms - 1) + 1) / (task.size - priors)
        momentum, gamma, energy = current.direction, 1 / step, math.inf
        while True:
            h = max(self.smoothing, min(1.0, task.probe_floor / max(current.distance, 1e-12)))
            slopes = yield from _slopes(task, current, _priors(task, current, surrogates, classes), h)
            known = min(MOST_PRIOR_SHARE, sum(slope**2 for slope in slopes) / max(energy, 1e-20))
            zeta = step * (known + (1 - known) * random_share) / (known + (1 - known) / random_share)
            alpha = (math.sqrt((zeta * gamma) ** 2 + 4 * zeta * gamma) - zeta * gamma) / 2
            gamma *= 1 - alpha

            ahead = yield from _measured(task, unit(torch.lerp(current.direction, momentum, alpha)), current, h)
            if math.isinf(ahead.distance):
                ahead, momentum = current, current.direction
            basis = _priors(task, ahead, surrogates, classes)
            basis = torch.cat([basis, (yield from _sign_direction(task, ahead, basis, randoms, h))[None]])
            slopes = yield from _slopes(task, ahead, basis, h)
            unbiased = [*slopes[:-1], slopes[-1] / random_share]
            energy = sum(slope * scaled for slope, scaled in zip(slopes, unbiased, strict=True))

            gradient = weighted_sum(basis.new_tensor(slopes), basis) / max(1.0, math.hypot(*slopes))
            current = yield from _descend(task, ahead, step * gradient, h)
            momentum = unit(momentum - zeta / alpha * weighted_sum(basis.new_tensor(unbiased), basis))


def _measured(task: Task, direction: Tensor, near: Ray, h: float) -> Steps[Ray]:
    distance = yield from local_distance(task, direction, near.distance, task.tolerance(h / 500), only_closer=False)
    return Ray(direction, distance)


def _slopes(task: Task, at: Ray, directions: Tensor, h: float) -> Steps[list[float]]:
    slopes = []
    for direction in directions:
        tilted = yield from _measured(task, unit(at.direction + h * direction), at, h)
        slopes.append((tilted.distance - at.distance) / h if math.isfinite(tilted.distance) else 0.0)
    return slopes


def _sign_direction(task: Task, at: Ray, priors: Tensor, count: int, h: float) -> Steps[Tensor]:
    """A large image's probes come in slices, and are orthogonal across those only as random vectors nearly are."""
    total = torch.zeros_like(task.image)
    for rows in slices(task, count):
        probes = orthonormal(torch.cat([priors, task.noise(rows)]))[len(priors) :]
        hits = yield task.image + at.distance * unit(at.direction + h * probes)
        total += weighted_sum(1 - 2 * hits.float(), probes)
    return unit(total)


def _descend(task: Task, start: Ray, stride: Tensor, h: float) -> Steps[Ray]:
    for halving in range(HALVINGS):
        direction = unit(start.direction - stride / 2**halving)
        if (yield from ask(ray(task.image, direction)(start.distance))):
            moved = yield from _measured(task, direction, start, h)
            return moved if math.isfinite(moved.distance) else start
    return start


def _priors(task: Task, at: Ray, surrogates: list[Any], classes: list[int]) -> Tensor:
    gradients = [task.masked(_boundary_normal(task, at, *pair)) for pair in zip(surrogates, classes, strict=True)]
    return orthonormal(torch.stack([at.direction, *gradients]))[1:]


def _boundary_normal(task: Task, at: Ray, surrogate: Any, named: int) -> Tensor:
    """The gradient of the surrogate's class margin, where the ray crosses the surrogate's own boundary."""
    path = ray(task.image, at.direction)

    def crossed(distance: float) -> bool:
        return (int(surrogate(path(distance).clamp(0, 1)[None]).argmax()) == named) == task.targeted

    far = next((distance for distance in (at.distance * 2**power for power in range(5)) if crossed(distance)), None)
    near = 0.0
    for _ in range(SURROGATE_BISECTIONS if far else 0):
        middle = (near + (far or 0)) / 2
        near, far = (near, middle) if crossed(middle) else (middle, far)
    with torch.inference_mode(False), torch.enable_grad():
        point = path(far or at.distance).clamp(0, 1).clone().requires_grad_()
        scores = surrogate(point[None])[0]
        others = torch.cat([scores[:named], scores[named + 1 :]])
        return torch.autograd.grad(scores[named] - others.max(), point)[0].nan_to_num()
