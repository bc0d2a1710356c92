"""`robusteval extend`."""

from __future__ import annotations

import argparse
import inspect
import itertools
import shlex
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch import Tensor
from torch.utils.data import DataLoader

from robusteval.cli import terminal
from robusteval.cli.folders import add_model_flags, say_rechecked
from robusteval.cli.inputs import inputs_of
from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.checks import check_count
from robusteval.errors import InputError, import_object
from robusteval.harness.evaluation import Evaluation
from robusteval.harness.masks import Masks
from robusteval.models.fingerprints import fingerprint, same_fingerprint
from robusteval.module import RobustnessModule
from robusteval.report.pages import RUN_PAGES
from robusteval.runs.extension import Extension, StoredImages, check_extendable
from robusteval.runs.folder import Run, load_run, read_manifest
from robusteval.runs.outputs import Output
from robusteval.runs.resume import check_writable
from robusteval.runs.stored_model import check_attacked, stored_model
from robusteval.runs.verify import image_faults
from robusteval.settings import Settings
from robusteval.verdict.records import Record


class _StoredMasks(Masks):
    def __init__(self, run: Run) -> None:
        self._run, self.description = run, str(run.settings.region)

    def of(self, index: int, name: str, shape: tuple[int, ...]) -> Any:
        return self._run.mask(index)


class ExtendingModule(RobustnessModule):
    def __init__(self, model: Model, run: Run, queries: int, accelerate: str) -> None:
        taken = inspect.signature(RobustnessModule).parameters
        stored = {name: value for name, value in run.settings.stored().items() if name in taken}
        masks = _StoredMasks(run) if run.settings.region else None
        stored.update(queries=queries, accelerate=accelerate, mask=masks)
        super().__init__(model, **stored)
        self._extension = Extension(run, self.settings)
        self.settings = self._extension.settings

    def attack_pending(self, todo: Batch, evaluation: Evaluation) -> tuple[list[Record], Tensor]:
        def further(batch: Batch, settings: Settings) -> tuple[list[Record], Tensor]:
            self._report(0, (len(todo) - len(batch)) * self.settings.queries_to_go)
            return evaluation.attack(batch, settings, self._report)

        return self._extension.attack(todo, further, evaluation.other_examples)


def extend_command(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "robusteval extend",
        description="Go on from a finished run's examples to a larger budget. No image gets worse, and the run's own "
        "folder stays as it is. It imports the model and attack classes that the folder names.",
    )
    parser.add_argument("run", type=Path, help="a finished run folder")
    parser.add_argument("--queries", type=int, required=True, help="the new total for each image")
    parser.add_argument("--out", type=Path, required=True, help="the folder to write, or to resume")
    add_model_flags(parser)
    parser.add_argument("--batch_size", type=int, default=64, help="images attacked together")
    parser.add_argument("--accelerator", default="auto", help="as for Lightning's Trainer")
    parser.add_argument("--accelerate", default="on", help="search on a faster copy: on, off, auto or compile")
    options = parser.parse_args(arguments)
    check_count(options.batch_size, "batch_size")
    earlier, out = load_run(options.run.expanduser()), options.out.expanduser()
    if out.exists() and out.samefile(earlier.path):
        raise InputError("--out is the run's own folder, which stays as it is. Choose another.")
    check_extendable(earlier, options.queries)
    inputs = [earlier.path, *inputs_of({"model": {"source": options.model, "weights": options.weights}}, out)]
    check_writable(Output(out, "run", inputs), RUN_PAGES)
    model = stored_model(earlier, options.model, options.weights)
    module = ExtendingModule(model, earlier, options.queries, options.accelerate)
    has_begun = _has_begun(out, model)
    if not (has_begun and load_run(out).complete):  # Else nothing more is taken from the earlier run.
        say_rechecked(earlier.path, check_attacked(earlier, model, named=bool(options.model or options.weights)))
    if not (has_begun or same_fingerprint(earlier.manifest.model_fingerprint, fingerprint(model))):
        _check_examples(earlier, model)
    writer = import_object("robusteval.callbacks.RunWriter")(
        out, command=shlex.join(["robusteval", "extend", *arguments])
    )
    try:
        trainer = Trainer(
            accelerator=options.accelerator, devices=1, callbacks=[writer], logger=False, enable_checkpointing=False
        )
    except (ValueError, MisconfigurationException) as error:
        raise InputError(str(error)) from error
    trainer.test(module, _loader(earlier, options.batch_size), verbose=False)
    say_rechecked(out, writer.recheck_rows)
    terminal.print_run(writer.run)
    print(f"\nReport: {out / 'report.html'}")
    return 0


def _has_begun(out: Path, model: Model) -> bool:
    """With this model, whose answers were then checked."""
    return (out / "run.json").is_file() and same_fingerprint(read_manifest(out).model_fingerprint, fingerprint(model))


def _check_examples(run: Run, model: Model) -> None:
    """An example that is not improved on passes into the new run, so with a model in another form each is checked."""
    if faults := image_faults(run, model):
        raise InputError(
            f"{run.path} does not hold for this model, so it cannot be extended. {faults[0]} "
            "Give the model that was attacked; `robusteval verify` lists every mismatch."
        )


def _loader(run: Run, batch_size: int) -> DataLoader[dict[str, object]]:
    """Images of different sizes cannot share a batch."""
    images, batches = StoredImages(run), []
    for _, alike in itertools.groupby(range(len(images)), lambda position: images[position]["image"].shape):
        positions = list(alike)
        batches += [positions[first : first + batch_size] for first in range(0, len(positions), batch_size)]
    return DataLoader(images, batch_sampler=batches)
