"""The data module behind the command line's `data` section."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from robusteval.core.checks import check_count
from robusteval.core.pixels import image_digest
from robusteval.data.selection import select_images
from robusteval.data.sets import ImageSet, Selection
from robusteval.data.sources import load_images
from robusteval.errors import InputError

SHIFT = 4


class ImageData(LightningDataModule):
    """Images for a test or for training, sized and labelled for the model."""

    def __init__(
        self,
        source: str,
        labels: str | None = None,
        root: str = "data",
        count: int | None = None,
        only_correct: bool = False,
        sample: bool = False,
        seed: int = 0,
        offset: int = 0,
        indices: list[int] | None = None,
        batch_size: int = 64,
        num_workers: int = 0,
        train_source: str | None = None,
        train_count: int | None = None,
        val_count: int = 1000,
        augment: bool = False,
        split: str | None = None,
        image_column: str | None = None,
        label_column: str | None = None,
        white_level: float | None = None,
        balanced: bool = False,
    ) -> None:
        """
        Args:
            source: A folder, an .npz or .parquet file, mnist, cifar10, torchvision:NAME or hf:NAME; in Python also
                a datasets.Dataset.
            labels: For a folder: a table of pictures and labels, or folders, filenames or none.
            root: Where torchvision keeps, or downloads, its data sets.
            count: How many images to attack. By default all.
            only_correct: Take only images that the model gets right, as the paper does.
            sample: Take a seeded sample instead of the first images.
            seed: Seeds the sample and the validation split.
            offset: Pass over this many images first.
            indices: Take exactly these images.
            batch_size: Images attacked together, which is the most that an interruption loses; or trained together.
            num_workers: Processes that load images.
            train_source: What `fit` trains on. By default `source` (its training split, if it has one).
            train_count: How many images `fit` trains on. By default all that validation leaves.
            val_count: Training images held out for validation; at most a fifth of them.
            augment: Shift training images by up to 4 pixels and mirror them.
            split: The split to test. By default the first of test, val and train that has labels.
            image_column: The column or array of the pictures, by title or position. By default found by content.
            label_column: That of the labels.
            white_level: The value of white in images of more than 8 bits, such as 4095.
            balanced: Take images of every class in turn, so that a small `count` covers the classes.
        """
        super().__init__()
        check_count(batch_size, "batch_size")
        check_count(val_count, "val_count", least=0)
        if train_count is not None:
            check_count(train_count, "train_count")
        self._load = functools.partial(
            load_images, root=root, image_column=image_column, label_column=label_column, white_level=white_level
        )
        self._select = functools.partial(
            select_images,
            count=count,
            only_correct=only_correct,
            sample=sample,
            seed=seed,
            offset=offset,
            indices=indices,
            balanced=balanced,
        )
        self.source, self.labels, self.train_source, self.split = source, labels, train_source, split
        self.batch_size, self.num_workers, self.seed = batch_size, num_workers, seed
        self.train_count, self.val_count, self.augment = train_count, val_count, augment

    @property
    def _model(self) -> Any:
        if self.trainer is None:
            raise InputError("ImageData needs the model: pass it to a Trainer as `datamodule`, or use load_images.")
        module = self.trainer.lightning_module
        return getattr(module, "model", module)

    def prepare_data(self) -> None:
        """Lightning calls this on one process per node, so that only one downloads."""
        if (
            self.trainer
            and self.trainer.world_size > 1
            and str(self.source).startswith(("mnist", "cifar10", "torchvision:", "hf:"))
        ):
            self._load(self.source, self._model, labels=self.labels, split=self.split)

    def setup(self, stage: str) -> None:
        if stage not in ("fit", "validate"):
            return
        images = self._load(
            self.train_source or self.source, self._model, labels=None if self.train_source else self.labels, train=True
        )
        if images.labels is None:
            raise InputError("Training needs labels: give a folder per class, a table of labels, or a `labels` array.")
        order = np.random.default_rng(self.seed).permutation(len(images)).tolist()
        held_out = min(self.val_count, len(images) // 5)
        self._validation = Selection(images, sorted(order[:held_out]))
        self._training = self._steady = Selection(
            images, sorted(order[held_out:][: self.train_count]), note=images.note
        )
        if self.augment:
            varied = dataclasses.replace(images, read=functools.partial(_augmented, images.read))
            self._training = Selection(varied, self._steady.indices)

    @property
    def training_images(self) -> Selection:
        """Without augmentation."""
        return self._steady

    def hand_over_augmentation(self) -> Callable[[Tensor], Tensor] | None:
        """For a callback that needs steady images. Until the next `setup`, the loader leaves augmenting to it."""
        self._training = self._steady
        return _shifted_and_mirrored if self.augment else None

    def held_out(self, most: int) -> Selection:
        """Test images in a seeded order, without those that `fit` trains on, under whatever name."""
        trained = {image_digest(image) for batch in self._loader(self._steady) for image in batch["image"]}
        images: ImageSet = self._load(self.source, self._model, labels=self.labels, split=self.split)
        order = np.random.default_rng(self.seed).permutation(len(images)).tolist()
        unseen = (index for index in order if image_digest(images[index]["image"]) not in trained)
        return Selection(images, list(itertools.islice(unseen, most)))

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._training, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any] | list[Any]:
        return self._loader(self._validation) if len(self._validation) else []

    def test_dataloader(self) -> DataLoader[Any]:
        # Not in `setup`: only now is the model on its device, with any checkpoint loaded.
        images: ImageSet = self._load(self.source, self._model, labels=self.labels, split=self.split)
        return self._loader(self._select(images, self._model))

    def _loader(self, images: Selection, shuffle: bool = False) -> DataLoader[Any]:
        return DataLoader(images, self.batch_size, shuffle=shuffle, num_workers=self.num_workers)


def _augmented(read: Callable[[int], Tensor], index: int) -> Tensor:
    return _shifted_and_mirrored(read(index))


def _shifted_and_mirrored(image: Tensor) -> Tensor:
    top, left, mirror = torch.randint(2 * SHIFT + 1, (2,)).tolist() + torch.randint(2, (1,)).tolist()
    shifted = F.pad(image, (SHIFT,) * 4)[:, top : top + image.shape[1], left : left + image.shape[2]]
    return shifted.flip(2) if mirror else shifted
