"""Models from Hugging Face's hub, or from a folder in its format."""

from __future__ import annotations

import dataclasses
import functools
import re
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor, nn

from robusteval.core.conventions import Conventions
from robusteval.core.decisions import Decision, Detection, Embedding, OwnDecision, Segmentation
from robusteval.core.facts import conventions_of
from robusteval.core.heads import head_names, mark_new_head
from robusteval.errors import InputError, import_extra
from robusteval.models.adapters import Adapter, adapter_of, name_other_files
from robusteval.models.contents import some
from robusteval.models.geometry import fitted
from robusteval.models.library_pixels import checked_against
from robusteval.notes import warn

SAFE = {"trust_remote_code": False}
_PIL_FILTERS = {0: "nearest", 1: "lanczos", 2: "bilinear", 3: "bicubic"}
_TASKS = {Detection: "ObjectDetection", Segmentation: "SemanticSegmentation", Embedding: ""}


class HeadlessError(InputError):
    """A Hugging Face model that is no trained classifier."""


def download_error(name: str, error: Exception) -> InputError:
    cause = (str(error).splitlines() or [type(error).__name__])[0]
    return InputError(
        f"Cannot load the model '{name}': {cause}\nCheck the name and the network, or give a weights file."
    )


def from_hugging_face(
    name: str,
    arguments: dict[str, Any],
    *,
    headless: bool = False,
    fooled: Decision | None = None,
    has_weights: bool = False,
) -> tuple[nn.Module, Conventions]:
    """A head may be missing where weights are still to come, or where `num_labels` asks for a new one."""
    transformers = import_extra("transformers", "huggingface")
    try:
        adapter = adapter_of(name, transformers)
        config = transformers.AutoConfig.from_pretrained(adapter.home_of("config.json") if adapter else name, **SAFE)
        takes_new_head = has_weights or adapter is not None or bool({"num_labels", "id2label"} & arguments.keys())
        kind = transformers.AutoModel if headless else _kind(name, config, fooled, takes_new_head, transformers)
        network, absent = _adapted(kind, adapter, arguments) if adapter else _pretrained(kind, name, arguments)
        home = adapter.home_of("preprocessor_config.json") if adapter else name
        processor = transformers.AutoImageProcessor.from_pretrained(home, **SAFE)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise download_error(name, error) from error
    network.name_or_path = home
    name_other_files(Path(name), arguments.get("variant"))
    if kind is transformers.AutoModel and any(key.startswith("pooler.") for key in absent):
        network.pooler, absent = None, {key for key in absent if not key.startswith("pooler.")}
    if absent and not (has_weights or (takes_new_head and absent <= head_names(network, network.config.num_labels))):
        raise HeadlessError(f"'{name}' has no trained weights for {sorted(absent)[:3]}. Choose an image classifier.")
    if absent:
        mark_new_head(network, absent & dict(network.named_parameters()).keys())
    conventions = _conventions(name, processor, network, is_new=bool(absent))
    return (Embedder(network), conventions) if isinstance(fooled, Embedding) else (network, conventions)


def _kind(name: str, config: Any, fooled: Decision | None, takes_new_head: bool, transformers: Any) -> Any:
    """The class that gives what is to be judged."""
    saved_as = (config.architectures or [""])[0]
    if isinstance(fooled, OwnDecision) or (isinstance(fooled, Embedding) and saved_as.endswith("WithProjection")):
        return getattr(transformers, saved_as, transformers.AutoModel)
    if (task := _TASKS.get(type(fooled))) is not None:  # type: ignore[arg-type]
        return getattr(transformers, f"AutoModelFor{task}" if task else "AutoModel")
    body = getattr(transformers.MODEL_MAPPING.get(type(config), None), "__name__", None)
    if type(config) not in transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING or (
        saved_as == body and not takes_new_head
    ):
        raise HeadlessError(
            f"'{name}' is a {saved_as or config.model_type} without a trained classifier. Choose another; or say what "
            "fools it, with fooled='embedding', 'detection' or 'segmentation'."
        )
    return transformers.AutoModelForImageClassification


def _pretrained(kind: Any, name: str, arguments: dict[str, Any]) -> tuple[Any, set[str]]:
    """With the names of the weights that the source did not fill."""
    fixed = {"weights_only": True, "output_loading_info": True, "ignore_mismatched_sizes": True}
    network, report = kind.from_pretrained(name, **(arguments | SAFE | fixed))
    if unused := sorted(key for key in report["unexpected_keys"] if not key.endswith("num_batches_tracked")):
        warn("tensors-unused", f"The model's files hold tensors that a {type(network).__name__} lacks: {some(unused)}.")
    resized = [entry if isinstance(entry, str) else entry[0] for entry in report["mismatched_keys"]]
    return network, {key for key in (*report["missing_keys"], *resized) if not key.endswith("num_batches_tracked")}


def _adapted(kind: Any, adapter: Adapter, arguments: dict[str, Any]) -> tuple[Any, set[str]]:
    with adapter.base() as base:
        network, absent = _pretrained(kind, base, adapter.head_arguments() | arguments)
    return adapter.merged_into(network), absent - adapter.replaces


def own_class_names(network: object) -> list[str] | None:
    """Those in the config of a Hugging Face model that has a head."""
    by_number = getattr(getattr(network, "config", None), "id2label", None)
    has_head = re.search("For[A-Z]", type(network).__name__)
    return [name for _, name in sorted(by_number.items())] if by_number and has_head else None


class Embedder(nn.Module):
    """Adds the image's vector to a model's outputs, as `embedding`."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> Any:
        # A model of images and texts wants both in its own forward.
        output = getattr(self.network, "get_image_features", self.network)(pixel_values=images)
        if isinstance(output, Tensor) or "image_embeds" in output:
            return output
        pooled = output.get("pooler_output")
        return {**output, "embedding": output["last_hidden_state"][:, 0] if pooled is None else pooled}


def _conventions(name: str, processor: Any, network: Any, *, is_new: bool) -> Conventions:
    declared, recipe = _declared_by(processor, network.config), functools.partial(_processed, processor)
    if dict(getattr(processor, "size", None) or {}).get("longest_edge"):
        # A detector keeps each picture's proportions, but a batch has one size.
        declared = dataclasses.replace(declared, resize=None, crop=False)
        recipe = functools.partial(_squeezed, processor, declared)
    names = own_class_names(network) or []
    if (len(names) > 1 or "Detection" in type(network).__name__) and not (is_new and "LABEL_0" in names):
        declared = dataclasses.replace(declared, class_names=names)
    several = conventions_of(network).fooled
    return dataclasses.replace(checked_against(recipe, declared, name), fooled=several)


def _declared_by(processor: Any, config: Any) -> Conventions:
    """The usual reading of a processor's settings. Many processors read them otherwise, so it is checked."""
    size, resize = dict(getattr(processor, "size", None) or {}), None
    if getattr(processor, "do_center_crop", False) and getattr(processor, "crop_size", None):
        size, resize = dict(processor.crop_size), size.get("shortest_edge") or size.get("height")
    elif edge := size.get("shortest_edge"):
        # ConvNeXt's processor, which ResNets use too, crops small inputs and squeezes large ones.
        share = getattr(processor, "crop_pct", None)
        size, resize = {"height": edge, "width": edge}, None if share and edge >= 384 else int(edge / (share or 1))
    normalises = getattr(processor, "do_normalize", False)
    return Conventions(
        getattr(processor, "image_mean", None) if normalises else None,
        getattr(processor, "image_std", None) if normalises else None,
        (getattr(config, "num_channels", 3), size.get("height") or 224, size.get("width") or 224),
        resize,
        crop=resize is not None,
        interpolation=_PIL_FILTERS.get(int(getattr(processor, "resample", None) or 0), "bilinear"),
    )


def _processed(processor: Any, picture: Image.Image, **options: Any) -> Tensor:
    pixels: Tensor = processor(picture, return_tensors="pt", **options)["pixel_values"]
    return pixels[0].float()


def _squeezed(processor: Any, conventions: Conventions, picture: Image.Image) -> Tensor:
    _, height, width = conventions.input_shape or (0, 0, 0)
    return _processed(processor, fitted(picture, width, height, conventions), do_resize=False, do_pad=False)
