"""`load_model`: any supported source to one `Classifier`."""

from __future__ import annotations

import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from robusteval.core.answers import Model
from robusteval.core.checks import check_count
from robusteval.core.conventions import Conventions
from robusteval.core.decisions import ONE_LABEL
from robusteval.core.facts import conventions_of, facts_of
from robusteval.errors import InputError, import_object
from robusteval.models import hubs
from robusteval.models.class_names import ClassSource, read_classes
from robusteval.models.classifier import Backbone, Classifier
from robusteval.models.exported import ExportedNetwork, OnnxNetwork
from robusteval.models.front_end import FrontEnd
from robusteval.models.networks import SmallNet
from robusteval.models.remote.network import ServedNetwork
from robusteval.models.remote.options import is_url, storable
from robusteval.models.weights import load_weights, read_checkpoint, refuse_torchscript, saved_head_size, saved_tensors
from robusteval.notes import collecting

DEMO_WEIGHTS = Path(__file__).parent.parent / "demo" / "network.safetensors"
_EXPORTED = {".onnx": OnnxNetwork, ".pt2": ExportedNetwork}
_WEIGHT_FILES = (".pt", ".pth", ".ckpt", ".safetensors", ".bin")
_CONVENTIONS = frozenset(field.name for field in dataclasses.fields(Conventions))


def load_model(
    source: str | os.PathLike[str] | Model,
    weights: str | os.PathLike[str] | None = None,
    *,
    arguments: dict[str, Any] | None = None,
    mean: Any = None,
    std: Any = None,
    input_shape: Sequence[int] | None = None,
    resize: int | None = None,
    classes: ClassSource = None,
    input_range: Sequence[float] | None = None,
    layout: str | None = None,
    channel_order: str | None = None,
    output: str | int | None = None,
    threshold: float | None = None,
    abstain: str | int | None = None,
    abstention_fools: bool | None = None,
    randomised: bool | None = None,
    front_end: Mapping[str, int] | None = None,
    fooled: str | Callable[[Any, Any], Any] | None = None,
) -> Classifier:
    """Load a classifier that takes RGB images in [0, 1], in eval mode. docs/models.md has an example of each source.

    Args:
        source: `torchvision:NAME`, `timm/NAME`, a Hugging Face name or folder, a class path, an `.onnx` or `.pt2`
            file, a service's URL, `demo`, or a callable.
        weights: A state dict, a safetensors file or a Lightning checkpoint.
        arguments: Passed to the class or to the library that builds the network. For a URL, see docs/serving.md.
        mean: The normalisation's mean, in the network's range and channel order. Like all arguments below, it
            overrides what the source knows.
        std: The normalisation's deviation.
        input_shape: Channels, height and width.
        resize: The short side of a picture before the centre crop.
        classes: The class names in the model's order: a list, a file with one per line, or `imagenet`.
        input_range: The network's black and white, such as (0, 255). It replaces the source's own normalisation.
        layout: "channels-first" or "channels-last".
        channel_order: "rgb" or "bgr".
        output: The name or position of the output that holds the answer.
        threshold: For a model with one score: above this it means class 1.
        abstain: A class number or a name that means "I don't know". None and negative labels always do.
        abstention_fools: Count an abstention as a success of an untargeted attack.
        randomised: Whether the same image can get different answers. By default that is noticed.
        front_end: Steps before the model, such as {"jpeg": 75}: `resize`, `bits` and `jpeg`, in that order.
        fooled: What counts as fooled, if not a change of label: "labels", "embedding", "segmentation", "detection",
            or a function from (the outputs for some rows, the output for their original) to one boolean a row.
    """
    given = {name: value for name, value in locals().items() if name in _CONVENTIONS and value is not None}
    with collecting() as notes:
        model = _loaded(source, weights, arguments, classes, front_end, given)
    model.notes = tuple(dict.fromkeys([*facts_of(source).notes, *notes]))
    return model


def _loaded(
    source: Any,
    weights: str | os.PathLike[str] | None,
    arguments: dict[str, Any] | None,
    classes: ClassSource,
    front_end: Mapping[str, int] | None,
    given: dict[str, Any],
) -> Classifier:
    weights = DEMO_WEIGHTS if source == "demo" and weights is None else weights
    checkpoint = None if weights is None else read_checkpoint(Path(weights).expanduser())
    names, ids = read_classes(classes)
    if callable(source):
        network, known = source, conventions_of(source)
    elif is_url(source):
        network = ServedNetwork(source := str(source), arguments or {}, names, ids)
        known = network.conventions
    else:
        source = os.path.expanduser(source)
        network, known = _build(source, arguments or {}, checkpoint)
        if checkpoint and isinstance(network, nn.Module) and "num_classes" not in (arguments or {}):
            size = saved_head_size(network, checkpoint, Path(str(weights)))
            if size and (source.startswith(("timm/", "timm:", "hf:timm/", "torchvision:")) or source.isidentifier()):
                arguments = (arguments or {}) | {"num_classes": size}
                network, known = _build(source, arguments, checkpoint)
    front = FrontEnd(front_end) if front_end else network.front_end if type(network) is Classifier else None
    network, known = _unwrapped(network, known)
    if weights is not None and checkpoint is not None:
        if not isinstance(network, nn.Module) or isinstance(network, (*_EXPORTED.values(), ServedNetwork)):
            raise InputError("This model cannot take a weights file; leave `weights` out.")
        load_weights(network, checkpoint, Path(weights))
    conventions = _overridden(known, given | ({"class_names": names, "class_ids": ids} if names else {}))
    if callable(source):
        return Classifier(network, conventions, None, front)  # The caller's own object keeps its mode.
    spec = {
        "source": str(Path(source).resolve()) if source != "demo" and os.path.exists(source) else source,
        "weights": None if weights in (None, DEMO_WEIGHTS) else str(Path(str(weights)).expanduser().resolve()),
        "arguments": storable(arguments) if is_url(source) else arguments,
        "classes": "imagenet" if isinstance(classes, str) and classes == "imagenet" else names or None,
        **dict.fromkeys(("mean", "std", "input_shape", "resize")),
    }
    for name in given:
        spec[name] = list(value) if isinstance(value := getattr(conventions, name), tuple) else value
    if "fooled" in given and conventions.fooled:
        spec.pop("threshold", None)
    if "fooled" in given:
        spec["fooled"] = conventions.fooled.argument if conventions.fooled else ONE_LABEL
    return Classifier(network, conventions, spec | ({"front_end": front.steps} if front else {}), front).eval()


def load_backbone(source: Any, weights: Any = None, **arguments: Any) -> Backbone:
    """As `load_model`, for a network that needs no head. It takes [0, 1] and passes gradients."""
    try:
        model = load_model(source, weights, **arguments)
    except hubs.HeadlessError:
        name = os.path.expanduser(source).removeprefix("hf:")
        body = Classifier(*hubs.from_hugging_face(name, arguments.get("arguments") or {}, headless=True))
        model = load_model(body, weights, **arguments).eval()
    backbone = Backbone(model.network, model.conventions, model.spec)
    backbone.training = model.training
    return backbone


def normalising(model: Model, mean: Any, std: Any) -> Model:
    """`model` with these statistics in front, unless it is known to take [0, 1] and to normalise for itself."""
    known = conventions_of(model)
    if facts_of(model).reads_answers and (known.mean or known.input_range != (0, 1)):
        return model
    wrapped = load_model(model, mean=mean, std=std)
    wrapped.training = getattr(model, "training", False)
    if isinstance(spec := getattr(model, "spec", None), dict):
        wrapped.spec = spec | {name: list(getattr(wrapped.conventions, name)) for name in ("mean", "std")}
    return wrapped


def _unwrapped(network: Model, known: Conventions) -> tuple[Model, Conventions]:
    """A model that is loaded a second time must not be normalised twice."""
    if type(network) is Classifier:
        return network.network, known
    if facts_of(network).reads_answers:
        applied = ("mean", "std", "input_range", "layout", "channel_order", "output", "threshold")
        known = dataclasses.replace(known, **{name: getattr(Conventions, name) for name in applied})
    return network, known


def _overridden(known: Conventions, given: dict[str, Any]) -> Conventions:
    outdated: dict[str, Any] = {}
    if "resize" in given:
        check_count(given["resize"], "resize")
        outdated |= {"fit": None}
    if "input_shape" in given:
        outdated |= {"fit": None, "resize": None}
    if "threshold" in given and "fooled" not in given:
        outdated |= {"fooled": None}
    if "input_range" in given:
        outdated |= {"mean": None, "std": None}
    return dataclasses.replace(known, **outdated | given)


def _build(source: str, arguments: dict[str, Any], checkpoint: Mapping[str, Any] | None) -> tuple[Model, Conventions]:
    suffix, pretrained = Path(source).suffix.lower(), checkpoint is None
    library, _, name = source.partition(":")
    if source == "demo":
        network: Model = SmallNet(width=16)
    elif suffix in _EXPORTED:
        network = _EXPORTED[suffix](Path(source))
    elif suffix in _WEIGHT_FILES or os.path.isfile(source):
        raise _file_error(Path(source))
    elif library == "torchvision" or source in hubs.torchvision_names():
        return hubs.from_torchvision(
            name or source, arguments, None if checkpoint is None else saved_tensors(checkpoint)
        )
    elif source.startswith(("timm/", "timm:", "hf:timm/")):
        return hubs.from_timm(source.removeprefix("hf:")[5:], arguments, pretrained=pretrained)
    elif library == "hf" or "/" in source or Path(source, "config.json").is_file():
        return hubs.from_hugging_face(name if library == "hf" else source, arguments)
    elif "." in source or ":" in source:
        network = _instantiate(source, arguments, checkpoint or {})
    else:
        raise InputError(
            f"Unknown model '{source}'. Give torchvision:NAME, timm/NAME, a Hugging Face name such as "
            "microsoft/resnet-50, a class path such as my_models.Net, or an .onnx or .pt2 file."
        )
    return network, conventions_of(network)


def _file_error(path: Path) -> InputError:
    if path.suffix.lower() not in _WEIGHT_FILES:
        refuse_torchscript(path)
        return InputError(
            f"{path} is no .onnx or .pt2 file. Export the model to ONNX, or name a function that calls it."
        )
    read_checkpoint(path)  # It may be absent, or hold a program.
    return InputError(f"{path} holds weights, not a network. Give it as `weights`, and the class path as `source`.")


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
    if ours := checkpoint.get("robusteval"):  # Its hyperparameters are the attack's, not the network's.
        saved = (ours.get("model") or {}).get("arguments") or {}
    arguments = {key: value for key, value in saved.items() if key in signature.parameters} | arguments
    try:
        signature.bind(**arguments)
    except TypeError as error:
        if inspect.isroutine(target) and not arguments:
            return ready
        raise InputError(f"Cannot build {path}{signature}: {error}. Set the model's `arguments`.") from error
    built: Any = target(**arguments)
    return built
