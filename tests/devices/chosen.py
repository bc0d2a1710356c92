"""The device that these tests run on: the simulated one, or the real one that ROBUSTEVAL_TEST_DEVICE names."""

import contextlib
import os

import pytest
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy

from . import simulated

NAMED = os.environ.get("ROBUSTEVAL_TEST_DEVICE", simulated.TYPE)
IS_SIMULATED = NAMED == simulated.TYPE
DEVICE = simulated.DEVICE if IS_SIMULATED else str(torch.empty(0, device=NAMED).device)

only_simulated = pytest.mark.skipif(not IS_SIMULATED, reason="It reads what only the simulated device records.")


class DrawnOnTheCpu(simulated.Simulation):
    """A GPU has other random numbers. With the CPU's, an attack there can be compared with one here."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.operators[operator.name().removeprefix("aten::")] += 1
        kwargs = kwargs or {}
        if kwargs.get("generator") is not None and kwargs.get("device") is not None:
            return operator(*args, **kwargs | {"device": torch.device("cpu")}).to(kwargs["device"])
        return operator(*args, **kwargs)


@contextlib.contextmanager
def _real_device():
    with simulated.cpu_generators(), DrawnOnTheCpu() as watcher:
        yield watcher


second_device = simulated.second_device if IS_SIMULATED else _real_device


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


def placed():
    """A trainer's options."""
    return {"accelerator": AnyDevice(), "strategy": SingleDeviceStrategy(DEVICE)}
