import pytest
import torch


@pytest.fixture(autouse=True)
def gradients_on_this_thread(monkeypatch):
    """`inference_mode(False)` turns autograd's threads on again, and it has none for a device that came late."""

    def grad(*args, own=torch.autograd.grad, **kwargs):
        with torch.autograd.set_multithreading_enabled(False):
            return own(*args, **kwargs)

    monkeypatch.setattr(torch.autograd, "grad", grad)
