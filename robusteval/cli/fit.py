"""`robusteval fit`: the training, then weights for the model's own library, and the report on before and after."""

from __future__ import annotations

import functools
import io
import math
import shutil
import tempfile
from pathlib import Path
from typing import Any, cast

import torch
from pytorch_lightning.callbacks import LambdaCallback
from torch.utils.data import DataLoader

from robusteval.attacks.registry import DEFAULT_ATTACK
from robusteval.cli.compare import publish, run_grid
from robusteval.cli.lightning import Command, run_fit, with_configs_read
from robusteval.core.answers import Model
from robusteval.core.facts import facts_of
from robusteval.data.sets import Selection, note_of
from robusteval.engine.oracle import Oracle
from robusteval.errors import InputError, import_extra, import_object
from robusteval.harness.ranks import together
from robusteval.models.loading import load_model
from robusteval.notes import collecting, warn
from robusteval.report import wording
from robusteval.report.comparison import Comparison
from robusteval.report.pages import COMPARISON_PAGES
from robusteval.runs.outputs import Output
from robusteval.settings import WHITE_BOX_NORMS

WEIGHTS = "weights.pt"
ATTACKED = 32
"""Held-out images that the report attacks, unless `data.count` says otherwise."""
CLASSIFIED = 2000
"""The most that it takes the accuracy from."""
_PRETRAINED = ("config.json", "*processor_config.json", "model*.safetensors*", "adapter_*")
_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy")


def fit_command(arguments: list[str]) -> int:
    command = Command("fit", with_configs_read(arguments))
    trainer: Any = command.trainer
    held_out = functools.cache(lambda: _held_out(command))
    if command.config.report:
        trainer.callbacks.append(LambdaCallback(on_fit_start=lambda *_: held_out()))  # Refused before the work.
    results = _result_names(command)
    if command.config.report:
        Output(command.out / "report", "comparison", command.inputs).check(*COMPARISON_PAGES)
    checkpoint = run_fit(command, *results)
    if trainer.datamodule is None:  # Spawned processes did the training, and only they loaded the images.
        command.datamodule.trainer = trainer
        command.datamodule.setup("fit")
    if trainer.is_global_zero and (note := note_of(command.datamodule.train_dataloader().dataset)):
        print(note)
    if trainer.is_global_zero and (accuracy := trainer.callback_metrics.get("val_accuracy")) is not None:
        print(f"Validation accuracy: {float(accuracy):.1f} %")
    if trainer.fast_dev_run:
        return 0
    weights = together(lambda: trainer.is_global_zero and _export(command.model.model, command.out))
    if trainer.is_global_zero:
        print(f"Checkpoint: {checkpoint}\nWeights: {weights}")
        model: Any = command.model.model
        if any(note.code == "normaliser-applied" for note in model.notes):
            flags = " ".join(f'--model.{name} "{model.spec[name]}"' for name in ("mean", "std"))
            warn("normaliser-apart", f"The new weights are the bare network's. Test them with {flags}.")
    if command.config.report:
        _report(command, held_out())
    return 0


def _result_names(command: Command) -> list[str]:
    classifier: Any = command.model.model
    if not hasattr(classifier.network, "save_pretrained"):
        return [WEIGHTS]
    Output(command.out, "fit", command.inputs).check_not_read("model")
    found = (path for form in _PRETRAINED for path in (command.out / "model").glob(form))
    return [WEIGHTS, "model/config.json", *(f"model/{path.name}" for path in found)]


def _export(classifier: Any, folder: Path) -> Path:
    """The bare network's state dict; and for a Hugging Face model, a folder for `from_pretrained`."""
    network, buffer = classifier.network, io.BytesIO()
    torch.save(network.cpu().state_dict(), buffer)
    (output := Output(folder, "fit")).write(WEIGHTS, buffer.getvalue())
    if not hasattr(network, "save_pretrained"):
        return folder / WEIGHTS
    processors = import_extra("transformers", "huggingface").AutoImageProcessor
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        network.save_pretrained(scratch)
        if network.name_or_path:
            processors.from_pretrained(network.name_or_path, trust_remote_code=False).save_pretrained(scratch)
        for saved in sorted(Path(scratch).iterdir()):
            (folder / "model").mkdir(exist_ok=True)
            with output.writing(f"model/{saved.name}") as path:
                shutil.move(saved, path)
    return folder / "model"


def _held_out(command: Command) -> Selection:
    images: Selection = command.datamodule.held_out(max(CLASSIFIED, command.settings["data"].get("count") or 0))
    if not len(images) or images.source.labels is None:
        raise InputError(
            "`report` needs labelled images that are not trained on. Raise data.val_count, or give the training "
            "images as data.train_source and others as data.source."
        )
    return images


def _report(command: Command, images: Selection) -> None:
    """The first weights and the last, attacked as `model` says on the same held-out images."""
    settings = command.settings
    attacked = sorted(images.indices[: settings["data"].get("count") or ATTACKED])
    chosen = {"indices": attacked, "count": None, "offset": 0, "only_correct": False, "sample": False}
    after = f"after {command.trainer.global_step} steps"  # A fit that goes on gets new run folders.
    trained: Any = command.model.model
    with collecting(silent=True):
        first = load_model(**trained.spec)
    fed = {name: trained.spec[name] for name in ("mean", "std", "input_range") if trained.spec.get(name)}
    models = {"before": {}, after: {"weights": str(command.out / WEIGHTS), "weights_key": None, **fed}}
    grid = {
        "model": settings["model"] | {"reference": "short"} | _in_the_trained_norm(command),
        "data": settings["data"] | chosen,
        "trainer": {key: settings["trainer"][key] for key in _PLACEMENT if key in settings["trainer"]},
        "models": {after: models[after]} if facts_of(first).untrained else models,  # A new head has no "before".
        "reference": command.model.settings.norm in WHITE_BOX_NORMS and command.model.settings.method is not None,
    }
    if comparison := run_grid(grid, command.out / "config.yaml", {}, command.out / "report", "Before and after"):
        loader = DataLoader(images, settings["data"]["batch_size"])
        device = command.trainer.strategy.root_device
        accuracies = [_accuracy(model.to(device), loader) for model in (first, trained)]
        comparison.title = _verdict(comparison, accuracies, len(images))
        publish(comparison, command.out / "report")


def _in_the_trained_norm(command: Command) -> dict[str, str]:
    """Unless the `model` section chose an attack, a norm or an ε, the report measures what the training was against."""
    trainer, model = cast(Any, command.trainer), command.settings["model"]
    kind = import_object("robusteval.callbacks.AdversarialTraining")
    norms = {callback.norm for callback in trainer.callbacks if isinstance(callback, kind)}
    is_chosen = model["attack"] != DEFAULT_ATTACK or any(map(model.get, ("attack_options", "norm", "epsilon")))
    if is_chosen or norms not in ({"l0"}, {"linf"}):
        return {}
    return {"attack": "sparse-evo", "norm": "l0"} if norms == {"l0"} else {"norm": "linf"}


def _accuracy(model: Model, loader: DataLoader[Any]) -> float:
    hits: list[bool] = []
    for batch in loader:
        oracle = Oracle(model, batch["image"])
        with oracle.ready():
            hits += oracle.labels(batch["image"]).eq(batch["label"]).tolist()
    return 100 * sum(hits) / len(hits)


def _verdict(comparison: Comparison, accuracies: list[float], count: int) -> str:
    """The distance is that of the strongest attack on each model, so that a masked one cannot pass for a gain."""
    text = f"Accuracy {accuracies[0]:.1f} → {accuracies[1]:.1f} % on {count:,} held-out images"
    if collapsed := comparison.collapsed_models:
        return f"{text}; the model has collapsed {' and '.join(collapsed)}, so its distances mean nothing"
    medians = [
        min((cell.median for cell in comparison.cells if cell.model == model and cell.minimises), default=math.nan)
        for model in comparison.models
    ]
    if any(map(math.isnan, medians)):
        return text
    return f"{text}; median {wording.NORM_NAMES[comparison.norm]} {' → '.join(map(wording.number, medians))}"
