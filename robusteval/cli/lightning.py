"""`robusteval test` and `robusteval fit`, on LightningCLI."""

from __future__ import annotations

import argparse
import contextlib
import hashlib
import inspect
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from robusteval.cli.configs import merged, read_config, slug
from robusteval.cli.configured import ConfiguredModule
from robusteval.cli.folders import say_rechecked
from robusteval.cli.inputs import config_files, inputs_of
from robusteval.cli.tracking import wandb_logging
from robusteval.cli.values import Section, as_json, plain_message, typed, typed_flags
from robusteval.core.textfiles import read_yaml
from robusteval.data.datamodule import ImageData
from robusteval.errors import InputError, import_object
from robusteval.harness.ranks import together
from robusteval.models.loading import with_weights
from robusteval.models.weights import read_checkpoint
from robusteval.report import write_report
from robusteval.report.pages import RUN_PAGES
from robusteval.runs.files import json_text, locked
from robusteval.runs.folder import Run
from robusteval.runs.outputs import Output
from robusteval.runs.resume import changed_error, changed_values, check_writable
from robusteval.runs.survival import FILE as SURVIVAL_FILE
from robusteval.runs.survival import measure_survival
from robusteval.runs.training import TRAINING_FILE, start_changes, stored_training, training_start
from robusteval.verdict.gates import THRESHOLDS

CHECKPOINT = "last.ckpt"
_NAMING_DEFAULTS = (
    *("attack", "queries", "quantize", "seed", "reference", "accelerate", "learning_rate", "weight_decay"),
    *("root", "only_correct", "sample", "offset", "batch_size", "num_workers", "val_count", "augment"),
)
SETTING_TYPES = Section(
    model=Section.of(ConfiguredModule),
    data=Section.of(ImageData),
    trainer=Section.of(Trainer),
    seed_everything=bool | int,
    **dict.fromkeys(("out", "ckpt_path", "wandb_project", "wandb_group", "baseline"), str | None),
    gate_on=str,
    **dict.fromkeys(THRESHOLDS, float | None),
)


class _LastCheckpoint(ModelCheckpoint):
    """A class of its own, so that its saved state cannot collide with that of a user's ModelCheckpoint."""

    def _save_checkpoint(self, trainer: Trainer, filepath: str) -> None:
        output = Output(Path(filepath).parent, "fit")
        with output.writing(CHECKPOINT) if trainer.is_global_zero else contextlib.nullcontext():
            super()._save_checkpoint(trainer, filepath)


@dataclass(eq=False)
class _FitStart(Callback):
    """Takes the folder once the images are loaded, and before a checkpoint is."""

    output: Output
    settings: dict[str, Any]
    results: Sequence[str]
    goes_on: bool

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if not trainer.fast_dev_run:
            together(lambda: self._begin(pl_module.model, trainer.datamodule) if trainer.is_global_zero else None)

    def _begin(self, model: Any, data: ImageData) -> None:
        output, start = self.output, training_start(model, data.training_images)
        if self.goes_on and (changes := list(start_changes(stored_training(output.folder), start, model))):
            raise changed_error(output.folder, "training", changes)
        for name in (*self.results, CHECKPOINT):
            output.adopt(name)
        output.write(TRAINING_FILE, json_text({"config": self.settings, **start}))
        if not output.reads("config.yaml"):
            output.write("config.yaml", yaml.safe_dump(self.settings, sort_keys=False))


class Command(LightningCLI):
    """Parses the arguments and builds the model, the data and the Trainer; the caller runs them."""

    model: ConfiguredModule

    def __init__(self, name: str, arguments: list[str]) -> None:
        self.name, self._config_files = name, getattr(arguments, "config_files", [])
        trainer_defaults = {"devices": 1, "logger": False, "enable_model_summary": False}
        try:
            super().__init__(
                ConfiguredModule,
                ImageData,
                save_config_callback=None,
                trainer_defaults=trainer_defaults
                | ({"max_epochs": 10} if name == "fit" else {"enable_checkpointing": False}),
                seed_everything_default=0,
                parser_kwargs={"prog": f"robusteval {name}", "exit_on_error": False},
                args=typed_flags(arguments, SETTING_TYPES),
                run=False,
                auto_configure_optimizers=name == "fit",
                load_from_checkpoint_support=False,
            )
        except (argparse.ArgumentError, MisconfigurationException, ValueError) as error:
            raise _own_cause(error) or InputError(
                f"{plain_message(error)}\nSee `robusteval {name} --help_all`."
            ) from error

    def before_instantiate_classes(self) -> None:
        if self.config.get("gate_on") == "closest" and self.config.model.reference == "short":
            self.config.model.reference = "short-all"
        self.settings: dict[str, Any] = yaml.safe_load(self.parser.dump(self.config))
        self.out = Path(self.config.out or self._default_folder()).expanduser()
        self.inputs = [*self._config_files, *inputs_of(self.settings, self.out)]
        """The files and folders that the command reads, and so never replaces."""
        if self.name == "fit":
            last = _LastCheckpoint(self.out, Path(CHECKPOINT).stem, enable_version_counter=False)
            self.trainer_defaults["callbacks"] = [last]

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--out", type=str | None, help="The folder to write, or to resume. By default one in runs/."
        )
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to test, or to go on training from.")
        parser.add_argument("--wandb", action="store_true", help="Log to Weights & Biases.")
        parser.add_argument("--wandb_project", type=str, default="robusteval", help="The W&B project.")
        parser.add_argument("--wandb_group", type=str | None, help="The W&B group.")
        if self.name == "fit":
            parser.add_argument(
                "--report",
                action="store_true",
                default=None,
                help="Attack the first and last weights on unseen images.",
            )
        if self.name == "test":
            parser.add_argument(
                "--jpeg_survival", action="store_true", help="Ask which examples survive JPEG: two more rows each."
            )
            for key in THRESHOLDS:
                side = "under" if key.startswith("min") else "over"
                parser.add_argument(
                    f"--{key}", type=float | None, help=f"Exit with status 3 if {key[4:]} is {side} this."
                )
            parser.add_argument(
                "--baseline", type=str | None, help="A finished run. Exit with status 3 if this model is really worse."
            )
            parser.add_argument(
                "--gate_on",
                type=str,
                default="attack",
                help="What the thresholds judge: the label-only attack, or the closest example of any search.",
            )
            parser.set_defaults({"model.reference": "short"})

    def after_instantiate_classes(self) -> None:
        if self.name != "test":
            return
        if self.config.ckpt_path:  # Only the weights: the attack's settings come from the command, not from training.
            path = Path(self.config.ckpt_path).expanduser()
            classifier: Any = self.model.model
            self.model.model = with_weights(classifier, path)

    def _default_folder(self) -> str:
        """The same settings give the same folder, so the same command resumes."""
        deciding = ("model", "data", "ckpt_path") + (("trainer", "seed_everything") if self.name == "fit" else ())
        settings = self.settings | {
            section: _without_later_defaults(self.settings[section], kind)
            for section, kind in (("model", ConfiguredModule), ("data", ImageData))
        }
        digest = hashlib.sha256(json.dumps([settings.get(key) for key in deciding], sort_keys=True).encode())
        return f"runs/{slug(self.config.model.attack) if self.name == 'test' else 'fit'}-{digest.hexdigest()[:8]}"

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        tracking = wandb_logging(self.trainer, self.out, self.config.wandb_project, self.config.wandb_group)
        try:
            with tracking if self.config.wandb else contextlib.nullcontext():
                yield
        except MisconfigurationException as error:
            raise InputError(str(error)) from error


def _without_later_defaults(section: dict[str, Any], kind: type) -> dict[str, Any]:
    """A new argument that is left alone must not change the name of a folder, nor must the short reference."""
    section = section | ({"reference": False} if section.get("reference") in ("short", "short-all") else {})
    defaults = {name: parameter.default for name, parameter in inspect.signature(kind).parameters.items()}
    return {key: value for key, value in section.items() if key in _NAMING_DEFAULTS or value != defaults.get(key)}


def _own_cause(error: BaseException | None) -> InputError | None:
    """The parser wraps errors from constructors in long ones of its own."""
    causes = []
    while error is not None:
        causes.append(error)
        error = error.__cause__
    return next((InputError(str(cause)) for cause in causes if isinstance(cause, InputError)), None)


class _Arguments(list[str]):
    """A command line that knows the config files that it was read from."""

    def __init__(self, arguments: Iterable[str], config_files: Iterable[Path]) -> None:
        super().__init__(arguments)
        self.config_files = list(config_files)


def as_arguments(config: dict[str, Any], config_files: Iterable[Path] = ()) -> list[str]:
    return _Arguments([f"--config={as_json(typed(config, SETTING_TYPES, ''))}"], config_files)


def with_configs_read(arguments: list[str]) -> list[str]:
    """Config files are read here, for their encodings and limits. Flags override them wherever they stand."""
    picker = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    picker.add_argument("-c", "--config", action="append", default=[])
    known, rest = picker.parse_known_args(arguments)
    read = as_arguments(merged(*map(read_config, known.config))) if known.config else []
    return _Arguments(read + rest, config_files(*known.config))


def check_test(command: Command, *, report: bool = True) -> None:
    """Refuses a folder that cannot take the run, before images are chosen or W&B is started."""
    if command.trainer.is_global_zero and not getattr(command.trainer, "fast_dev_run", False):
        names = [*(RUN_PAGES if report else ()), *[SURVIVAL_FILE] * bool(command.config.jpeg_survival)]
        check_writable(Output(command.out, "run", command.inputs), names)


def run_test(command: Command, repeat: str, *, report: bool = True) -> Run | None:
    """The finished run; None on all processes but the first."""
    config = command.settings | {"out": str(command.out)}
    check_test(command, report=report)
    writer = import_object("robusteval.callbacks.RunWriter")(
        command.out, report=report, config=config, command=repeat, inputs=command.inputs
    )
    command.trainer.callbacks.append(writer)  # type: ignore[attr-defined]
    with command.running():
        command.trainer.test(command.model, datamodule=command.datamodule, verbose=False)
    say_rechecked(command.out, writer.recheck_rows)
    if writer.run and command.config.jpeg_survival:
        measure_survival(writer.run, command.model.model)
        if report:
            write_report(writer.run)
    return writer.run


def check_fit(command: Command, *results: str) -> Output:
    """Refuses a folder that cannot take the training and its `results`."""
    checkpoint, given = command.out / CHECKPOINT, command.config.ckpt_path
    if given and checkpoint.is_file() and Path(given).is_file() and checkpoint.samefile(given):
        command.config.ckpt_path = None  # That is how every fit goes on.
        command.inputs = [path for path in command.inputs if path != Path(given)]
    output = Output(command.out, "fit", command.inputs)
    # The config of a fit that goes on may be the one that is given, and then stays as it is.
    keeps_config = checkpoint.is_file() and output.reads("config.yaml")
    output.check(CHECKPOINT, TRAINING_FILE, *results, *([] if keeps_config else ["config.yaml"]))
    return output


def run_fit(command: Command, *results: str) -> Path:
    """Train, or go on from the folder's checkpoint, which it returns. The caller will write `results` beside it."""
    trainer, checkpoint, output = command.trainer, command.out / CHECKPOINT, check_fit(command, *results)
    resume = command.config.ckpt_path or (checkpoint if checkpoint.is_file() else None)
    if resume:
        read_checkpoint(Path(resume))  # For its clear refusal of an unsafe or damaged file.
    goes_on = bool(resume) and not command.config.ckpt_path
    if goes_on:
        _check_same_training(command)

    trainer.callbacks.insert(0, _FitStart(output, command.settings, results, goes_on))  # type: ignore[attr-defined]
    with locked(command.out) if trainer.is_global_zero else contextlib.nullcontext(), command.running():
        trainer.fit(command.model, datamodule=command.datamodule, ckpt_path=resume, weights_only=True)
    return checkpoint


def _check_same_training(command: Command) -> None:
    def deciding(config: dict[str, Any]) -> dict[str, Any]:
        data = {key: value for key, value in config["data"].items() if key not in ("root", "num_workers")}
        model = {key: value for key, value in config["model"].items() if key != "reference"}
        return {"model": model, "data": data, "callbacks": config["trainer"].get("callbacks")}

    if not (stored := stored_training(command.out).get("config")):
        if not (command.out / "config.yaml").is_file():
            return
        stored = read_yaml(command.out / "config.yaml")
    with contextlib.suppress(argparse.ArgumentError):  # An argument that is newer than the folder had its default.
        stored = yaml.safe_load(command.parser.dump(command.parser.parse_args(as_arguments(stored))))
    if changes := list(changed_values(deciding(stored), deciding(command.settings))):
        raise changed_error(command.out, "training", changes)
