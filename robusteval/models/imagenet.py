"""ImageNet's 1,000 classes, in the order that every pretrained model uses."""

from __future__ import annotations

import functools
from importlib import resources


@functools.cache
def wordnet_ids() -> list[str]:
    return resources.files("robusteval.models").joinpath("imagenet_wnids.txt").read_text().split()


def class_names() -> list[str]:
    from torchvision.models import ResNet18_Weights

    return list(ResNet18_Weights.IMAGENET1K_V1.meta["categories"])
