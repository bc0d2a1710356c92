"""Guides and surrogates: how they are read and loaded, and what they are worth."""

import json
from pathlib import Path
from statistics import geometric_mean

import pytest
import torch
from torch import nn

from robusteval import InputError, RobustnessModule, load_model, run_attack
from robusteval.attacks import GuidedDrift, ParsOpt
from robusteval.attacks.guidance.guide import Guide
from robusteval.attacks.guidance.styles import COARSE, SHARP
from robusteval.attacks.guidance.transfer import styled
from robusteval.attacks.guided_drift import DEFAULT_GUIDE
from robusteval.report.wording import cautions, threat_model

from ..toys import Linear, Mean, Spy, dark_and_light, loader_of, quiet_trainer, saved_run, tiny_guide


class Head(nn.Module):
    """Two classes from the channel means of a guide, split near `image`."""

    def __init__(self, body, image):
        super().__init__()
        self.body, self.weights = body, torch.randn(16, generator=torch.Generator().manual_seed(3))
        self.bias = 0
        self.bias = self(image)[0, 1].item() + 0.002

    def forward(self, images):
        lead = self.body(images).mean((2, 3)) @ self.weights - self.bias
        return torch.stack([-lead, lead], 1)


class Patches(nn.Module):
    """A transformer's outline: a class token, and one fixed size."""

    def __init__(self):
        super().__init__()
        self.embed, self.places = nn.Conv2d(3, 6, 4, 4), nn.Parameter(torch.randn(1, 17, 6))
        self.blocks = nn.Sequential(*(nn.TransformerEncoderLayer(6, 1, 8, 0.0, batch_first=True) for _ in range(2)))
        self.input_shape = (3, 16, 16)

    def forward(self, images):
        tokens = self.embed(images).flatten(2).mT
        return self.blocks(torch.cat([tokens[:, :1] * 0, tokens], 1) + self.places)[:, 0]


def test_a_related_guide_beats_blind_probes():
    guide, ratios, untouched = tiny_guide(32), [], []
    for seed in range(4):
        image = torch.rand(1, 3, 32, 32, generator=torch.Generator().manual_seed(seed))
        model = Head(guide, image)
        blind, guided = (
            run_attack(model, image, [0], attack, 150) for attack in ("sparse-drift", GuidedDrift(guide=guide))
        )
        ratios.append(float(guided.l2 / blind.l2))
        untouched.append(float(guided.pp))
    assert sorted(untouched)[1] >= 75  # Where a ripple wins the start, more entries may be kept.
    assert geometric_mean(ratios) < 0.6


def test_a_useless_guide_does_not_stall_the_search():
    model, guide = Linear((3, 8, 8), 1), tiny_guide()
    guide[0].weight.data.zero_()
    result = run_attack(model, model.images, model.labels, GuidedDrift(guide=guide), 1500)
    assert result.l2 < 1.35 * model.true_distance("l2")


def reading_of(network, *shape):
    return Guide(network, torch.rand(shape)).reader(SHARP).read(torch.rand(2, *shape, requires_grad=True))


def test_features_are_found_without_layer_names():
    maps, tokens = reading_of(tiny_guide(), 3, 8, 8), reading_of(Patches().eval(), 1, 9, 12)
    assert [part.shape[1:] for part in (maps.middle, maps.last, maps.pooled)] == [(12, 8, 8), (16, 4, 4), (16,)]
    assert [part.shape[1:] for part in (tokens.middle, tokens.last, tokens.pooled)] == [(6, 4, 4), (6, 4, 4), (12,)]
    headed = reading_of(nn.Sequential(tiny_guide(), nn.AdaptiveMaxPool2d(1), nn.Flatten(), nn.Linear(16, 3)), 3, 8, 8)
    assert torch.equal(headed.pooled, headed.last.amax((2, 3)))
    assert (maps.scores, headed.scores.shape) == (None, (2, 3))


@pytest.mark.parametrize(("side", "deviation"), [(96, COARSE.blur), (448, 2 * COARSE.blur)])
def test_gradients_are_blurred_in_the_guides_pixels(side, deviation):
    network, point = tiny_guide(), torch.zeros(1, 3, side, side)
    network.input_shape, point[..., 40, 40] = (3, 224, 224), 1
    reader = Guide(network, torch.rand(3, side, side)).reader(COARSE)
    profile = styled(point, reader, COARSE, None, torch.ones_like(point))[0, 0].sum(0)
    assert (profile @ (torch.arange(side) - 40.0).square()).sqrt() == pytest.approx(deviation, rel=0.05)


def test_several_guides_run_under_the_trainers_inference_mode_and_are_left_as_they_were():
    guides, spy = [nn.Sequential(tiny_guide(), nn.BatchNorm2d(16)).train(), Patches()], Spy(Mean())
    module = RobustnessModule(spy, GuidedDrift(guide=guides), 80)
    quiet_trainer().test(module, loader_of(*dark_and_light(2)), verbose=False)
    assert module.summary["found"] == 2
    assert spy.count == module.check_rows + sum(row.queries + row.free_queries for row in module.records.values())
    assert guides[0].training
    assert guides[0][1].num_batches_tracked == 0
    assert all(weight.grad is None and weight.requires_grad for weight in guides[1].parameters())


def test_a_guide_that_cannot_be_had_is_an_error_before_any_query():
    spy = Spy(Mean())
    with pytest.raises(InputError, match=r"(?s)no query was made.*sparse-drift"):
        run_attack(spy, *dark_and_light(2), GuidedDrift(guide="./missing.pt2"))
    assert spy.batches == []
    with pytest.raises(InputError, match="gives no features"):
        run_attack(Mean(), *dark_and_light(2), GuidedDrift(guide=nn.Flatten()))


def test_the_run_names_its_guide_and_resumes_with_no_other():
    run = saved_run("run", attack="guided-drift", data=dark_and_light(2))
    assert f"It has the guide {DEFAULT_GUIDE}." in threat_model(run.settings)
    with pytest.raises(InputError, match=r"guides.*fingerprint"):
        saved_run("run", attack=GuidedDrift(guide=tiny_guide(seed=1)), data=dark_and_light(2))


def test_the_report_says_when_the_guide_is_the_model():
    image = torch.rand(1, 3, 8, 8)
    model = Head(tiny_guide(), image)
    run = saved_run("run", model, (image, torch.tensor([0])), attack=GuidedDrift(guide=model))
    assert any("model under test itself" in note for note in cautions(run))


@pytest.mark.parametrize(
    ("attack", "side", "warned"), [("sparse-drift", 72, True), ("sparse-drift", 8, False), ("auto", 72, False)]
)
def test_a_blind_run_on_large_images_says_that_it_flatters(attack, side, warned):
    run = saved_run("run", data=dark_and_light(2, (1, side, side)), attack=attack, queries=30)
    assert any("--model.attack guided-drift" in note for note in cautions(run)) == warned
    assert any("models of its own kind" in note for note in cautions(run)) == (attack == "auto")
    assert bool(run.settings.guides) == (attack == "auto")


def test_a_surrogate_helps_pars_opt():
    model = Linear((1, 24, 24), 1)
    alone, helped = (
        run_attack(model, model.images, model.labels, ParsOpt(surrogate=own), 900) for own in (None, model)
    )
    assert helped.l2 < 0.8 * alone.l2


@pytest.mark.real_guide
def test_the_default_guide():
    try:
        load_model(DEFAULT_GUIDE)
    except InputError as error:
        pytest.skip(f"The guide cannot be downloaded here: {error}")
    result = run_attack(Mean(), *dark_and_light(2, (1, 16, 16)), "guided-drift", 40, indices=[0, 1])
    assert result.found.all()


def test_a_run_from_before_guides_were_taught_still_resumes():
    saved_run("run", attack="guided-drift", data=dark_and_light(2), queries=20)
    manifest = json.loads((path := Path("run/run.json")).read_text())
    for key in ("is_parent", "pictures", "labelled_by"):
        del manifest["settings"]["guides"][0][key]
    path.write_text(json.dumps(manifest))
    assert saved_run("run", attack="guided-drift", data=dark_and_light(2), queries=20).complete
