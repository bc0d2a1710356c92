"""The L0 reference, against linear models, whose fewest pixels have a closed form."""

import pytest
import torch
from torch import nn

from robusteval import InputError, load_model, run_reference
from robusteval.whitebox.l0.examples import pixel_gradient_examples

from ..devices.simulated import DEVICE, second_device
from ..devices.test_attacks import assert_fit_for_mps
from ..toys import Constant, Mean, Spy, dark_and_light

QUICK = {"steps": 6, "restarts": 1}


def linear(classes=2, side=8, count=4):
    """The model, and images that all belong to its class 0."""
    generator = torch.Generator().manual_seed(0)
    layer = nn.Linear(3 * side * side, classes)
    layer.weight.data = torch.randn(layer.weight.shape, generator=generator)
    layer.bias.data = -layer.weight.data.sum(1) / 2
    layer.bias.data[0] += 3.5 * side
    images = torch.randint(64, 192, (count, 3, side, side), generator=generator) / 255
    images[::2] += 0.1 * (layer.weight.data[1] - layer.weight.data[0]).sign().view(3, side, side) / side
    return nn.Sequential(nn.Flatten(), layer), images, torch.zeros(count, dtype=torch.long)


def fewest(model, images, mask=True):
    weights, scores = model[1].weight.data, model(images).detach()
    slopes, images = (weights[1:] - weights[0]).view(-1, *images.shape[1:]), images[:, None]
    gains = (torch.maximum(slopes * (1 - images), -slopes * images) * mask).sum(2).flatten(2)
    short = gains.sort(descending=True).values.cumsum(2) <= (scores[:, :1] - scores[:, 1:])[..., None]
    return (short.sum(2) + 1).amin(1).tolist()


@pytest.mark.parametrize(("classes", "targets"), [(2, None), (2, 1), (10, None)])
@pytest.mark.parametrize("last", [nn.Identity(), nn.Softmax(1)])
def test_it_is_exact_on_a_linear_model(classes, targets, last):
    model, images, labels = linear(classes)
    result = run_reference(nn.Sequential(model, last), images, labels, "l0", targets, **QUICK)
    assert result.l0.tolist() == fewest(model, images)
    assert result.l0.max() > 3
    assert model(result.adversarial).argmax(1).ne(0).all()


@pytest.mark.parametrize(
    "front",
    [
        lambda images: (images * 255).round() / 255,
        lambda images: (images * 15).round() / 15,
        lambda images: images.detach(),
        lambda images: 2 * images.detach() - images,
    ],
    ids=["8 bits", "4 bits", "no gradient", "false gradient"],
)
def test_masked_gradients_do_not_flatter(front):
    model, images, labels = linear(side=16)
    result = run_reference(lambda rows: model(front(rows)), images, labels, "l0", **QUICK)
    assert (result.l0 / torch.tensor(fewest(model, front(images)))).max() <= 1.25


def test_scores_find_pixels_that_no_slope_points_to():
    def trap(images):
        lead = Mean()(images)[:, 1] + images[:, 0, 1:3, 2].gt(0.9).sum(1) * 0.2
        return torch.stack([-lead, lead], 1)

    assert run_reference(trap, torch.full((1, 1, 6, 6), 0.1), [0], "l0", steps=20).l0 == 2


def test_it_keeps_to_a_mask():
    model, images, labels = linear()
    mask = torch.rand(images.shape, generator=torch.Generator().manual_seed(1)) < 0.6
    result = run_reference(model, images, labels, "l0", mask=mask, **QUICK)
    assert result.l0.tolist() == fewest(model, images, mask[:, None])
    assert torch.equal(result.adversarial[~mask], images[~mask])


def test_enough_saves_work_and_names_the_same_survivors():
    model, images, labels = linear()
    true, spies = torch.tensor(fewest(model, images)), (Spy(model), Spy(model))
    enough = int(true.max()) - 1
    run_reference(spies[0], images, labels, "l0", **QUICK)
    assert run_reference(spies[1], images, labels, "l0", enough=enough, **QUICK).l0.gt(enough).equal(true > enough)
    assert spies[1].count < 0.9 * spies[0].count


def test_nothing_fools_a_constant_model_and_an_abstention_is_no_success():
    images, labels = dark_and_light(1)
    assert not run_reference(Constant(), images, labels, "l0", **QUICK).found.any()
    assert not run_reference(load_model(Mean(), abstain=1), images, labels, "l0", **QUICK).found.any()


def test_bad_calls():
    images, labels = dark_and_light(2)
    with pytest.raises(InputError, match="gives labels"):
        run_reference(lambda rows: Mean()(rows).argmax(1), images, labels, "l0")
    with pytest.raises(InputError, match="counts pixels"):
        run_reference(Mean(), images, labels, enough=3)


def test_a_start_is_kept_where_no_search_would_find_it():
    image = torch.full((1, 1, 6, 6), 0.1)
    start = image.clone().index_fill_(3, torch.tensor([2]), 0.25)

    def secret(images):
        lead = Mean()(images)[:, 1] + images.eq(start).flatten(1).all(1)
        return torch.stack([-lead, lead], 1)

    assert run_reference(secret, image, [0], "l0", starts=start, **QUICK).l0 == 6


def test_it_runs_on_a_second_device_as_do_training_examples():
    model, images, labels = linear(side=4, count=1)
    expected, examples = fewest(model, images), pixel_gradient_examples(model, images, labels, 3, steps=2)
    with second_device() as simulation:
        model = model.to(DEVICE)
        rounding = nn.Sequential(Rounding(), model)
        assert run_reference(rounding, images, labels, "l0", steps=2, restarts=0).l0.tolist() == expected
        assert torch.equal(pixel_gradient_examples(model, images.to(DEVICE), labels, 3, steps=2).cpu(), examples)
    assert_fit_for_mps(simulation)


class Rounding(nn.Module):
    def forward(self, images):
        return (images * 255).round() / 255
