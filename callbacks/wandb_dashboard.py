"""The callback that fills a W&B run after a test."""

from __future__ import annotations

import math
import warnings
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger
from torch import Tensor

from robusteval.engine.ledger import curve_queries
from robusteval.errors import RobustevalWarning
from robusteval.metrics import median, success_rate
from robusteval.module import RobustnessModule
from robusteval.records import Record, column, curves
from robusteval.report.gallery import panels, representative
from robusteval.runs.folder import COLUMNS, Run, class_name
from robusteval.runs.images import to_picture

from .run_writer import RunWriter

EXAMPLES = 24
SHOWN_SIDE = 224
ARTIFACT_PARTS = (
    *("config.yaml", "run.json", "summary.json", "records.csv", "curves.npz", "report.html"),
    *("batches", "examples", "originals", "figures"),
)

Example = tuple[Record, Tensor, Tensor]


class WandbDashboard(Callback):
    """Config, summary, curves, histograms, examples and the run folder. A `WandbLogger` brings it along by itself."""

    def __init__(self) -> None:
        self._first_examples: list[Example] = []

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        if not isinstance(pl_module, RobustnessModule):
            return
        for record, original, example in zip(
            outputs["records"], outputs["originals"], outputs["examples"], strict=True
        ):
            if record.found and len(self._first_examples) < EXAMPLES:
                self._first_examples.append((record, original.cpu().clone(), example.cpu().clone()))

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Last of all hooks, so that the run folder is complete and safe whatever W&B does."""
        examples, self._first_examples = self._first_examples, []
        logger = next((logger for logger in trainer.loggers if isinstance(logger, WandbLogger)), None)
        if not (stage == "test" and logger and trainer.is_global_zero and isinstance(pl_module, RobustnessModule)):
            return
        callbacks = getattr(trainer, "callbacks", [])
        saved = next((writer.run for writer in callbacks if isinstance(writer, RunWriter)), None)
        try:
            _fill(logger.experiment, pl_module, _representative(saved) if saved else examples, saved)
        except Exception as error:
            message = (
                f"Logging to W&B failed ({error}). The results are unharmed; `wandb sync` uploads what was logged."
            )
            warnings.warn(message, RobustevalWarning, stacklevel=2)


def _representative(run: Run) -> list[Example]:
    records = [
        record for group in representative(run.records, run.settings.norm, EXAMPLES // 3).values() for record in group
    ]
    return [(record, run.original(record.index), run.example(record.index)) for record in records]


def _fill(experiment: Any, module: RobustnessModule, examples: list[Example], saved: Run | None) -> None:
    import wandb

    settings, records = module.settings, list(module.records.values())
    model = (
        {"model_name": saved.manifest.model_name, "model_fingerprint": saved.manifest.model_fingerprint}
        if saved
        else {}
    )
    config = settings.stored() | model
    config["budget"] = config.pop("queries")  # `queries` is the curves' axis.
    experiment.config.update(config, allow_val_change=True)
    _log_curves(experiment, module)
    measures = ("first_success",) if settings.fixed_epsilon else (settings.norm, "pp", "queries")
    finite = {name: (values := column(records, name))[values.isfinite()] for name in measures}
    rows = [[_cell(getattr(record, name)) for name in COLUMNS] for record in records]
    experiment.log(
        {
            f"histogram/{name}": wandb.Histogram(values.tolist(), num_bins=32)
            for name, values in finite.items()
            if len(values)
        }
        | {"records": wandb.Table(list(COLUMNS), rows), "examples": _examples_table(module, examples)}
    )
    experiment.summary.update(module.summary)
    if saved:
        artifact = wandb.Artifact(f"run-{experiment.id}", "robusteval-run")
        for name in ARTIFACT_PARTS:
            if (path := saved.path / name).exists():
                (artifact.add_dir if path.is_dir() else artifact.add_file)(str(path), name)
        experiment.log_artifact(artifact)


def _cell(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _log_curves(experiment: Any, module: RobustnessModule) -> None:
    settings, table = module.settings, curves(list(module.records.values()))
    if not table.numel():
        return
    series = {"curve/success_rate": success_rate(table, settings.epsilon).tolist()}
    if not settings.fixed_epsilon:
        series[f"curve/median_{settings.norm}"] = median(table).tolist()
    experiment.define_metric("queries")
    for key in series:  # Lightning ties every key to its global step, which counts no queries.
        experiment.define_metric(key, step_metric="queries")
    for at, queries in enumerate(curve_queries(settings.queries)):
        experiment.log(
            {"queries": queries} | {key: values[at] for key, values in series.items() if math.isfinite(values[at])}
        )


def _examples_table(module: RobustnessModule, examples: list[Example]) -> Any:
    import wandb

    norm, names = module.settings.norm, module.class_names
    table = wandb.Table(["name", "original", "adversarial", "change", "untouched", "from", "to", norm, "pp"])
    for record, original, example in examples:
        shown = panels(original.float(), example.float())
        # As 8-bit pictures, because wandb.Image casts floats without scaling; enlarged, because its viewer blurs.
        pictures = [
            to_picture(image) for image in (shown.original, shown.adversarial, shown.perturbation, shown.untouched)
        ]
        zoom = max(1, SHOWN_SIDE // max(pictures[0].size))
        images = [wandb.Image(picture.resize((picture.width * zoom, picture.height * zoom), 0)) for picture in pictures]
        classes = (class_name(names, label or 0) for label in (record.label, record.adversarial_label))
        table.add_data(record.name, *images, *classes, getattr(record, norm), record.pp)
    return table
