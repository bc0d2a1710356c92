"""Linear heads, and the margins that an attack on one image takes from them. All of it is NumPy, on the host."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

SHRINKAGE = 2.0
"""Of a picture's mean squared feature length. So much leaves nearly the class means, which few pictures show best."""
SPREAD = 3.0
"""A taught head's scores get about the deviation of a trained head's logits."""
RIVALS = 8
MANY_CLASSES = 100


def taught_head(features: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Ridge regression. Returns the classes that occur, with (K, D) weights and (K,) biases for them."""
    classes, numbers = np.unique(labels, return_inverse=True)
    centre = features.mean(0, dtype=np.float64)
    centred, wanted = features - centre, np.eye(len(classes))[numbers]
    products = centred @ centred.T
    ridge = max(SHRINKAGE * products.diagonal().mean(), 1e-30) * np.eye(len(products))
    shares = np.linalg.solve(products + ridge, wanted - wanted.mean(0))
    weights = shares.T @ centred * (SPREAD / max((products @ shares).std(), 1e-12))
    return classes, weights, -weights @ centre


def knows_the_classes(scores: Array, labels: Array) -> bool:
    """Whether a network's own head numbers its classes as these labels do: it mostly ranks them at its top."""
    count = scores.shape[1]
    if count < 2 or labels.max() >= count or (len(labels) < 8 and count < MANY_CLASSES):
        return False
    top = max(1, count // MANY_CLASSES)
    ranks = (scores > np.take_along_axis(scores, labels[:, None], 1)).sum(1)
    return bool((ranks < top).mean() > (1 + top / count) / 2)


def margins(scores: Array, own: int, target: int | None) -> Array:
    """(R, K) differences between classes, for the likeliest rivals of an image with these `scores`.

    Untargeted, one of them must become positive. With a target, all of them must.
    """
    pivot = own if target is None else target
    rivals = [kind for kind in np.argsort(-scores, kind="stable") if kind != pivot][:RIVALS]
    lines = np.zeros((len(rivals), len(scores)))
    lines[range(len(rivals)), rivals], lines[:, pivot] = 1, -1
    return lines if target is None else -lines
