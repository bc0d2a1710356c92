"""A stranger's LightningModule and its batches, seen as a classifier of images in [0, 1]."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from robusteval.core.answers import Model, scores_or_labels
from robusteval.core.conventions import Conventions
from robusteval.core.labels import checked_classes
from robusteval.core.statistics import checked_statistics, per_channel, unnormalised
from robusteval.engine.oracle import eval_mode
from robusteval.errors import InputError
from robusteval.harness.batches import image_slot, label_slot, soft_labels, unpack, with_images
from robusteval.module import RobustnessModule

Forward = Callable[[Any, Tensor], Any]
OVERSHOOT = 1e-3
FORWARD_REMEDY = "Give the callback `forward=lambda module, images: ...`, from the batch's images to logits."


class ModuleView:
    def __init__(
        self,
        mean: Any,
        std: Any,
        image_key: str | int | None,
        label_key: str | int | None,
        forward: Forward | None,
        threshold: float | None,
    ) -> None:
        self._declared = checked_statistics(mean, std)
        self._mean: tuple[float, ...] | None = self._declared[0]
        self._std: tuple[float, ...] | None = self._declared[1]
        self.image_key, self._label_key, self._forward = image_key, label_key, forward
        self._conventions = Conventions(threshold=threshold)

    def meet(self, module: LightningModule) -> None:
        """A RobustnessModule that knows its loaders' normalisation need not be told twice."""
        known = _loader_statistics(module)
        self._mean, self._std = known if known and self._declared[0] is None else self._declared

    def given_images(self, batch: Any) -> Tensor:
        return unpack(batch, self.image_key, self._label_key).images

    def has_labels(self, batch: Any) -> bool:
        return unpack(batch, self.image_key, self._label_key).labels is not None

    def read(self, batch: Any) -> tuple[Tensor, list[int]]:
        """Images in [0, 1], and their classes. Of a soft label, that is the likeliest."""
        fields = unpack(batch, self.image_key, self._label_key)
        if fields.labels is None:
            raise InputError(
                "The batch has no labels. If they stand under an unusual key, give the callback `label_key`."
            )
        if fields.images.ndim != 4 or not fields.images.is_floating_point():
            raise InputError(
                f"The batch's images are {fields.images.dtype} of shape {tuple(fields.images.shape)}; they must be "
                "(N, C, H, W) floats. Convert them in the loader, or give the callback `image_key`."
            )
        soft = soft_labels(fields.labels)
        labels = checked_classes(fields.labels if soft is None else soft.argmax(1), len(fields.images), "labels")
        if self._mean and self._std:
            return unnormalised(fields.images, self._mean, self._std), labels
        images = fields.images.detach().float()
        low, high = float(images.min()), float(images.max())
        if not (low >= -OVERSHOOT and high <= 1 + OVERSHOOT):
            raise InputError(
                f"The batch's images range from {low:.3g} to {high:.3g}, not within [0, 1]. "
                "If the loader normalises them, give the callback its `mean` and `std`."
            )
        return images.clamp(0, 1), labels

    def changed(self, batch: Any, before: Tensor, after: Tensor) -> Any:
        """The batch with the images `after`. What they share with those read, `before`, keeps its exact value."""
        given = self.given_images(batch)
        images = self._normalised(after).to(given.dtype)
        return with_images(
            batch, given.where(before == after, images) if before.shape == after.shape else images, self.image_key
        )

    def _normalised(self, images: Tensor) -> Tensor:
        if self._mean and self._std:
            return (images - per_channel(self._mean, images)) / per_channel(self._std, images)
        return images

    def classifier(self, module: LightningModule, network: Model) -> Model:
        """From images in [0, 1] to scores, through what `network` found."""
        if network is getattr(module, "model", None) and isinstance(module, RobustnessModule) and self._is_plain:
            return network  # As it is, so that its conventions count and it can be searched on a faster copy.
        dtype = next((weight.dtype for weight in module.parameters()), torch.float32)
        return lambda images: self.scores(network(self._normalised(images).to(dtype)), len(images))

    @property
    def _is_plain(self) -> bool:
        return self._mean is None and self._conventions.threshold is None

    def scores(self, output: Any, rows: int) -> Tensor:
        try:
            scores = scores_or_labels(output, rows, self._conventions)
        except InputError as error:
            raise InputError(f"{error} A training callback takes `threshold` and `forward` itself.") from error
        return scores

    def network(self, module: LightningModule, batch: Any) -> Model:
        """How the module is called on images like the batch's. Each usual way is tried on one of them."""
        if (forward := self._forward) is not None:
            return lambda images: forward(module, images)
        if type(module).forward is RobustnessModule.forward and not _loader_statistics(module):
            return module.model  # type: ignore[return-value]
        dtype = next((weight.dtype for weight in module.parameters()), torch.float32)
        failures = []
        for call in self._usual_calls(_callable_part(module), batch):
            try:
                with eval_mode(module):
                    call(self.given_images(batch)[:1].detach().to(dtype, copy=True))
            except (TypeError, KeyError, IndexError, AttributeError) as error:
                failures.append(error)
            else:
                return call
        raise InputError(
            f"{type(module).__name__} cannot be called with images alone ({failures[0]!r}). {FORWARD_REMEDY}"
        ) from failures[0]

    def _usual_calls(self, network: Callable[..., Any], batch: Any) -> Iterator[Model]:
        yield network
        if isinstance(batch, Mapping):
            key = str(image_slot(batch, self.image_key))
            label = self._label_key or label_slot(batch, batch[key])

            def labelled(images: Tensor) -> dict[Any, Tensor]:
                """For a module that always computes its loss. The labels are blank, so they can tell it nothing."""
                return {key: images, label: batch[label].new_zeros(len(images), *batch[label].shape[1:])}

            yield lambda images: network(**{key: images})
            yield lambda images: network(**labelled(images))
            yield lambda images: network(labelled(images))


def _loader_statistics(module: LightningModule) -> Any:
    return module.loader_statistics if isinstance(module, RobustnessModule) else None


def _callable_part(module: LightningModule) -> Callable[..., Any]:
    inherited = next(kind for kind in type(module).__mro__ if "forward" in vars(kind))
    if inherited.__name__ != "LightningModule":  # By name, as the module may be of `lightning.pytorch`.
        return module
    networks = [child for child in module.children() if list(child.parameters())]
    if len(networks) != 1:
        raise InputError(
            f"{type(module).__name__} has no `forward`, and no single network to stand in for it. {FORWARD_REMEDY}"
        )
    return networks[0]
