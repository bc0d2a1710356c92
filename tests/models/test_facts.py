import functools

import pytest
import torch
from torch import nn

from robusteval import RobustnessModule, load_model, run_attack
from robusteval.core.facts import facts_of
from robusteval.core.pixels import is_eight_bit

from ..toys import Bands, Mean, Spy, dark_and_light


class Holder:
    def __init__(self, model):
        self.parts = {"model": model}

    def __call__(self, images):
        return self.parts["model"](images)


WRAPPERS = {
    "sequential": nn.Sequential,
    "layers": lambda model: nn.Sequential(nn.ReLU(), model),
    "lambda": lambda model: lambda images: model(images),
    "partial": functools.partial,
    "method": lambda model: model.forward,
    "object": Holder,
    "loaded again": lambda model: load_model(lambda images: model(images)),
}
wrapped = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


@wrapped
def test_queries_are_rounded_behind_a_wrapped_front_end(wrap):
    spy = Spy(load_model(Mean(), front_end={"bits": 8}))
    assert RobustnessModule(wrap(spy)).settings.quantize == "queries"
    run_attack(wrap(spy), *dark_and_light(2), queries=40, quantize="auto")
    assert is_eight_bit(spy.rows).all()


@wrapped
def test_randomness_is_remembered(wrap):
    assert run_attack(wrap(load_model(Mean(), randomised=True)), *dark_and_light(2), queries=200).repeats.min() > 0


@wrapped
def test_an_abstention_stays_no_success(wrap):
    result = run_attack(wrap(load_model(Bands(), abstain=1)), torch.full((1, 1, 4, 4), 0.2), [0], queries=300)
    assert result.adversarial_labels.tolist() == [2]


def test_sizes_and_names_pass_only_through_a_wrapper_that_changes_nothing():
    model = load_model("demo")
    assert facts_of(nn.Sequential(model, nn.Identity())).conventions == model.conventions
    assert facts_of(nn.Sequential(nn.Upsample(28), model)).conventions.input_shape is None


def test_a_wrapped_model_is_not_normalised_twice():
    model, images = load_model(Mean(), mean=0.2, std=0.5), dark_and_light(2)[0]
    assert torch.equal(load_model(nn.Sequential(model))(images), model(images))
