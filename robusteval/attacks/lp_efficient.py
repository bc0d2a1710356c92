"""The attack of Zhou et al.: a dense attack, then the dimension-unimportance stage."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.registry import make_attack
from robusteval.attacks.steps.asking import within
from robusteval.attacks.steps.unimportance import default_entries_per_trial, drop_unimportant
from robusteval.errors import InputError


@dataclass(frozen=True, kw_only=True)
class LpEfficient(Attack):
    """Sign-OPT (or any dense attack), then reset the entries that the example does not need."""

    name = "lp-efficient"
    citation = "Zhou, Wang, Wang and Kang, 2024, arXiv 2407.03115"
    norms = ("l2", "linf")
    sparse = True

    dense: str | Attack = option("sign-opt", "The dense attack that runs first: a name or a class path.")
    dense_options: dict[str, Any] | None = option(None, "Options of the dense attack.")
    dense_share: float = option(0.75, "The dense attack's share of the budget (N / Q).", above=0, most=1)
    entries_per_trial: int | None = option(
        None, "Entries reset in each trial (P). Default: 10 up to 32×32, 500 at 224×224; half that in L∞.", least=1
    )
    harmless_weight: float = option(100.0, "Weight of harmless trials against harmful ones.", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dense_attack.sparse or self.dense_attack.fixed_epsilon:
            raise InputError(
                f"Option 'dense' is {self.dense_attack.label}, but the unimportance stage follows a dense attack "
                "that minimises a distance, such as sign-opt, hop-skip-jump or cgba."
            )

    @cached_property
    def dense_attack(self) -> Attack:
        return make_attack(self.dense, **(self.dense_options or {}))

    @property
    def full_revision(self) -> int:
        return self.revision + self.dense_attack.full_revision - 1

    def supports(self, norm: str, goal: str) -> bool:
        return super().supports(norm, goal) and self.dense_attack.supports(norm, goal)

    def search(self, task: Task) -> Steps[None]:
        task.shares_work &= self.dense_attack.shares_work
        yield from within(task, max(1, round(self.dense_share * task.budget)), self.dense_attack.search(task))
        if task.best is None and not task.targeted:  # Nothing to make sparse yet, so keep looking.
            yield from self.dense_attack.search(task)
        entries = self.entries_per_trial or default_entries_per_trial(task.size, task.norm)
        yield from drop_unimportant(task, entries, self.harmless_weight)
