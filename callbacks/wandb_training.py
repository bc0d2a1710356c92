"""The W&B dashboard of a training: the monitor's figures by epoch, and its examples before and after."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pytorch_lightning import Trainer
from torch import Tensor

from robusteval.notes import warn
from robusteval.report.gallery import panels
from robusteval.runs.images import to_picture

SHOWN = 8
SHOWN_SIDE = 224
AXIS = "epochs_trained"


def wandb_logger(trainer: Trainer) -> Any:
    """By its class's name, as it may be of `lightning.pytorch`."""
    named = (
        logger for logger in trainer.loggers if any(kind.__name__ == "WandbLogger" for kind in type(logger).__mro__)
    )
    return next(named, None)


@contextlib.contextmanager
def sparing_the_results() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        message = f"Logging to W&B failed ({error}). The results are unharmed; `wandb sync` uploads what was logged."
        warn("wandb-failed", message)


def picture(image: Tensor) -> Any:
    """In 8 bits, because wandb.Image casts floats without scaling; enlarged, because its viewer blurs."""
    import wandb

    small = to_picture(image)
    zoom = max(1, SHOWN_SIDE // max(small.size))
    return wandb.Image(small.resize((small.width * zoom, small.height * zoom), 0))


class Shown(NamedTuple):
    originals: Tensor
    examples: Tensor
    distances: list[float]


class TrainingDashboard:
    """It belongs to one fit, and does nothing without a `WandbLogger`."""

    def __init__(self) -> None:
        self._fresh: dict[str, float] = {}
        self._before: Shown | None = None
        self._latest: Shown | None = None

    def note(self, figures: dict[str, float], shown: Shown) -> None:
        self._fresh, self._latest = figures, shown

    def log_epoch(self, trainer: Trainer, tag: str) -> None:
        figures, self._fresh = self._fresh, {}
        if not (logger := self._logger(trainer)):
            return
        self._before = self._before or self._latest
        epochs = 0.0
        if not trainer.sanity_checking:
            batches, done = trainer.num_training_batches, trainer.fit_loop.epoch_loop.batch_idx + 1
            epochs = trainer.current_epoch + (done / batches if math.isfinite(batches) else 1)
        accuracies = {key: value for key, value in trainer.callback_metrics.items() if key.startswith("val_acc")}
        row = {f"by_epoch/{key}{tag}": float(value) for key, value in (figures | accuracies).items()}
        if row := {key: value for key, value in row.items() if math.isfinite(value)}:
            with sparing_the_results():
                logger.experiment.define_metric(AXIS)
                for key in row:  # Lightning ties every key to its global step.
                    logger.experiment.define_metric(key, step_metric=AXIS)
                logger.experiment.log({AXIS: epochs} | row)

    def log_examples(self, trainer: Trainer, norm: str, tag: str) -> None:
        before, after = self._before, self._latest
        if not ((logger := self._logger(trainer)) and before and after):
            return
        with sparing_the_results():
            import wandb

            columns = [f"{what} {when}" for when in ("before", "after") for what in ("example", "change", norm)]
            table = wandb.Table(["original", *columns])
            for row, original in enumerate(after.originals[: len(before.originals)]):
                table.add_data(picture(original), *_cells(before, row), *_cells(after, row))
            logger.experiment.log({f"before_and_after{tag}": table})

    def _logger(self, trainer: Trainer) -> Any:
        return wandb_logger(trainer) if trainer.is_global_zero and trainer.state.fn == "fit" else None

    def state_dict(self) -> list[Any]:
        return list(self._before or ())

    def load_state_dict(self, state: list[Any]) -> None:
        self._before = Shown(state[0].cpu(), state[1].cpu(), state[2]) if state else None


def _cells(shown: Shown, row: int) -> list[Any]:
    parts, distance = panels(shown.originals[row].float(), shown.examples[row].float()), shown.distances[row]
    return [picture(parts.adversarial), picture(parts.perturbation), distance if math.isfinite(distance) else None]
