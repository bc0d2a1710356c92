"""The callback that writes a run folder, and resumes from it."""

from __future__ import annotations

import contextlib
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning import Callback, LightningModule, Trainer

import robusteval
from robusteval.data.plan import gather
from robusteval.errors import InputError
from robusteval.models.classifier import fingerprint
from robusteval.module import RobustnessModule
from robusteval.pixels import image_digest
from robusteval.report import write_report
from robusteval.runs.files import locked, write_atomically
from robusteval.runs.folder import (
    Manifest,
    Run,
    has_images,
    load_run,
    read_manifest,
    read_records,
    write_batch,
    write_manifest,
    write_tables,
)
from robusteval.runs.resume import check_resumable

LIBRARIES = ("torch", "torchvision", "pytorch-lightning", "torchmetrics", "numpy", "pillow")


class RunWriter(Callback):
    """Saves every batch as it is finished. Testing again into the same folder attacks only what is missing.

    Args:
        folder: The run folder. With several nodes it must be on a file system that they share.
        report: Write `report.html` at the end.
        config: What to store as `config.yaml`. By default the attack's settings.
        command: The command that repeats the run, for the report.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        report: bool = True,
        config: dict[str, Any] | None = None,
        command: str | None = None,
    ) -> None:
        self.folder = Path(folder).expanduser()
        self.report, self.config, self.command = report, config, command
        self.run: Run | None = None
        """The finished run, on the first process."""
        self._lock: contextlib.ExitStack | None = None

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not isinstance(pl_module, RobustnessModule):
            raise InputError("RunWriter saves the test of a RobustnessModule. Wrap your model in one.")
        self.run, refusal = None, None
        manifest = self._manifest(pl_module)
        if trainer.is_global_zero:
            try:
                self._open(manifest)
            except InputError as error:
                refusal = str(error)
        if refusal := gather(refusal)[0]:  # Every process must stop, or the others would wait for ever.
            raise InputError(refusal)
        if not all(gather((self.folder / "run.json").is_file())):
            raise InputError(f"Not every node sees {self.folder}. Put the run folder on a shared file system.")
        stored = read_records(self.folder)
        pl_module.records.update((index, record) for index, record in stored.items() if has_images(self.folder, record))
        if trainer.is_global_zero:
            write_tables(self._as_run(pl_module, complete=False))

    def _open(self, manifest: Manifest) -> None:
        with contextlib.ExitStack() as lock:
            lock.enter_context(locked(self.folder))
            if not check_resumable(self.folder, manifest):
                config = self.config or {"model": manifest.settings.stored()}
                write_atomically(
                    self.folder / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
                )
                write_manifest(self.folder, manifest)
            for leftover in self.folder.rglob(".*.partial"):
                leftover.unlink(missing_ok=True)
            self._lock = lock.pop_all()

    def _manifest(self, module: RobustnessModule) -> Manifest:
        plan, pool = module.test_data()
        spec = getattr(module.model, "spec", None)
        return Manifest(
            settings=module.settings,
            model_fingerprint=fingerprint(module.model),
            model_name=_model_name(module.model, spec),
            model_spec=spec if isinstance(spec, dict) else None,
            class_names=module.class_names,
            self_labelled=plan.self_labelled,
            selection=getattr(getattr(plan.loader, "dataset", None), "note", ""),
            pool_digest=None if pool is None else image_digest(pool.images),
            versions={"robusteval": robusteval.__version__, "python": platform.python_version()}
            | {name: metadata.version(name) for name in LIBRARIES},
            command=self.command,
            images=None if plan.positions is None else plan.digests(),
        )

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        if outputs["records"]:
            write_batch(self.folder, outputs["records"], outputs["originals"], outputs["examples"])

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and isinstance(pl_module, RobustnessModule):
            self.run = self._as_run(pl_module, complete=True)
            write_tables(self.run)
            if self.report:
                write_report(self.run)
        self._release()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._lock is not None:
            with contextlib.suppress(OSError, InputError):  # The disk may be what failed; the batches are safe.
                write_tables(load_run(self.folder))
        self._release()

    def _as_run(self, module: RobustnessModule, *, complete: bool) -> Run:
        return Run(self.folder, read_manifest(self.folder), list(module.records.values()), complete)

    def _release(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None


def _model_name(model: object, spec: Any) -> str:
    if not isinstance(spec, dict):
        network = getattr(model, "network", model)
        return getattr(network, "__name__", type(network).__name__)
    source = Path(spec["source"]).name if Path(spec["source"]).is_absolute() else spec["source"]
    source = {"demo": "the demo network"}.get(source, source.removeprefix("robusteval.models."))
    return f"{source} ({Path(spec['weights']).name})" if spec["weights"] else source
