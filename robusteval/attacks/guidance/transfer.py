"""Turning a perturbation on the guides alone, at no query. Each function is of a batch of images."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.linalg import vector_norm

from robusteval.attacks.guidance.reader import Reader, with_gradients
from robusteval.attacks.guidance.styles import Style
from robusteval.attacks.guidance.views import blurred
from robusteval.attacks.work import batched, batched_holding
from robusteval.core.pixels import LEVELS, round_to_levels, unit

MOMENTUM = 0.7
FOCUS, FOCUS_WIDTH, ENTRY_FOCUS = 0.35, 3.0, 0.4
"""Gradients are weighted by this power of the direction's energy: that nearby, and partly the entry's own."""
LINF_SHARPNESS = 8.0
SCALES, LEAST_SCALE, MOST_SCALE = 24, -0.15, 1.0
"""Rounding changes a perturbation's length, so these powers of two are tried as its scale."""


@dataclass(frozen=True)
class Form:
    """What every candidate looks like."""

    norm: str
    eight_bit: bool
    keep: float
    by_pixel: bool


@batched
def shaped(form: Form, origins: Tensor, masks: Tensor | None, directions: Tensor, radii: Tensor) -> Tensor:
    return _shaped(form, origins, masks, directions, radii)


def _shaped(form: Form, origins: Tensor, masks: Tensor | None, directions: Tensor, radii: Tensor) -> Tensor:
    """The valid image at each radius that changes only its direction's largest entries."""
    free = directions * torch.where(directions > 0, origins < 1, origins > 0)
    free = (free if masks is None else free * masks).flatten(2)
    sizes = vector_norm(free, dim=1, keepdim=True) if form.by_pixel else free.abs()
    kept = max(1, int(form.keep * sizes[0].numel()))
    places = sizes.flatten(1).topk(kept, sorted=False).indices
    if form.by_pixel:
        places = torch.cat([places + channel * free.shape[2] for channel in range(free.shape[1])], 1)
    values = free.flatten(1).gather(1, places)
    if form.norm == "linf":
        values = (values * (LINF_SHARPNESS / values.abs().mean(1, keepdim=True).clamp_min(1e-12))).clamp_(-1, 1) * radii
    else:
        values = F.normalize(values) * radii
        values = _in_levels(values, radii) if form.eight_bit else values
    images = (origins + torch.zeros_like(free.flatten(1)).scatter(1, places, values).view_as(origins)).clamp_(0, 1)
    return round_to_levels(images) if form.eight_bit else images


def _in_levels(values: Tensor, radii: Tensor) -> Tensor:
    """Whole levels, as long as the radius allows. Near the boundary most entries round to zero."""
    scales = torch.linspace(LEAST_SCALE, MOST_SCALE, SCALES, device=values.device).exp2_().mul_(LEVELS)
    lengths = vector_norm((values[:, None, :] * scales[:, None]).round_(), dim=2)
    chosen = (lengths - radii * LEVELS).abs_().argmin(1)
    return (values * scales[chosen, None]).round_().div_(LEVELS)


@batched_holding(lambda _, reader, *__: reader.values)
def stepped(
    reader: Reader,
    style: Style,
    form: Form,
    origins: Tensor,
    masks: Tensor | None,
    directions: Tensor,
    velocities: Tensor,
    radii: Tensor,
    strides: Tensor,
    windows: Tensor | None,
    gain: Callable[..., Tensor],
    *parts: Any,
) -> tuple[Tensor, Tensor]:
    """The directions and velocities after one step up `gain`, whose gradient is taken at the very candidates."""
    images = _shaped(form, origins, masks, directions, radii)
    with with_gradients():
        points = images.clone().requires_grad_()
        gains = gain(reader.read(points, soft=style.soft, windows=windows), *recordable(parts))
        (gradients,) = torch.autograd.grad(gains.sum(), points, materialize_grads=True)
    velocities = unit(styled(gradients, reader, style, masks, directions)).add_(velocities, alpha=MOMENTUM)
    return unit(directions.addcmul(unit(velocities), strides[..., None, None])), velocities


def recordable(parts: tuple[Any, ...]) -> list[Any]:
    """Autograd cannot keep a tensor that was made in inference mode."""
    return [part.clone() if isinstance(part, Tensor) else part for part in parts]


def styled(gradients: Tensor, reader: Reader, style: Style, masks: Tensor | None, directions: Tensor) -> Tensor:
    """Change goes where change already is. The direction then loses little when it is cut to its largest entries."""
    gradients = gradients.nan_to_num()
    if style.blur:
        gradients = blurred(gradients, style.blur * max(gradients.shape[-2:]) / max(reader.shape[1:]))
    energy = directions.square()
    local = torch.lerp(blurred(energy.mean(-3, keepdim=True), FOCUS_WIDTH).expand_as(energy), energy, ENTRY_FOCUS)
    weights = (local / local.mean((-3, -2, -1), keepdim=True).clamp_min(1e-20)).clamp_(0.1, 10).pow_(FOCUS)
    return gradients * (weights if masks is None else weights * masks)
