"""Guided drift: sparse drift, with starts and probes from a pretrained backbone's features."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.drift.guide import Guide
from robusteval.attacks.drift.guided_probes import GuidedEstimate
from robusteval.attacks.drift.guided_starts import GuidedStart
from robusteval.attacks.drift.pace import Pace
from robusteval.attacks.drift.search import drift, finish
from robusteval.attacks.drift.shape import Shape
from robusteval.attacks.drift.turns import GUIDED_PACE, Turns
from robusteval.attacks.drift.walker import Walker
from robusteval.attacks.steps.networks import as_list, listed_networks
from robusteval.core.pixels import is_large
from robusteval.errors import InputError

DEFAULT_GUIDE = "timm/resnet18.a1_in1k"
TARGETED_WEIGHT = 2.0
"""Hundreds of steps went into a targeted start, so answers turn it more slowly."""


@dataclass(frozen=True, kw_only=True)
class GuidedDrift(Attack):
    """Drift along what a public backbone responds to. The choice for photographs."""

    name = "guided-drift"
    citation = "robusteval's own; docs/guided-drift.md"
    norms = ("l2", "linf")
    sparse = True
    rounds_itself = True
    network_options = ("guide",)

    guide: Any = option(DEFAULT_GUIDE, "A backbone, or a list of them: whatever `load_model` takes.")
    keep: float | None = option(
        None, "The share of entries to change. Default: at most 0.14, or 0.24 up to 64×64; more in L∞.", above=0, most=1
    )
    by_pixel: bool = option(False, "Keep or drop a pixel's channels together.")
    probes: int = option(8, "Guided probes per round.", least=2)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not as_list(self.guide):
            raise InputError("Option 'guide' of guided-drift is empty. Name a backbone, or use 'sparse-drift'.")

    def search(self, task: Task) -> Steps[None]:
        guides = [Guide(network, task.image) for network in listed_networks(self, "guide")]
        shaped = functools.partial(Shape, task, self.keep or _default_keep(task), by_pixel=self.by_pixel)
        shape, pace = shaped(keep_adapts=False), GUIDED_PACE
        starts = GuidedStart(task, guides, shape)
        if (start := (yield from starts.search())) is None:
            return
        if not starts.is_sparse:  # The guide has not found the way, so entries are dropped as slowly as blindly.
            shape, pace = shaped(keep_adapts=self.keep is None), dataclasses.replace(pace, sparse_from=Pace.sparse_from)
        guided = functools.partial(GuidedEstimate, task, guides)
        walker = Walker(
            task, shape, pace, guided, start, TARGETED_WEIGHT if task.targeted and starts.is_sparse else 1.0
        )
        probes = max(2, min(self.probes, task.slice_rows - 1))
        yield from drift(task, walker, Turns(task, walker, pace, guided, probes))
        yield from finish(task, walker, keep_adapts=self.keep is None)


def _default_keep(task: Task) -> float:
    # In L∞ a kept entry cannot grow to make up for a dropped one.
    return (0.14 if is_large(task.image.shape) else 0.24) * (3 if task.norm == "linf" else 1)
