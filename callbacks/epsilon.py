"""The size of training examples: checked, or chosen from the images and the model."""

from __future__ import annotations

import contextlib
import math
import statistics
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from robusteval.core.answers import Model
from robusteval.core.pixels import LEVELS, is_large
from robusteval.errors import InputError
from robusteval.harness.ranks import gather
from robusteval.notes import collecting
from robusteval.whitebox.gradients import NoGradientError
from robusteval.whitebox.reference import run_reference

AUTO = "auto"
MEASURED_IMAGES, MEASURING_STEPS = 16, 15
LEAST_FACTOR, MOST_FACTOR = 2, 5
"""Times the model's distance. Below, there is little to learn; above, a short fine-tuning loses its accuracy."""


def check_whole_pixels(epsilon: Any, norm: str) -> None:
    if norm == "l0" and epsilon not in (None, AUTO) and (isinstance(epsilon, bool) or epsilon % 1):
        raise InputError(
            f"`epsilon` is {epsilon!r}, but in L0 it counts pixel locations. Give a whole number, such as 60."
        )


def check_pixels_fit(count: float | None, what: str, shape: Sequence[int]) -> None:
    if count is not None and count > (pixels := shape[-2] * shape[-1]):
        raise InputError(
            f"`{what}` is {count:g} pixels, but an image of {shape[-1]}×{shape[-2]} has only {pixels}. It counts "
            f"locations, each with all its channels; about {usual_epsilon('l0', shape):g} would suit these images."
        )


def usual_epsilon(norm: str, shape: Sequence[int]) -> float:
    """As in the literature: an L2 of 0.43 on CIFAR-10 and 3 on ImageNet, 8 and 4 levels in L∞, 60 pixels of 1,024."""
    if norm == "l0":
        return math.ceil(shape[-2] * shape[-1] * 60 / 1024)
    return (2 * math.sqrt(math.prod(shape[-3:])) if norm == "l2" else 4 if is_large(shape) else 8) / LEVELS


def measured_epsilon(model: Model, images: Tensor, labels: list[int], norm: str) -> tuple[float, str]:
    """The usual size for such images, held near the model's own distance; and the reason. Every process must ask."""
    images, labels = images[:MEASURED_IMAGES], labels[:MEASURED_IMAGES]
    own: list[float] = []
    # In silence, since a model that is yet to be trained may well be near chance.
    with collecting(silent=True), contextlib.suppress(NoGradientError):
        result = run_reference(model, images, labels, norm, steps=MEASURING_STEPS, classes=1, restarts=0)
        own = result.distance[result.attacked].tolist()
    distances = [value for part in gather(own) for value in part]
    usual, distance = usual_epsilon(norm, images.shape), statistics.median(distances or [math.inf])
    reason = f"{usual:.3g} is usual for images of {images.shape[-1]}×{images.shape[-2]}"
    if math.isinf(distance):
        return usual, f"{reason}, and the model's distance could not be measured on the first batch"
    epsilon = min(max(usual, LEAST_FACTOR * distance), MOST_FACTOR * distance)
    epsilon = min(math.ceil(epsilon), images[0, 0].numel()) if norm == "l0" else epsilon
    return epsilon, f"{reason}, and the model's median distance on {len(distances)} training images is {distance:.3g}"
