"""The constants of drift's round. Shares of the search go from 0 to 1."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Pace:
    probe_length: float
    """At first, relative to the perturbation. Long probes see past the boundary's bumps."""
    last_probe_length: float = 0.27
    """Relative to the first. At the end, the bumps are what is left to find."""
    round_from: float = 0.4
    """From here the centre is an 8-bit image, so that the search learns where the result will be."""
    sparse_from: float = 0.65
    """From here it is as sparse as it will be. Earlier, the estimate cannot yet say which entries matter."""
    decide_from: float = 0.4
    """From here, probes favour the entries that could still round either way."""
    signs_from: float = 0.3
    """From here, probes in L∞ favour the entries whose sign is still in doubt."""
    first_gain: float = 0.15
    least_gain: float = 0.004
    most_gain: float = 0.3
    """Of the radius, for a round in which all probes hit. A far start needs a high gain, and the end a low one."""
    most_overshoot: float = 1.08
    """Up to this far past the least adversarial radius, missing probes are ordinary curvature."""
    least_caution: float = 0.2
    """Probes that keep missing are shortened to this share at most, or their answers would drown in rounding."""
    lost_rounds: int = 5
    """After so many without a hit, there is nothing to steer by."""
    forgetting_by_time: float = 0.6
    forgetting_by_radius: float = 0.2
    """The normal turns as the search moves, and the more so while the radius falls."""
    start_fading: float = 0.7
    """The farther out the start turns out to have been, the less it had in common with the normal."""

    def sparsity(self, progress: float) -> float:
        return 1.0 if progress >= self.sparse_from else progress / self.sparse_from

    def probe_share(self, progress: float) -> float:
        return self.probe_length * fading(progress, self.last_probe_length)


def fading(progress: float, last: float) -> float:
    """From 1 to `last`, along half a cosine."""
    return last + (1 - last) * (1 + math.cos(math.pi * progress)) / 2
