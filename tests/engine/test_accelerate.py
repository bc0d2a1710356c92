import torch
from torch import nn

from robusteval import load_model, run_attack
from robusteval.engine.accelerate import accelerated
from robusteval.models import ResNet20

from ..toys import Mean, Spy, dark_and_light, stateful


@torch.no_grad()
def test_the_copy_is_folded_and_agrees_while_the_original_stays():
    network = ResNet20()
    network(torch.rand(8, 3, 32, 32))
    model, images = load_model(network, mean=[0.5] * 3, std=[0.2] * 3).eval(), torch.rand(3, 3, 32, 32)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    fast = accelerated(model, "auto", images)
    assert not any(isinstance(module, nn.BatchNorm2d) for module in fast.modules())
    assert torch.allclose(fast(images), model(images), atol=1e-4)
    assert all(torch.equal(value, before[name]) and value.is_contiguous() for name, value in model.state_dict().items())


@torch.no_grad()
def test_models_that_may_be_counting_are_not_copied():
    hooked, images = stateful().eval(), torch.rand(2, 1, 4, 4)
    hooked.register_forward_hook(lambda *_: None)
    spy = Spy(stateful()).eval()
    assert accelerated(hooked, "on", images) is hooked
    assert accelerated(spy, "auto", images) is spy
    patched = stateful().eval()
    patched.forward = lambda rows: 1 / 0
    assert accelerated(patched, "on", images) is patched


class Viewing(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(3, 4, 1)

    def forward(self, images):
        return self.conv(images).view(len(images), -1)


@torch.no_grad()
def test_a_model_that_cannot_run_channels_last_runs_as_it_is():
    model = Viewing().eval()
    assert accelerated(model, "on", torch.rand(2, 3, 4, 4)) is model


def test_examples_are_confirmed_on_the_untouched_model():
    spy, images = Spy(stateful()).eval(), dark_and_light(1)[0]
    label = spy.model(images).argmax(1)
    result = run_attack(spy, images, label, queries=200, accelerate="on")
    # The original, the example, and a closer one that was passed on the way.
    assert spy.count == result.free_queries.sum() + (result.closest_distance < result.l2).sum()
    assert torch.equal(spy.rows[1], result.adversarial[0])


def test_compile_gives_the_same_examples():
    images, labels = dark_and_light(2)
    with torch.compiler.set_stance(force_backend="eager"):  # Tracing is ours to get right; code generation is torch's.
        compiled = run_attack(Mean(), images, labels, queries=60, accelerate="compile")
    assert torch.equal(compiled.adversarial, run_attack(Mean(), images, labels, queries=60).adversarial)


class Shared(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norms = nn.Conv2d(1, 2, 1), nn.ModuleList([nn.BatchNorm2d(2), nn.BatchNorm2d(2)])
        for norm in self.norms:
            norm.running_mean.normal_()

    def forward(self, images):
        logits = (self.norms[0](self.conv(images)) + self.norms[1](self.conv(1 - images * images))).mean((2, 3))
        return (logits + 500 * (images.mean((1, 2, 3))[:, None] - 0.5) * torch.tensor([-1, 1])).softmax(1)


@torch.no_grad()
def test_a_convolution_that_two_batch_norms_share_is_not_folded_wrongly():
    model, undecided = Shared().eval(), torch.full((1, 1, 4, 4), 0.5)
    fast = accelerated(model, "on", torch.zeros(2, 1, 4, 4))
    assert torch.allclose(fast(undecided), model(undecided), atol=1e-5)
