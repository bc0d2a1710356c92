"""Models that abstain, that answer at random, or that will be run at a lower precision."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from robusteval import InputError, RobustevalWarning, load_model, run_attack, run_reference, verify_run
from robusteval.report.wording import cautions

from ..toys import Bands, Mean, Spy, dark_and_light, saved_run

IMAGES, LABELS = dark_and_light(4)


def unsure(answer):
    def model(rows):
        return [answer if band == 1 else band // 2 for band in Bands()(rows).argmax(1).tolist()]

    return model


@pytest.mark.parametrize(
    "model",
    [
        unsure(-1),
        unsure(None),
        load_model(unsure(2), abstain=2, classes=["dark", "light"]),
        load_model(unsure("?"), abstain="?"),
        load_model(lambda rows: Bands()(rows)[:, [0, 2, 1]], abstain=2, classes=["dark", "light"]),
    ],
)
def test_an_abstention_is_no_success(model):
    result = run_attack(model, IMAGES, LABELS, queries=100)
    assert torch.equal(Bands()(result.adversarial).argmax(1), 2 - 2 * LABELS)
    assert torch.equal(result.adversarial_labels, 1 - LABELS)
    assert result.abstentions.min() > 0


def test_the_white_box_reference_takes_no_abstention_either():
    result = run_reference(load_model(Bands(), abstain=1), IMAGES, 2 * LABELS, steps=20)
    assert Bands()(result.adversarial).argmax(1).ne(1).all()


@pytest.mark.parametrize(("fools", "note"), [(False, "No example is an abstention"), (True, "4 of the examples only")])
def test_abstentions_are_reported_and_count_only_if_asked(fools, note):
    model = load_model(unsure(-1), abstention_fools=fools)
    data = torch.cat([IMAGES, torch.full((1, 1, 4, 4), 128 / 255)]), torch.cat([LABELS, LABELS[:1]])
    run = saved_run("run", model, data)
    assert [record.adversarial_label for record in run.records] == ([-2] * 4 if fools else [1, 0, 1, 0]) + [None]
    assert "abstains" in run.records[4].reason
    assert any("abstained on 1 of the clean images" in text and note in text for text in cautions(run))
    assert verify_run("run", model) == []


class Noisy(nn.Module):
    """The mean model behind input noise of σ 0.25, which moves the mean by σ / 4."""

    def __init__(self, draw=torch.randn_like, shift=0.0):
        super().__init__()
        self.draw, self.shift = draw, shift

    def forward(self, images):
        return Mean()(images + 0.25 * self.draw(images) - self.shift)


def true_shares(examples, labels):
    return 100 * torch.special.ndtr(Mean()(examples).gather(1, 1 - labels[:, None])[:, 0] / (0.25 / 4))


def from_own_generator(generator):
    return lambda images: torch.from_numpy(generator.standard_normal(images.shape))


@pytest.mark.parametrize("draw", [torch.randn_like, from_own_generator(np.random.default_rng(0))])
def test_a_randomised_model_is_noticed_and_its_examples_hold(draw):
    spy = Spy(Noisy(draw))
    with pytest.warns(RobustevalWarning, match="different answers for the same image"):
        result = run_attack(spy, IMAGES, LABELS, queries=600)
    assert torch.equal(result.found, result.attacked)
    shares = true_shares(result.adversarial, LABELS)[result.found]
    assert shares.min() > 50
    assert (result.fooled_share[result.found] - shares).abs().max() < 20
    assert (spy.count, result.free_queries.max()) == (result.queries.sum() + result.free_queries.sum(), 2)
    assert result.queries.max() <= 600


def hidden_noise(seeds):
    return lambda images: torch.randn(images.shape, generator=torch.Generator().manual_seed(next(seeds)))


def test_hidden_randomness_shows_in_the_rechecks_and_can_be_declared():
    model = Noisy(hidden_noise(iter(range(10**6))))
    with pytest.warns(RobustevalWarning, match="randomised=True"):
        run_attack(model, IMAGES, LABELS, "hop-skip-jump", 400)
    with pytest.warns(RobustevalWarning, match="most of many charged queries"):
        assert run_attack(load_model(model, randomised=True), IMAGES, LABELS, queries=300).repeats.max() >= 20


def test_a_steady_model_has_no_repeats():
    result = run_attack(Mean(), IMAGES, LABELS, queries=60)
    assert result.repeats.sum() == 0
    assert all(map(math.isnan, result.fooled_share.tolist()))


@pytest.mark.filterwarnings("ignore:.*different answers")
def test_verify_allows_for_chance_but_not_for_another_model():
    run = saved_run("run", Noisy(), (IMAGES, LABELS), queries=400)
    assert any("treated as randomised" in note for note in cautions(run))
    assert verify_run("run", Noisy()) == []
    assert any("fools the model in only" in fault for fault in verify_run("run", Noisy(shift=0.15)))


@pytest.mark.parametrize("quantize", ["auto", "off"])
def test_a_margin_lengthens_examples_by_its_share(quantize):
    plain, safer = (run_attack(Mean(), IMAGES, LABELS, queries=200, quantize=quantize, margin=m) for m in (None, 0.004))
    assert (safer.l2 / plain.l2).tolist() == pytest.approx([1.005] * 4, abs=0.00101)
    assert torch.equal(safer.pp, plain.pp)
    assert quantize == "off" or torch.equal(safer.adversarial, (safer.adversarial * 255).round() / 255)
    with pytest.raises(InputError, match="share of the distance"):
        run_attack(Mean(), IMAGES, LABELS, margin=2)
