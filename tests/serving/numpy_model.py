"""The model that the servers serve. It needs only NumPy, as MLServer's environment has no torch."""

import numpy as np

SHAPE = (3, 4, 5)
NAMES = ["ant", "bee", "cat"]
WEIGHTS = np.random.RandomState(0).randn(len(NAMES), *SHAPE)


def scores(images):
    """(N, C, H, W) in [0, 1]. Every entry has a weight of its own, so a wrong layout changes the answers."""
    exact = np.asarray(images, np.float32).astype(np.float64, order="C")
    return ((exact[:, None] - 0.5) * WEIGHTS).reshape(len(exact), len(NAMES), -1).sum(2)
