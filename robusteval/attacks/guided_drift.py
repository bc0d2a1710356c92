"""Guided drift: sparse drift, with starts and probes from a pretrained backbone's features."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.drift.guided_probes import GuidedEstimate
from robusteval.attacks.drift.guided_starts import GuidedStart
from robusteval.attacks.drift.pace import Pace
from robusteval.attacks.drift.search import drift, finish
from robusteval.attacks.drift.shape import Shape
from robusteval.attacks.drift.turns import GUIDED_PACE, Turns
from robusteval.attacks.drift.walker import Believe, Walker
from robusteval.attacks.guidance.aims import Aims
from robusteval.attacks.guidance.guide import Guide
from robusteval.attacks.guidance.leads import leads_of, probing_leads
from robusteval.attacks.guidance.transfer import Form
from robusteval.attacks.steps.networks import as_list, listed_networks
from robusteval.core.pixels import is_large
from robusteval.errors import InputError

DEFAULT_GUIDE = "timm/resnet18.a1_in1k"
OWN_PARENT, POPULAR_PARENTS = "auto", "popular"
"""Values of `guide` for which whoever loads the networks adds the model's likely parents to the default."""
TARGETED_WEIGHT = 2.0
"""Hundreds of steps went into a targeted start, so answers turn it more slowly."""


@dataclass(frozen=True, kw_only=True)
class GuidedDrift(Attack):
    """Drift along what a public backbone responds to. The choice for photographs."""

    name = "guided-drift"
    citation = "robusteval's own; docs/guided-drift.md"
    revision = 2
    norms = ("l2", "linf")
    sparse = True
    rounds_itself = True
    network_options = ("guide",)

    guide: Any = option(
        DEFAULT_GUIDE, "A backbone or a list, as `load_model` takes them; 'auto' or 'popular' for parents."
    )
    keep: float | None = option(
        None,
        "The share of entries to change. Default: at most 0.14, or 0.24 on small images; more in L∞.",
        above=0,
        most=1,
    )
    by_pixel: bool = option(False, "Keep or drop a pixel's channels together.")
    probes: int = option(8, "Guided probes per round.", least=2)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not as_list(self.guide):
            raise InputError("Option 'guide' of guided-drift is empty. Name a backbone, or use 'sparse-drift'.")

    def networks(self, shape: tuple[int, ...] | None) -> dict[str, Any]:
        return {"guide": DEFAULT_GUIDE if is_guessed(self.guide) else self.guide}

    def search(self, task: Task) -> Steps[None]:
        networks = listed_networks(self, "guide")
        leads = leads_of([own if isinstance(own, Guide) else Guide(own, task.image) for own in networks])
        keep, aims = self.keep or _default_keep(task), Aims(task)
        starts = GuidedStart(task, leads, aims, Form(task.norm, task.eight_bit, keep, self.by_pixel))
        if (start := (yield from starts.search())) is None:
            return
        # Where no guide has found the way, entries are dropped as slowly as blindly.
        is_led = starts.is_sparse
        shape = Shape(task, keep, keep_adapts=self.keep is None and not is_led, by_pixel=self.by_pixel)
        pace = GUIDED_PACE if is_led else dataclasses.replace(GUIDED_PACE, sparse_from=Pace.sparse_from)
        guided: dict[Believe, float] = {
            functools.partial(GuidedEstimate, task, lead, aims): hope
            for lead, hope in probing_leads(leads, starts.lead).items()
        }
        weight = TARGETED_WEIGHT if task.targeted and is_led else 1.0
        walker = Walker(task, shape, pace, next(iter(guided)), start, weight)
        probes = max(2, min(self.probes, task.slice_rows - 1))
        yield from drift(task, walker, Turns(task, walker, pace, guided, probes))
        yield from finish(task, walker, keep_adapts=self.keep is None)


def is_guessed(guide: Any) -> bool:
    return isinstance(guide, str) and guide in (OWN_PARENT, POPULAR_PARENTS)


def _default_keep(task: Task) -> float:
    # In L∞ a kept entry cannot grow to make up for a dropped one.
    return (0.14 if is_large(task.image.shape) else 0.24) * (3 if task.norm == "linf" else 1)
