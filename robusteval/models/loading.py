"""`load_model`: any supported source to one `Classifier`."""

from __future__ import annotations

import dataclasses
import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from robusteval.errors import InputError, import_object
from robusteval.forms.answers import Model
from robusteval.models import hubs
from robusteval.models.class_names import read_class_names
from robusteval.models.classifier import Classifier, Preprocessing, preprocessing_of
from robusteval.models.exported import ExportedNetwork, OnnxNetwork
from robusteval.models.networks import SmallNet
from robusteval.models.weights import load_weights, read_checkpoint

DEMO_WEIGHTS = Path(__file__).parent.parent / "demo" / "network.safetensors"
_EXPORTED = {".onnx": OnnxNetwork, ".pt2": ExportedNetwork}
_WEIGHT_FILES = (".pt", ".pth", ".ckpt", ".safetensors", ".bin")


def load_model(
    source: str | os.PathLike[str] | Model,
    weights: str | os.PathLike[str] | None = None,
    *,
    arguments: dict[str, Any] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    input_shape: Sequence[int] | None = None,
    resize: int | None = None,
    classes: str | Sequence[str] | None = None,
) -> Classifier:
    """Load a classifier that takes images in [0, 1], in eval mode. docs/models.md has an example of each source.

    Args:
        source: `torchvision:NAME`, `timm/NAME`, a Hugging Face name or folder, a class path, an `.onnx` or `.pt2`
            file, `demo`, or a callable.
        weights: A state dict, a safetensors file or a Lightning checkpoint.
        arguments: Passed to the class or to the library that builds the network.
        mean: The normalisation's mean per channel. Like those below, it overrides what the source knows.
        std: The normalisation's deviation per channel.
        input_shape: Channels, height and width.
        resize: The short side of a picture before the centre crop.
        classes: The class names in the model's order: a list, a file with one per line, or `imagenet`.
    """
    weights = DEMO_WEIGHTS if source == "demo" and weights is None else weights
    checkpoint = None if weights is None else read_checkpoint(Path(weights).expanduser())
    names = read_class_names(classes)
    if callable(source):
        network, known = source, preprocessing_of(source)
    else:
        source = os.path.expanduser(source)
        network, known = _build(source, arguments or {}, checkpoint)
    if weights is not None and checkpoint is not None:
        if not isinstance(network, nn.Module) or isinstance(network, tuple(_EXPORTED.values())):
            raise InputError("This model cannot take a weights file; leave `weights` out.")
        load_weights(network, checkpoint, Path(weights))
    if input_shape is not None and (len(input_shape) != 3 or min(input_shape) < 1):
        raise InputError(f"input_shape is {input_shape}; give channels, height and width, such as [3, 224, 224].")
    given = {"mean": mean, "std": std, "input_shape": input_shape, "resize": resize}
    overrides: dict[str, Any] = {
        key: tuple(value) if isinstance(value, Sequence) else value for key, value in given.items() if value is not None
    }
    if input_shape is not None:
        known = dataclasses.replace(known, resize=None)
    preprocessing = dataclasses.replace(known, class_names=names or known.class_names, **overrides)
    if callable(source):
        return Classifier(network, preprocessing)  # The caller's own object keeps its mode.
    spec = {
        "source": str(Path(source).resolve()) if source != "demo" and Path(source).exists() else source,
        "weights": None if weights in (None, DEMO_WEIGHTS) else str(Path(str(weights)).expanduser().resolve()),
        "arguments": arguments,
        "classes": "imagenet" if classes == "imagenet" else names,
    }
    return Classifier(network, preprocessing, spec | given).eval()


def _build(source: str, arguments: dict[str, Any], checkpoint: Mapping[str, Any] | None) -> tuple[Model, Preprocessing]:
    suffix, pretrained = Path(source).suffix.lower(), checkpoint is None
    library, _, name = source.partition(":")
    if source == "demo":
        network: Model = SmallNet(width=16)
    elif suffix in _EXPORTED:
        network = _EXPORTED[suffix](Path(source))
    elif suffix in _WEIGHT_FILES:
        raise InputError(
            f"{source} holds weights, not a network. Give it as `weights`, and the class path as `source`."
        )
    elif library == "torchvision" or source in hubs.torchvision_names():
        return hubs.from_torchvision(name or source, arguments, pretrained=pretrained)
    elif source.startswith(("timm/", "timm:")):
        return hubs.from_timm(source[5:], arguments, pretrained=pretrained)
    elif library == "hf" or "/" in source or Path(source, "config.json").is_file():
        return hubs.from_hugging_face(name if library == "hf" else source, arguments)
    elif "." in source or ":" in source:
        network = _instantiate(source, arguments, checkpoint or {})
    else:
        raise InputError(
            f"Unknown model '{source}'. Give torchvision:NAME, timm/NAME, a Hugging Face name such as "
            "microsoft/resnet-50, a class path such as my_models.Net, or an .onnx or .pt2 file."
        )
    return network, preprocessing_of(network)


def _instantiate(path: str, arguments: dict[str, Any], checkpoint: Mapping[str, Any]) -> Model:
    """A class or a factory is called. A function of images, or a ready model, is the model."""
    target = import_object(path)
    if not callable(target):
        raise InputError(f"'{path}' is a {type(target).__name__}; name a model's class, or a function of images.")
    ready: Model = target
    if not (inspect.isclass(target) or inspect.isroutine(target)):
        return ready
    signature = inspect.signature(target)
    saved = checkpoint.get("hyper_parameters") or {}
    arguments = {key: value for key, value in saved.items() if key in signature.parameters} | arguments
    try:
        signature.bind(**arguments)
    except TypeError as error:
        if inspect.isroutine(target) and not arguments:
            return ready
        raise InputError(f"Cannot build {path}{signature}: {error}. Set the model's `arguments`.") from error
    built: Any = target(**arguments)
    return built
