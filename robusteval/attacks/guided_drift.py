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
from robusteval.attacks.drift.search import drift, finish
from robusteval.attacks.drift.shape import Shape
from robusteval.attacks.drift.turns import GUIDED_PACE, Turns
from robusteval.attacks.drift.walker import Walker
from robusteval.attacks.steps.networks import as_list, listed_networks
from robusteval.errors import InputError

DEFAULT_GUIDE = "timm/resnet18.a1_in1k"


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
        shape = Shape(task, self.keep or _default_keep(task), keep_adapts=False, by_pixel=self.by_pixel)
        if (start := (yield from GuidedStart(task, guides, shape).search())) is None:
            return
        # A targeted start is dense, and far.
        pace = dataclasses.replace(GUIDED_PACE, sparse_from=0.65) if task.targeted else GUIDED_PACE
        guided = functools.partial(GuidedEstimate, task, guides)
        walker = Walker(task, shape, pace, guided, start, 1.0)
        probes = max(2, min(self.probes, task.slice_rows - 1))
        yield from drift(task, walker, Turns(task, walker, pace, guided, probes))
        yield from finish(task, walker, keep_adapts=self.keep is None)


def _default_keep(task: Task) -> float:
    # In L∞ a kept entry cannot grow to make up for a dropped one.
    return (0.14 if task.image[0].numel() > 64 * 64 else 0.24) * (3 if task.norm == "linf" else 1)
