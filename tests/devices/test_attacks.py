"""Every attack on a second device, with the operators that it uses there."""

import dataclasses
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import robusteval
from robusteval import run_attack, run_reference
from robusteval.attacks import ATTACKS, GuidedDrift
from robusteval.core.sending import MOST_UNDER_WAY, sent

from ..toys import dark_and_light, tiny_guide
from .chosen import DEVICE, IS_SIMULATED, only_simulated, second_device
from .mps import has_mps_kernel

SHAPE = (3, 8, 8)


def brightness():
    """The mean model, in float32 and with weights to place."""
    network = nn.Sequential(nn.Conv2d(3, 2, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    network[0].weight.data = torch.tensor([-1.0, 1.0]).view(2, 1, 1, 1).repeat(1, 3, 1, 1) / 3
    network[0].bias.data = torch.tensor([0.5, -0.5])
    return network


def configured(name):
    """With a network of its own, left on the CPU, if it takes one."""
    helper = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Tanh(), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(16, 2))
    options = {field.name for field in dataclasses.fields(ATTACKS[name])} & {"guide", "surrogate"}
    return ATTACKS[name](**dict.fromkeys(options, helper))


def assert_fit_for_mps(simulation):
    if not IS_SIMULATED:  # A real device has shown what it can run.
        return
    assert [operator for operator in simulation.operators if not has_mps_kernel(operator)] == []
    assert simulation.float64 == set()


@only_simulated
def test_the_device_refuses_what_a_gpu_refuses():
    with second_device() as simulation:
        there = torch.tensor([1.0, 2.0], device=DEVICE)
        for mistake in (
            lambda: there + torch.ones(2),
            lambda: torch.ones(3)[there.long()],
            lambda: torch.rand(2, device=DEVICE, generator=torch.Generator()),
            lambda: torch.rand(2, generator=torch.Generator(DEVICE)),
        ):
            with pytest.raises(RuntimeError, match="device"):
                mistake()
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()
        assert (float(there.sum()), there[there > 1].tolist()) == (3, [2])
    assert simulation.to_host.total() == 3


def test_the_table_of_mps_kernels_is_read_rightly():
    assert all(map(has_mps_kernel, ["add.Tensor", "view", "index_select", "convolution"]))
    assert not any(map(has_mps_kernel, ["take", "put_", "cudnn_convolution"]))


@pytest.mark.parametrize("attack", ATTACKS)
def test_an_attack_gives_the_cpus_examples_with_operators_that_mps_has(attack):
    (images, labels), method = dark_and_light(2, SHAPE), configured(attack)
    options = {"queries": 90, "epsilon": 4.0, "pool": (images, labels), "query_batch_size": 16, "accelerate": "off"}
    expected = run_attack(brightness(), images[:1], labels[:1], method, **options)
    with second_device() as simulation:
        result = run_attack(brightness().to(DEVICE), images[:1].to(DEVICE), labels[:1], method, **options)
        assert result.adversarial.device == torch.device(DEVICE)
        assert result.found.tolist() == expected.found.tolist()
        assert result.l2.tolist() == pytest.approx(expected.l2.tolist(), rel=0.05)
    assert_fit_for_mps(simulation)


def test_the_white_box_reference_runs_there():
    images, labels = dark_and_light(2, SHAPE)
    with second_device() as simulation:
        result = run_reference(brightness().to(DEVICE), images, labels, steps=5)
    assert torch.allclose(
        result.l2, run_reference(brightness(), images, labels, steps=5).l2, 1e-5 if IS_SIMULATED else 1e-3
    )
    assert_fit_for_mps(simulation)


@only_simulated
def test_what_is_sent_without_waiting_lives_until_a_copy_has_waited():
    sources = []

    class Watcher(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if (kwargs or {}).get("device") == torch.device(DEVICE):
                assert all(source() is not None for source in sources)
                sources[:] = [*sources, weakref.ref(args[0])] if kwargs.get("non_blocking") else []
            return operator(*args, **(kwargs or {}))

    with second_device() as simulation, Watcher():
        for number in range(2 * MOST_UNDER_WAY + 2):
            assert sent(np.array([number], float), torch.device(DEVICE)).tolist() == [number]
    assert (simulation.to_device, simulation.float64) == (2, set())


def test_nothing_else_is_sent_without_waiting():
    package = Path(robusteval.__file__).parent
    assert [path.name for path in package.rglob("*.py") if b"non_blocking" in path.read_bytes()] == ["sending.py"]


@only_simulated
def test_more_images_launch_hardly_more_operators():
    def launched(count):
        images, labels = dark_and_light(count, SHAPE)
        with second_device() as simulation:
            run_attack(brightness().to(DEVICE), images.to(DEVICE), labels, queries=200, accelerate="off")
        return simulation.operators.total()

    assert launched(8) < 2.5 * launched(1)


@pytest.mark.parametrize("side", [8, 40])
def test_a_guide_enlarges_and_reduces_images_without_a_backward_pass_that_varies(side):
    """On CUDA, the gradients of these operators are added up in any order, so a resumed run would ask other rows."""
    (images, labels), guide = dark_and_light(2, (3, side, side)), tiny_guide()
    guide.input_shape = (3, 16, 16)
    with second_device() as simulation:
        run_attack(brightness().to(DEVICE), images.to(DEVICE), labels, GuidedDrift(guide=guide), 50)
    backward = [name for name in simulation.operators if "backward" in name]
    assert "convolution_backward" in backward
    assert [name for name in backward if "upsample" in name or "grid_sampler" in name] == []
    assert_fit_for_mps(simulation)
