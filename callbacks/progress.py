"""A progress bar that counts queries, since one batch can take hours."""

from __future__ import annotations

import sys
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm.auto import tqdm

from robusteval.module import RobustnessModule


class QueryProgress(Callback):
    """Queries spent, their rate and the time left, on the first process. It replaces Lightning's bar in a test."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._silenced: Any = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        lightning_bar: Any = trainer.progress_bar_callback
        if stage == "test" and getattr(lightning_bar, "is_enabled", False):
            lightning_bar.disable()
            self._silenced = lightning_bar

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not isinstance(pl_module, RobustnessModule):
            return
        evaluations = pl_module.evaluations()
        if not (trainer.is_global_zero and pl_module.settings.queries):
            return
        rows = [evaluation.plan.own_rows for evaluation in evaluations]
        images = None if None in rows else sum(filter(None, rows))
        self._bar = tqdm(
            desc=pl_module.settings.attack,
            total=images and images * pl_module.settings.queries_to_go,
            unit=" queries",
            unit_scale=True,
            smoothing=0.05,
            dynamic_ncols=True,
            mininterval=0.2 if sys.stderr.isatty() else 10,  # A log file needs no animation.
        )
        pl_module.progress = self._advance

    def _advance(self, spent: int, unspent: int) -> None:
        if self._bar.total:
            self._bar.total -= unspent
        self._bar.update(spent)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None and isinstance(pl_module, RobustnessModule):
            self._bar.leave = self._bar.n > 0
            self._bar.close()
            pl_module.progress = self._bar = None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._silenced is not None:
            self._silenced.enable()
            self._silenced = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_test_end(trainer, pl_module)
        self.teardown(trainer, pl_module, "test")
