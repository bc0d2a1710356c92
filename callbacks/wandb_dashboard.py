"""The callback that fills a W&B run after a test."""

from __future__ import annotations

import itertools
import json
import math
from collections import defaultdict
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from robusteval.engine.ledger import curve_queries
from robusteval.harness.evaluation import Evaluation
from robusteval.harness.loops import swap_prefix
from robusteval.metrics import median, success_rate
from robusteval.models.classifier import fingerprint
from robusteval.module import RobustnessModule
from robusteval.report.gallery import panels, representative
from robusteval.runs.files import json_safe
from robusteval.runs.folder import COLUMNS, Run, class_name
from robusteval.verdict.judge import Verdict
from robusteval.verdict.records import Record, column, curves

from .run_writer import RunWriter, model_name
from .wandb_training import picture, sparing_the_results, wandb_logger

EXAMPLES = 24
ARTIFACT_PARTS = (
    *("config.yaml", "run.json", "summary.json", "records.csv", "curves.npz", "report.html"),
    *("batches", "masks", "examples", "closest", "reference", "originals", "figures", "findings", "traffic"),
    *("survival.json", "witnesses"),
)

Example = tuple[Record, Tensor, Tensor]


class WandbDashboard(Callback):
    """Config, summary, curves, histograms, examples and the run folder. A `WandbLogger` brings it along by itself."""

    def __init__(self) -> None:
        self._first_examples: dict[int, list[Example]] = defaultdict(list)
        self._number = 1
        self._own_prefix: str | None = None

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The W&B run's first test keeps the plain keys. A later one goes under `test_2/`, Lightning's scalars too."""
        self._first_examples.clear()
        if (logger := wandb_logger(trainer)) and trainer.is_global_zero and isinstance(pl_module, RobustnessModule):
            with sparing_the_results():
                self._number = _enrol(logger.experiment, pl_module, _writer(trainer))
                if self._number > 1:
                    self._own_prefix = swap_prefix(logger, f"test_{self._number}", "/")

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not isinstance(pl_module, RobustnessModule):
            return
        kept = self._first_examples[dataloader_idx]
        for record, original, example in zip(
            outputs["records"], outputs["originals"], outputs["examples"], strict=True
        ):
            if record.found and len(kept) < EXAMPLES:
                kept.append((record, original.cpu().clone(), example.cpu().clone()))

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._restore_prefix(trainer)

    def _restore_prefix(self, trainer: Trainer) -> None:
        if self._own_prefix is not None:
            swap_prefix(wandb_logger(trainer), self._own_prefix, "-")
            self._own_prefix = None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Last of all hooks, so that the run folder is complete and safe whatever W&B does."""
        self._restore_prefix(trainer)
        examples, self._first_examples = self._first_examples, defaultdict(list)
        logger, writer = wandb_logger(trainer), _writer(trainer)
        if not (stage == "test" and logger and trainer.is_global_zero and isinstance(pl_module, RobustnessModule)):
            return
        evaluations = pl_module.evaluations() if pl_module.summary else []
        with sparing_the_results():
            for index, evaluation in enumerate(evaluations):
                saved = writer.runs[index] if writer and writer.runs else None
                prefix = _prefix(self._number) + f"loader_{index}/" * (len(evaluations) > 1)
                shown = _examples_table(pl_module, evaluation, _representative(saved) if saved else examples[index])
                _fill(logger.experiment, prefix, evaluation, shown, saved)


def _writer(trainer: Trainer) -> RunWriter | None:
    return next((writer for writer in getattr(trainer, "callbacks", ()) if isinstance(writer, RunWriter)), None)


def _prefix(number: int) -> str:
    return f"test_{number}/" * (number > 1)


def _enrol(experiment: Any, module: RobustnessModule, writer: RunWriter | None) -> int:
    """Writes the config, and says which test of the W&B run this is. One that resumes its folder keeps its number."""
    config = module.settings.stored() | {
        "model_name": model_name(module.model),
        "model_fingerprint": fingerprint(module.model),
    }
    config["budget"] = config.pop("queries")  # `queries` is the curves' axis.
    whole = json.loads(json.dumps(json_safe(config | {"folder": writer and str(writer.folder)})))
    for number in itertools.count(1):
        key = "robusteval" + f"_test_{number}" * (number > 1)
        if key not in experiment.config or (writer and experiment.config[key] == whole):
            break
    free = {name: value for name, value in config.items() if number == 1 and name not in experiment.config}
    experiment.config.update(free | {key: whole}, allow_val_change=True)
    return number


def _representative(run: Run) -> list[Example]:
    records = [
        record for group in representative(run.records, run.settings.norm, EXAMPLES // 3).values() for record in group
    ]
    return [(record, run.original(record.index), run.example(record.index)) for record in records]


def _fill(experiment: Any, prefix: str, evaluation: Evaluation, examples: Any, saved: Run | None) -> None:
    import wandb

    settings, records = evaluation.settings, list(evaluation.records.values())
    _log_curves(experiment, prefix, evaluation)
    if verdict := saved.verdict if saved else evaluation.verdict:
        _log_verdict(experiment, prefix, verdict)
    measures = ("first_success",) if settings.fixed_epsilon else (settings.norm, "pp", "queries")
    finite = {name: (values := column(records, name))[values.isfinite()] for name in measures}
    rows = [[_cell(getattr(record, name)) for name in COLUMNS] for record in records]
    experiment.log(
        {
            f"{prefix}histogram/{name}": wandb.Histogram(values.tolist(), num_bins=32)
            for name, values in finite.items()
            if len(values)
        }
        | {f"{prefix}records": wandb.Table(list(COLUMNS), rows), f"{prefix}examples": examples}
    )
    experiment.summary.update({prefix + key: value for key, value in evaluation.summary.items()})
    if saved:
        artifact = wandb.Artifact(f"{prefix.replace('/', '-')}run-{experiment.id}", "robusteval-run")
        for name in ARTIFACT_PARTS:
            if (path := saved.path / name).exists():
                (artifact.add_dir if path.is_dir() else artifact.add_file)(str(path), name)
        experiment.log_artifact(artifact)


def _log_verdict(experiment: Any, prefix: str, verdict: Verdict) -> None:
    import wandb

    experiment.summary.update({prefix + key: getattr(verdict, key) for key in ("trust", "why", "next_step")})
    header, *classes = verdict.class_table()
    notes = [[note.level, note.code, note.text] for note in verdict.notes]
    tables = {"notes": wandb.Table(["level", "code", "text"], notes), "classes": wandb.Table(list(header), classes)}
    experiment.log({prefix + name: table for name, table in tables.items()})


def _cell(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _log_curves(experiment: Any, prefix: str, evaluation: Evaluation) -> None:
    settings, table = evaluation.settings, curves(list(evaluation.records.values()))
    if not table.numel():
        return
    series = {f"{prefix}curve/success_rate": success_rate(table, settings.epsilon).tolist()}
    if not settings.fixed_epsilon:
        series[f"{prefix}curve/median_{settings.norm}"] = median(table).tolist()
    axis = f"{prefix}queries"
    experiment.define_metric(axis)
    for key in series:  # Lightning ties every key to its global step, which counts no queries.
        experiment.define_metric(key, step_metric=axis)
    for at, queries in enumerate(curve_queries(settings.queries)):
        experiment.log(
            {axis: queries} | {key: values[at] for key, values in series.items() if math.isfinite(values[at])}
        )


def _examples_table(module: RobustnessModule, evaluation: Evaluation, examples: list[Example]) -> Any:
    import wandb

    norm, names = module.settings.norm, module.class_names_in(evaluation)
    table = wandb.Table(["name", "original", "adversarial", "change", "untouched", "from", "to", norm, "pp"])
    for record, original, example in examples:
        shown = panels(original.float(), example.float())
        images = map(picture, (shown.original, shown.adversarial, shown.perturbation, shown.untouched))
        classes = (class_name(names, label or 0) for label in (record.label, record.adversarial_label))
        table.add_data(record.name, *images, *classes, getattr(record, norm), record.pp)
    return table
