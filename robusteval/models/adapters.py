"""What a Hugging Face folder may hold beside one model: an adapter such as LoRA, or other files of weights."""

from __future__ import annotations

import contextlib
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from robusteval.errors import InputError, import_extra
from robusteval.models.contents import some
from robusteval.models.unpickling import read_checkpoint
from robusteval.notes import inform, warn

_WEIGHT_FILES = ("adapter_model.safetensors", "adapter_model.bin")
_SUFFIXES = (".safetensors", ".bin", ".pt", ".pth", ".ckpt", ".onnx")


class Adapter:
    """Without peft, transformers passes over an adapter in silence; with it, it no longer says what is missing."""

    def __init__(self, name: str, config_file: str, transformers: Any) -> None:
        try:
            self._peft = import_extra("peft", "peft")
        except InputError as error:
            raise InputError(f"'{name}' holds an adapter, without which it is another model. {error}") from error
        self._name = name
        self._find = lambda file: transformers.utils.cached_file(
            name, file, _raise_exceptions_for_missing_entries=False, _raise_exceptions_for_connection_errors=False
        )
        self._base = json.loads(Path(config_file).read_text(encoding="utf-8")).get("base_model_name_or_path")
        self._is_beside_base = any(_holds_model(path) for path in Path(name).glob("*"))
        weights = next(filter(None, map(self._find, _WEIGHT_FILES)), None)
        if weights is None or not (self._base or self._is_beside_base):
            raise InputError(f"The adapter in '{name}' lacks its weights or the name of its base model. Save it again.")
        self._tensors = dict(read_checkpoint(Path(weights)))
        self.replaces = {key.removeprefix("base_model.model.") for key in self._tensors}
        """The names of its tensors. Those of a head are the base model's own."""

    def home_of(self, file: str) -> str:
        return self._name if self._find(file) else self._base

    @contextlib.contextmanager
    def base(self) -> Iterator[str]:
        if not self._is_beside_base:
            yield self._base
            return
        with tempfile.TemporaryDirectory() as folder:
            for path in Path(self._name).iterdir():
                if not path.name.startswith("adapter_"):
                    Path(folder, path.name).symlink_to(path.resolve())
            yield folder

    def head_arguments(self) -> dict[str, Any]:
        config = json.loads(Path(file).read_text(encoding="utf-8")) if (file := self._find("config.json")) else {}
        if names := config.get("id2label"):
            declared = {"problem_type": config["problem_type"]} if config.get("problem_type") else {}
            return {"id2label": {int(number): name for number, name in names.items()}, **declared}
        heads = [key for key in self._tensors if ".classifier." in key and "lora_" not in key]
        return {"num_labels": len(self._tensors[heads[-1]])} if heads else {}

    def merged_into(self, network: Any) -> Any:
        try:
            model = self._peft.PeftModel(network, self._peft.PeftConfig.from_pretrained(self._name))
            report = self._peft.set_peft_model_state_dict(model, self._tensors)
        except (RuntimeError, KeyError) as error:
            raise self._misfit(str(error)[:200]) from error
        unfilled = [key for key in report.missing_keys if ".default." in key and "modules_to_save" not in key]
        if strays := [*report.unexpected_keys, *unfilled]:
            raise self._misfit(some(strays))
        base = "the model beside it" if self._is_beside_base else f"'{self._base}'"
        inform("adapter-merged", f"The adapter in '{self._name}' is merged into {base}.")
        return model.merge_and_unload()

    def _misfit(self, cause: str) -> InputError:
        return InputError(
            f"The adapter in '{self._name}' does not fit its base model: {cause}. "
            "Merge it yourself with merge_and_unload(), and save the result."
        )


def adapter_of(name: str, transformers: Any) -> Adapter | None:
    config_file = transformers.utils.find_adapter_config_file(name)
    return None if config_file is None else Adapter(name, config_file, transformers)


def name_other_files(folder: Path, variant: str | None) -> None:
    files = sorted(path for pattern in ("*", "*/*") for path in folder.glob(pattern) if path.suffix in _SUFFIXES)
    own = [path for path in files if path.parent == folder and _holds_model(path, variant)]
    used = [path for path in own if path.suffix == ".safetensors"] or own
    used += [folder / name for name in _WEIGHT_FILES if (folder / "adapter_config.json").is_file()]
    if others := [path.relative_to(folder).as_posix() for path in files if path not in used]:
        tell = warn if any("adapter" in name for name in others) else inform
        tell("files-unused", f"Also in {folder}, and not used: {some(others)}. To test a subfolder's model, name it.")


def _holds_model(path: Path, variant: str | None = None) -> bool:
    """Whole, or as one shard."""
    stems = [f"{stem}.{variant}" if variant else stem for stem in ("model", "pytorch_model")]
    return path.suffix in _SUFFIXES[:2] and path.stem.partition("-0")[0] in stems
