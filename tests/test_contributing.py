"""The examples of CONTRIBUTING.md."""

import struct
from pathlib import Path

import numpy as np
import pytest
import torch

from robusteval import InputError, run_attack
from robusteval.core.conventions import Conventions

from .test_docs import python_blocks
from .toys import Linear


def example(position, name):
    names = {}
    exec(python_blocks("CONTRIBUTING.md")[position], names)
    return names[name]


def test_the_attack():
    model = Linear(count=1)
    result = run_attack(model, model.images, model.labels, example(0, "Restarts")(), 600)
    assert 1 <= result.l2 / model.true_distance("l2") < 3


def test_the_model_source():
    from_linear, templates = example(1, "from_linear"), torch.eye(4).view(4, 1, 2, 2)
    np.save("a.npy", templates.numpy())
    network, conventions = from_linear("a.npy")
    assert (network(templates).argmax(1).tolist(), conventions.input_shape) == ([0, 1, 2, 3], (1, 2, 2))
    with pytest.raises(InputError, match="Cannot use"):
        from_linear("absent.npy")


def test_the_image_source():
    Path("a-images-idx3-ubyte").write_bytes(struct.pack(">4i", 2051, 2, 2, 2) + bytes([0] * 4 + [255] * 4))
    Path("a-labels-idx1-ubyte").write_bytes(struct.pack(">2i2B", 2049, 2, 7, 3))
    images = example(2, "from_idx")(Path("a-images-idx3-ubyte"), Conventions(input_shape=(3, 4, 4)))
    assert images.labels == [7, 3]
    assert torch.equal(images[1]["image"], torch.ones(3, 4, 4))
