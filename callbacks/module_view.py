"""A stranger's LightningModule and its batches, seen as a classifier of images in [0, 1]."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from robusteval.data.batches import unpack, with_images
from robusteval.errors import InputError
from robusteval.forms.answers import Model
from robusteval.forms.labels import checked_classes

Forward = Callable[[Any, Tensor], Any]
UNDOING_ERROR = 1e-3


class ModuleView:
    def __init__(
        self,
        mean: Sequence[float] | None,
        std: Sequence[float] | None,
        image_key: str | int | None,
        label_key: str | int | None,
        forward: Forward | None,
    ) -> None:
        if (mean is None) != (std is None) or (std is not None and min(std) <= 0):
            raise InputError(f"mean is {mean} and std is {std}; give both, one number per channel, with std above 0.")
        self._mean, self._std = mean, std
        self._image_key, self._label_key, self._forward = image_key, label_key, forward

    def read(self, batch: Any) -> tuple[Tensor, list[int]]:
        fields = unpack(batch, self._image_key, self._label_key)
        if fields.labels is None:
            raise InputError(
                "The batch has no labels. If they stand under an unusual key, give the callback `label_key`."
            )
        if fields.images.ndim != 4 or not fields.images.is_floating_point():
            raise InputError(
                f"The batch's images are {fields.images.dtype} of shape {tuple(fields.images.shape)}; they must be "
                "(N, C, H, W) floats. Convert them in the loader, or give the callback `image_key`."
            )
        images = fields.images.detach().float()
        mean, std = self._statistics(images)
        images = images * std + mean
        low, high = float(images.min()), float(images.max())
        if not (low >= -UNDOING_ERROR and high <= 1 + UNDOING_ERROR):
            remedy = "If the loader normalises them, give the callback its `mean` and `std`."
            raise InputError(
                f"The batch's images range from {low:.3g} to {high:.3g}, not within [0, 1]. "
                + (remedy if self._mean is None else "Check that `mean` and `std` are those of the loader.")
            )
        return images.clamp_(0, 1), checked_classes(fields.labels, len(images), "labels")

    def changed(self, batch: Any, delta: Tensor) -> Any:
        """The change is added to the batch's own values, so what it leaves untouched stays exact."""
        given = unpack(batch, self._image_key, self._label_key).images
        images = given + (delta / self._statistics(delta)[1]).to(given.dtype)
        return with_images(batch, images.clamp(0, 1) if self._mean is None else images, self._image_key)

    def classifier(self, module: LightningModule) -> Model:
        network = self._network(module)
        dtype = next((weight.dtype for weight in module.parameters()), torch.float32)

        def classify(images: Tensor) -> Any:
            if self._mean is not None:
                mean, std = self._statistics(images)
                images = (images - mean) / std
            return network(images.to(dtype))

        return classify

    def _network(self, module: LightningModule) -> Model:
        if (forward := self._forward) is not None:
            return lambda images: forward(module, images)
        if type(module).forward is not LightningModule.forward:
            return module
        networks = [child for child in module.children() if list(child.parameters())]
        if len(networks) != 1:
            raise InputError(
                f"{type(module).__name__} has no `forward`, and no single network to stand in for it. "
                "Give the callback `forward=lambda module, images: ...`."
            )
        return networks[0]

    def _statistics(self, images: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = (images.new_tensor(values).view(-1, 1, 1) for values in (self._mean or [0.0], self._std or [1.0]))
        return mean, std
