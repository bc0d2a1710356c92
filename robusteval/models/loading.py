"""`load_model`: any supported source to one `Classifier`."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from robusteval.core.answers import Model
from robusteval.core.checks import check_count
from robusteval.core.conventions import Conventions
from robusteval.core.decisions import ONE_LABEL, as_decision
from robusteval.core.estimators import as_callable
from robusteval.core.facts import conventions_of, facts_of
from robusteval.core.heads import head_fault, is_headless
from robusteval.errors import InputError
from robusteval.models.class_names import ClassSource, read_classes
from robusteval.models.classifier import Backbone, Classifier
from robusteval.models.exported import FileNetwork
from robusteval.models.front_end import FrontEnd
from robusteval.models.hugging_face import HeadlessError, from_hugging_face, own_class_names
from robusteval.models.remote.network import ServedNetwork
from robusteval.models.remote.options import is_url, storable
from robusteval.models.sources import Source
from robusteval.models.unpickling import read_checkpoint
from robusteval.models.weights import SavedWeights
from robusteval.notes import collecting, inform, tell, warn

DEMO_WEIGHTS = Path(__file__).parent.parent / "demo" / "network.safetensors"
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
    weights_key: str | None = None,
) -> Classifier:
    """Load a classifier that takes RGB images in [0, 1], in eval mode. docs/models.md has an example of each source.

    Args:
        source: `torchvision:NAME`, `timm/NAME`, a Hugging Face name or folder, a class path, an `.onnx`, `.pt2` or
            `.tflite` file, a service's URL, `demo`, a callable, or a scikit-learn classifier.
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
        weights_key: Where the file holds several sets of weights, the one to take, such as "model_ema".
    """
    given = {name: value for name, value in locals().items() if name in _CONVENTIONS and value is not None}
    source, weights = as_callable(source), DEMO_WEIGHTS if source == "demo" and weights is None else weights
    if weights is None and weights_key is not None:
        raise InputError("`weights_key` chooses among the weights in a file. Give that file as `weights`.")
    path = None if weights is None else Path(weights).expanduser()
    with collecting() as notes:
        saved = None if path is None else SavedWeights(read_checkpoint(path), path, weights_key)
        model = _loaded(source, saved, arguments, classes, front_end, given)
    model.notes = tuple(dict.fromkeys([*facts_of(source).notes, *notes]))
    return model


def _loaded(
    source: Any,
    saved: SavedWeights | None,
    arguments: dict[str, Any] | None,
    classes: ClassSource,
    front_end: Mapping[str, int] | None,
    given: dict[str, Any],
) -> Classifier:
    (names, ids), head = read_classes(classes), None
    if callable(source):
        network, known = source, conventions_of(source)
        if not names and "fooled" in given:
            names = own_class_names(source) or names
    elif is_url(source):
        network = ServedNetwork(source := str(source), arguments or {}, names, ids)
        known = network.conventions
    elif isinstance(source, (str, os.PathLike)):
        named = Source(source := os.path.expanduser(source), saved, as_decision(given.get("fooled")))
        network, known, built_with = named.built(arguments or {})
        arguments, head = built_with or arguments, named.classes
    else:
        raise InputError(f"The model is a {type(source).__name__}; give a name, a file, a callable or an estimator.")
    front = FrontEnd(front_end) if front_end else network.front_end if type(network) is Classifier else None
    network, known = _unwrapped(network, known)
    if saved is not None:
        if not isinstance(network, nn.Module) or isinstance(network, (FileNetwork, ServedNetwork)):
            raise InputError("This model cannot take a weights file; leave `weights` out.")
        saved.load_into(network, head)
        if saved.normaliser and not given.keys() & {"mean", "std", "input_range"}:
            given = saved.normaliser.arguments | given
    conventions = _overridden(known, given | ({"class_names": names, "class_ids": ids} if names else {}))
    if saved is not None:
        saved.name_the_rest(conventions)
    if callable(source):
        return Classifier(network, conventions, None, front)  # The caller's own object keeps its mode.
    _remark_on(network, conventions)
    spec = {
        "source": str(Path(source).resolve()) if source != "demo" and os.path.exists(source) else source,
        "weights": None if saved is None or saved.origin == DEMO_WEIGHTS else str(saved.origin.resolve()),
        "arguments": storable(arguments) if is_url(source) else arguments,
        "classes": "imagenet" if isinstance(classes, str) and classes == "imagenet" else names or None,
        **dict.fromkeys(("mean", "std", "input_shape", "resize")),
        **_as_arguments(conventions, given),
        **({"weights_key": saved.key} if saved and saved.key else {}),
        **({"front_end": front.steps} if front else {}),
    }
    return Classifier(network, conventions, spec, front).eval()


def _as_arguments(conventions: Conventions, names: Iterable[str]) -> dict[str, Any]:
    plain = {name: list(value) if isinstance(value := getattr(conventions, name), tuple) else value for name in names}
    if "fooled" in plain:
        plain["fooled"] = conventions.fooled.argument if conventions.fooled else ONE_LABEL
    return plain


def _remark_on(network: Any, conventions: Conventions) -> None:
    if isinstance(network, FileNetwork):
        network.name_the_rest(conventions)
    elif isinstance(network, nn.Module):
        if halves := {str(part.dtype) for part in network.parameters() if part.element_size() == 2}:
            warn(
                "half-precision",
                f"The model runs in {min(halves)}, as it was saved, which is too coarse to show small changes. If it "
                "is deployed in float32, test it so: for Hugging Face, arguments={'dtype': 'float32'}.",
            )
        if conventions.fooled is None and (fault := head_fault(network)):
            if is_headless(network):
                warn("new-head", fault)
            else:
                inform("new-head", "As it was loaded, the model has a new head, which is not yet trained.")


def with_weights(model: Classifier, weights: Path) -> Classifier:
    """The same model, named as before, with the weights of another file."""
    spec = model.spec or {}
    given = {name: spec.get(name) for name in ("mean", "std", "input_range", "weights_key")}
    try:
        loaded = load_model(model, weights, **given).train(model.training)
    except InputError:  # Its head may have another size, for which the network must be built anew.
        if not spec:
            raise
        anew: dict[str, Any] = spec | {"weights": weights}
        return load_model(**anew)
    loaded.notes = tuple(note for note in loaded.notes if note.code != "new-head")
    loaded.spec = spec | {"weights": str(weights.resolve())}
    return loaded


def load_backbone(source: Any, weights: Any = None, **arguments: Any) -> Backbone:
    """As `load_model`, for a network that needs no head. It takes [0, 1] and passes gradients."""
    try:
        with collecting(silent=True) as notes:
            model = load_model(source, weights, **arguments)
        tell(*(note for note in notes if note.code not in ("new-head", "half-precision", "contents-unused")))
    except HeadlessError:
        name = os.path.expanduser(source).removeprefix("hf:")
        body = Classifier(*from_hugging_face(name, arguments.get("arguments") or {}, headless=True))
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
