"""Says what a test will ask of a service, before it begins."""

from __future__ import annotations

import math
import sys

from pytorch_lightning import Callback, LightningModule, Trainer

from robusteval.core.facts import facts_of
from robusteval.harness.evaluation import Evaluation
from robusteval.harness.opening import OPENING_ROWS
from robusteval.models.remote.network import ServedNetwork
from robusteval.module import RobustnessModule

FREE_ROWS = 2


class RequestForecast(Callback):
    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (isinstance(pl_module, RobustnessModule) and (service := facts_of(pl_module.model).service)):
            return
        images = sum(map(_images_to_go, pl_module.evaluations()))
        if images and trainer.is_global_zero:
            rows = images * (pl_module.settings.queries_to_go + FREE_ROWS)
            rows += 0 if all(evaluation.findings.is_checked for evaluation in pl_module.evaluations()) else OPENING_ROWS
            print(f"robusteval: {_forecast(service, rows, trainer.world_size)}", file=sys.stderr, flush=True)


def _images_to_go(evaluation: Evaluation) -> float:
    positions = evaluation.plan.positions
    return math.inf if positions is None else max(0, len(positions) - len(evaluation.records))


def _forecast(service: ServedNetwork, rows: float, processes: int) -> str:
    each, rate = service.rows_per_request, service.options.rate
    pace = f"{service.concurrency * processes} at once" + (f" and {rate * processes:g} a second" if rate else "")
    if math.isinf(rows):
        return f"{service.url} will get requests of up to {each} images until the data ends, at most {pace}."
    if each == 1:
        return f"{service.url} will get up to {rows:,} requests of one image each, at most {pace}, besides retries."
    return (
        f"{service.url} will be asked about up to {rows:,} images, besides retries. That makes "
        f"{math.ceil(rows / each):,} requests if each holds {each}, and more when few images are under attack; "
        f"at most {pace}."
    )
