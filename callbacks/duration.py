"""Says how long a training will take, as soon as its pace is known."""

from __future__ import annotations

import math
import statistics
import sys
import time
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

TIMED_BATCHES = 3


def announce(trainer: Trainer, text: str) -> None:
    """For what is of use only before the work, and so cannot wait for the notes at its end."""
    if trainer.is_global_zero:
        print(f"robusteval: {text}", file=sys.stderr, flush=True)


class DurationForecast(Callback):
    """It times the three batches after the first, which is slow. Clean warm-up epochs make it too hopeful."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._ends: list[float] = []

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any) -> None:
        if len(self._ends) > TIMED_BATCHES:
            return
        self._ends.append(time.monotonic())
        if len(self._ends) > TIMED_BATCHES:
            pace = statistics.median(end - start for start, end in zip(self._ends, self._ends[1:], strict=False))
            steps = trainer.estimated_stepping_batches
            batches = (steps - trainer.global_step) * trainer.accumulate_grad_batches if steps >= 0 else math.inf
            announce(trainer, forecast(pace, max(0, batches)))


def forecast(pace: float, batches: float) -> str:
    if math.isinf(batches):
        return f"A batch takes {pace:.2g} seconds, and this training has no set length."
    seconds = pace * batches
    size, unit = (3600, "hours") if seconds > 3 * 3600 else (60, "minutes") if seconds > 90 else (1, "seconds")
    count = max(1, round(seconds / size))
    return (
        f"Training will take about {count} {unit} more: {batches:,} batches at {pace:.2g} seconds. "
        "Validation and a report come on top."
    )
