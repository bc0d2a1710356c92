"""Every module that a call reaches runs in eval mode, and gets its own mode back."""

import copy
import functools

import pytest
import torch
from torch import nn

from robusteval import InputError, RobustnessModule, load_model, run_attack
from robusteval.engine.accelerate import accelerated

from ..toys import Mean, dark_and_light, loader_of, quiet_trainer, stateful

IMAGES, LABELS = dark_and_light(2)


class Service:
    def __init__(self, network):
        self.parts = {"network": network}

    def predict(self, rows):
        return self.parts["network"].forward(rows)


class Registry:
    """No walk over the model's references finds a class's attributes."""

    network = None


def registered(network):
    Registry.network = network
    return lambda rows: Registry.network(rows)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda network: lambda rows: network(rows),
        lambda network: functools.partial(lambda model, rows: model.forward(rows), network),
        lambda network: Service(network).predict,
        lambda network: load_model(lambda rows: network(rows)),
        registered,
    ],
)
def test_a_network_left_in_training_mode_behind_a_function(wrap):
    network = stateful()
    network[2].eval()
    frozen, before = copy.deepcopy(network).eval(), copy.deepcopy(network.state_dict())
    labels = frozen(IMAGES).argmax(1)
    result, expected = (run_attack(m, IMAGES, labels, queries=40, accelerate="off") for m in (wrap(network), frozen))
    assert torch.equal(result.adversarial, expected.adversarial)
    assert all(torch.equal(value, before[name]) for name, value in network.state_dict().items())
    assert [part.training for part in network] == [True, True, False, True, True, True]


class Switched(Mean):
    upside_down = True

    def train(self, mode=True):
        self.upside_down = mode
        return super().train(mode)

    def forward(self, images):
        return super().forward(1 - images if self.upside_down else images)


class Coach(Mean):
    def train(self, loader):
        raise AssertionError("This would start to train.")


def test_a_modules_own_switch_is_used_but_not_its_training_loop():
    model = Switched()
    assert run_attack(model, IMAGES, LABELS, queries=40).found.all()
    assert (model.upside_down, model.training) == (True, True)
    assert run_attack(Coach(), IMAGES, LABELS, queries=40).found.all()


def test_a_program_exported_in_training_mode_is_refused():
    program = torch.export.export(stateful(), (IMAGES,))
    torch.export.save(program, "m.pt2")
    for attempt in (lambda: load_model("m.pt2"), lambda: run_attack(program.module(), IMAGES, LABELS)):
        with pytest.raises(InputError, match="training mode: its batch_norm and dropout"):
            attempt()


@pytest.mark.parametrize("matmul", ["highest", "medium"])
def test_a_model_may_use_the_old_precision_switches(matmul):
    def model(rows):
        assert (torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()) == (False, "highest")
        with torch.backends.cudnn.flags(enabled=False):
            return Mean()(rows)

    torch.set_float32_matmul_precision(matmul)
    try:
        assert run_attack(model, IMAGES, LABELS, queries=40).found.all()
        assert (torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()) == (True, matmul)
    finally:
        torch.set_float32_matmul_precision("highest")


class Padded(nn.Module):
    """It makes a tensor of the default type."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([[-1.0, 1.0]]))

    def forward(self, images):
        return (images.flatten(1) @ torch.ones(16, 1) / 16 - 0.5) @ self.weight


def behind_a_function(network):
    return lambda rows: Mean()(rows + 0 * network(rows))


@pytest.mark.parametrize("model", [Padded(), behind_a_function(nn.Conv2d(1, 1, 1))])
def test_double_precision_under_lightning(model):
    module = RobustnessModule(model, queries=200)
    quiet_trainer(precision="64-true").test(module, loader_of(IMAGES, LABELS), verbose=False)
    expected = run_attack(Mean(), IMAGES, LABELS, queries=200).l2
    assert [record.l2 for record in module.records.values()] == pytest.approx(expected.tolist(), rel=0.1)


class SharedConvolution(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution, self.first, self.second = nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.BatchNorm2d(2)
        self.first.running_var.fill_(4)
        self.second.running_mean.copy_(torch.tensor([1.0, -1.0]))

    def logits(self, images):
        return (self.first(self.convolution(images)) + self.second(self.convolution(1 - images))).mean((2, 3))

    def forward(self, images):
        return (20 * self.logits(images)).softmax(1)


def test_the_faster_copy_of_a_shared_convolution_is_the_same_model():
    model, images = SharedConvolution().eval(), torch.rand(4, 1, 4, 4)
    with torch.no_grad():
        assert torch.allclose(accelerated(model, "on", images)(images).log(), model(images).log(), atol=1e-3)
