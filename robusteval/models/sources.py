"""From a source's name to its network, with what the source knows of it."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from robusteval.core.answers import Model
from robusteval.core.conventions import Conventions
from robusteval.core.decisions import Decision, Embedding
from robusteval.core.estimators import as_callable
from robusteval.core.facts import conventions_of
from robusteval.errors import InputError, import_object
from robusteval.models import hubs
from robusteval.models.contents import members
from robusteval.models.exported import ExportedNetwork, OnnxNetwork
from robusteval.models.hugging_face import from_hugging_face
from robusteval.models.networks import SmallNet
from robusteval.models.tflite import TfliteNetwork
from robusteval.models.unpickling import read_checkpoint, refuse_torchscript
from robusteval.models.weights import SavedWeights, saved_tensors
from robusteval.notes import collecting, inform, tell

_FILES = {".onnx": OnnxNetwork, ".pt2": ExportedNetwork, ".tflite": TfliteNetwork}
_WEIGHT_FILES = (".pt", ".pth", ".ckpt", ".safetensors", ".bin")
_PICKLES = (".pkl", ".pickle", ".joblib", ".sav")
_TIMM = ("timm/", "timm:", "hf:timm/")


class Source:
    def __init__(self, name: str, saved: SavedWeights | None, fooled: Decision | None) -> None:
        self._name, self._saved, self._fooled = name, saved, fooled
        self._size_argument: str | None = None
        """The argument that sets the number of classes."""
        self.classes: int | None = None
        """That of a library's network, whose head may be new."""

    def built(self, arguments: dict[str, Any]) -> tuple[Model, Conventions, dict[str, Any]]:
        """With the arguments that built it: the head's size is that in the weights, unless the user gave one."""
        with collecting(silent=True) as notes:
            network, known = self._build(arguments)
        size = None
        is_open = self._size_argument and not {self._size_argument, "num_classes", "id2label"} & arguments.keys()
        if is_open and self._saved and isinstance(network, nn.Module):
            size = self._saved.head_size(network, self.classes)
        if size is None or (size == 0 and not self._name.startswith(_TIMM)):
            tell(*notes)
            return network, known, arguments
        arguments = arguments | {str(self._size_argument): size}
        return *self._build(arguments), arguments

    def _build(self, arguments: dict[str, Any]) -> tuple[Model, Conventions]:
        source, checkpoint = self._name, self._saved.checkpoint if self._saved else None
        suffix, (library, _, name) = Path(source).suffix.lower(), source.partition(":")
        if source == "demo":
            network: Any = SmallNet(width=16)
        elif suffix in _FILES:
            network = _FILES[suffix](Path(source))
        elif suffix in _WEIGHT_FILES or os.path.isfile(source):
            raise _file_error(Path(source))
        elif library == "torchvision" or source in hubs.torchvision_names():
            self._size_argument, self.classes = "num_classes", arguments.get("num_classes", 1000)
            keys = None if checkpoint is None else saved_tensors(checkpoint)
            return hubs.from_torchvision(name or source, arguments, keys)
        elif source.startswith(_TIMM):
            if isinstance(self._fooled, Embedding) and checkpoint is None and "num_classes" not in arguments:
                arguments = arguments | {"num_classes": 0}
                inform("head-removed", "The embedding is the network's pooled features, without its head.")
            network, known = hubs.from_timm(source.removeprefix("hf:")[5:], arguments, pretrained=checkpoint is None)
            self._size_argument, self.classes = "num_classes", network.num_classes
            return network, known
        elif library == "hf" or "/" in source or any(Path(source).glob("*config.json")):
            arguments = {{"num_classes": "num_labels"}.get(key, key): value for key, value in arguments.items()}
            network, known = from_hugging_face(
                name if library == "hf" else source, arguments, fooled=self._fooled, has_weights=checkpoint is not None
            )
            if "Classification" in type(network).__name__:
                self._size_argument, self.classes = "num_labels", network.config.num_labels
            return network, known
        elif "." in source or ":" in source:
            network = as_callable(self._instantiate(arguments, checkpoint or {}))
        else:
            raise InputError(
                f"Unknown model '{source}'. Give torchvision:NAME, timm/NAME, a Hugging Face name such as "
                "microsoft/resnet-50, a class path such as my_models.Net, or an .onnx, .pt2 or .tflite file."
            )
        return network, conventions_of(network)

    def _instantiate(self, arguments: dict[str, Any], checkpoint: Mapping[str, Any]) -> Any:
        """A class or a factory is called. A function of images, or a ready model, is the model."""
        path, target = self._name, import_object(self._name)
        if not callable(as_callable(target)):
            raise InputError(f"'{path}' is a {type(target).__name__}; name a model's class, or a function of images.")
        if not (inspect.isclass(target) or inspect.isroutine(target)):
            return target
        signature = inspect.signature(target)
        place, saved = ("hyper_parameters",), checkpoint.get("hyper_parameters") or {}
        if ours := checkpoint.get("robusteval"):  # Its hyperparameters are the attack's, not the network's.
            place, saved = ("robusteval",), (ours.get("model") or {}).get("arguments") or {}
        saved = {key: value for key, value in dict(members(saved) or {}).items() if key in signature.parameters}
        if self._saved:
            self._saved.contents.use(*((*place, key) for key in saved))
        arguments = saved | arguments
        self._size_argument = "num_classes" if "num_classes" in signature.parameters else None
        try:
            signature.bind(**arguments)
        except TypeError as error:
            if inspect.isroutine(target) and not arguments:
                return target
            raise InputError(f"Cannot build {path}{signature}: {error}. Set the model's `arguments`.") from error
        return target(**arguments)


def _file_error(path: Path) -> InputError:
    if path.suffix.lower() in _PICKLES:
        return InputError(
            f"{path} is a pickle, and loading one runs its code. If you trust it, give joblib.load(path) as the model "
            "in Python, or name a function that returns it as `source`."
        )
    if path.suffix.lower() not in _WEIGHT_FILES:
        refuse_torchscript(path)
        return InputError(
            f"{path} is no .onnx, .pt2 or .tflite file. Export the model to ONNX, or name a function that calls it."
        )
    read_checkpoint(path)  # It may be absent, or hold a program.
    return InputError(f"{path} holds weights, not a network. Give it as `weights`, and the class path as `source`.")
