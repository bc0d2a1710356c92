"""A network together with what it takes to feed it: normalisation, input size and class names."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from robusteval.errors import InputError
from robusteval.forms.answers import Model, scores_or_labels


@dataclass(frozen=True)
class Preprocessing:
    """What a network expects. None means that it is not known, or not needed."""

    mean: Sequence[float] | None = None
    std: Sequence[float] | None = None
    input_shape: tuple[int, int, int] | None = None
    resize: int | None = None
    """The short side before the centre crop. By default the picture just covers the input."""
    crop: bool = True
    """False squeezes the whole picture into the input."""
    interpolation: str = "bilinear"
    class_names: Sequence[str] | None = None


class Classifier(nn.Module):
    """Takes images in [0, 1] and returns scores or labels. `load_model` makes one."""

    mean: Tensor | None
    std: Tensor | None

    def __init__(self, network: Model, preprocessing: Preprocessing, spec: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.network = network
        self.preprocessing = preprocessing
        self.spec = spec
        """The arguments of `load_model` that make this model again."""
        mean, std = preprocessing.mean, preprocessing.std
        if (mean is None) != (std is None) or (mean and std and (len(mean) != len(std) or min(std) <= 0)):
            raise InputError(f"mean is {mean} and std is {std}; give both, one number per channel, with std above 0.")
        weights = next(network.parameters(), None) if isinstance(network, nn.Module) else None
        for name, values in (("mean", mean), ("std", std)):
            buffer = None if values is None else torch.tensor(values, dtype=torch.float32).view(-1, 1, 1)
            if buffer is not None and weights is not None:
                buffer = buffer.to(weights)
            self.register_buffer(name, buffer, persistent=False)

    def forward(self, images: Tensor) -> Tensor:
        rows = len(images)
        if self.mean is not None and self.std is not None:
            images = (images - self.mean) / self.std
        return scores_or_labels(self.network(images), rows)


def preprocessing_of(model: object) -> Preprocessing:
    """A `Classifier`'s own; for any other model, its `input_shape` and `class_names` attributes if it has them."""
    if isinstance(model, Classifier):
        return model.preprocessing
    return Preprocessing(
        input_shape=getattr(model, "input_shape", None), class_names=getattr(model, "class_names", None)
    )


def fingerprint(model: object) -> str:
    """Changes with the weights, the normalisation and the layers. Of a plain function it covers only the code."""
    digest = hashlib.sha256()
    for part in model.modules() if isinstance(model, nn.Module) else [model]:
        inner = part.network if isinstance(part, Classifier) else part
        code = getattr(inner, "__code__", None)
        constants = [value for value in getattr(code, "co_consts", ()) if isinstance(value, (int, float, str))]
        name = getattr(inner, "__qualname__", type(inner).__qualname__)
        digest.update(f"{name} {constants} {getattr(inner, 'file_digest', '')}".encode())
    owner = getattr(model, "__self__", model)
    if isinstance(owner, nn.Module):
        for name, tensor in itertools.chain(owner.named_parameters(), owner.named_buffers()):
            digest.update(name.encode())
            digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]
