"""The callback that writes a run folder, and resumes from it."""

from __future__ import annotations

import os
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

import robusteval
from robusteval.core.pixels import image_digest
from robusteval.data.sets import note_of
from robusteval.errors import InputError
from robusteval.harness.evaluation import Evaluation
from robusteval.harness.loops import Home
from robusteval.harness.opening import OPENING_ROWS
from robusteval.harness.ranks import gather, together
from robusteval.models.classifier import fingerprint
from robusteval.module import RobustnessModule
from robusteval.notes import warn
from robusteval.report import write_report
from robusteval.report.pages import RUN_PAGES
from robusteval.runs.folder import Manifest, Run

from .claim import Claim
from .questioning import Questioning

LIBRARIES = ("torch", "torchvision", "pytorch-lightning", "torchmetrics", "numpy", "pillow")


class RunWriter(Callback):
    """Saves every batch as it is finished. Testing again into the same folder attacks only what is missing.

    Args:
        folder: The run folder. With several nodes it must be on a file system that they share. With several
            loaders, each gets a run folder in it: `loader-0`, `loader-1` and so on.
        report: Write `report.html` at the end.
        config: What to store as `config.yaml`. By default the attack's settings.
        command: The command that repeats the run, for the report.
        inputs: Files and folders that the test reads. A `folder` where one of them would be replaced is refused.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        report: bool = True,
        config: dict[str, Any] | None = None,
        command: str | None = None,
        inputs: Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        self.folder = Path(folder).expanduser()
        self.report, self.config, self.command, self.inputs = report, config, command, list(inputs)
        self.runs: list[Run] = []
        """The finished runs, one for each loader, on the first process."""
        self.recheck_rows = 0
        """Those that showed the model to be the one of the stored work, on the first process. They are no queries."""
        self._claims: list[Claim] = []
        self._questionings: list[Questioning] = []
        self._home = Home(self)

    @property
    def run(self) -> Run | None:
        """The finished run, or that of the first loader."""
        return self.runs[0] if self.runs else None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "test":
            self.runs, self.recheck_rows = [], 0

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not isinstance(pl_module, RobustnessModule):
            raise InputError("RunWriter saves the test of a RobustnessModule. Wrap your model in one.")
        if getattr(trainer, "fast_dev_run", False):
            warn("trial-run", f"fast_dev_run is a trial, so nothing is saved in {self.folder}.")
            return
        evaluations = pl_module.evaluations()
        if len(evaluations) > 1 and any(gather((self.folder / "run.json").exists())):
            raise InputError(f"{self.folder} holds the run of one loader. Choose another folder for several.")
        for index, evaluation in enumerate(evaluations):
            folder = self.folder / f"loader-{index}" if len(evaluations) > 1 else self.folder
            claim = Claim(folder, trainer.is_global_zero, self.inputs, RUN_PAGES if self.report else ())
            self._claims.append(claim)
            manifest = self._manifest(pl_module, evaluation)
            rows = OPENING_ROWS // (trainer.world_size * len(evaluations))
            questioning = Questioning(folder, manifest, evaluation, trainer.strategy.root_device, rows)
            self._questionings.append(questioning)
            config = self.config or {"model": manifest.settings.stored()}
            evaluation.records.update(claim.open(manifest, config, questioning))
            evaluation.findings.keep_in(claim.folder, trainer.global_rank)
            evaluation.journal = claim.keep_answers(evaluation.facts.service)
            together(questioning.begin)
            self.recheck_rows += questioning.recheck_rows

    def _manifest(self, module: RobustnessModule, evaluation: Evaluation) -> Manifest:
        plan, pool = evaluation.plan, evaluation.pool
        spec = getattr(module.model, "spec", None)
        if isinstance(spec, dict) and module.trainer.ckpt_path:
            spec = spec | {"weights": str(Path(module.trainer.ckpt_path).resolve())}
        return Manifest(
            settings=evaluation.run_settings,
            model_fingerprint=fingerprint(module.model),
            model_name=model_name(module.model, spec),
            model_spec=spec if isinstance(spec, dict) else None,
            class_names=module.class_names_in(evaluation),
            self_labelled=plan.self_labelled,
            selection=note_of(getattr(plan.loader, "dataset", None)),
            pool_digest=None if pool is None else image_digest(pool.images),
            versions={"robusteval": robusteval.__version__, "python": platform.python_version()}
            | {name: metadata.version(name) for name in LIBRARIES},
            command=self.command,
            conventions=evaluation.facts.conventions.stored(),
            images=None if plan.positions is None else plan.digests(),
        )

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._claims and outputs["records"]:
            self._claims[dataloader_idx].add(outputs)
            self._questionings[dataloader_idx].after_batch(outputs["records"])

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._claims and trainer.is_global_zero and isinstance(pl_module, RobustnessModule):
            pairs = zip(self._claims, pl_module.records_by_loader, strict=True)
            self.runs = [claim.finish(records) for claim, records in pairs]
            for run in self.runs if self.report else ():
                write_report(run)
            self._home.send(trainer, "runs", "recheck_rows")
        self._release()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        for claim in self._claims:
            claim.abandon()
        self._release()

    def _release(self) -> None:
        self._questionings = []
        while self._claims:
            self._claims.pop().release()


def model_name(model: object, spec: Any = None) -> str:
    spec = spec or getattr(model, "spec", None)
    if not isinstance(spec, dict):
        network = getattr(model, "network", model)
        return getattr(network, "__name__", type(network).__name__)
    source = Path(spec["source"]).name if Path(spec["source"]).is_absolute() else spec["source"]
    source = {"demo": "the demo network"}.get(source, source.removeprefix("robusteval.models."))
    return f"{source} ({Path(spec['weights']).name})" if spec["weights"] else source
