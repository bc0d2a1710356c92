import io
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from robusteval import InputError, RobustevalWarning, run_attack
from robusteval.attacks import Attack, ask
from robusteval.core.pixels import from_levels, to_levels
from robusteval.engine import scheduler

from ..toys import Bands, Flaky, Mean, Spy, dark_and_light, stateful


def test_one_hopeless_image_costs_the_others_nothing():
    images = torch.full((4, 1, 4, 4), 0.3)
    images[2] = 0.9

    def model(rows):  # Class 2 everywhere but at one grey, which the third image's attack will never hit.
        return torch.where((rows == 0.3).flatten(1).all(1), 0, 2)

    result = run_attack(model, images, [0, 0, 2, 0], "lp-efficient", 80, pool=images[2:3], quantize="off")
    assert result.found.tolist() == [True, True, False, True]
    assert result.queries[2] > 50
    assert "image 2" in result.reason[2]


def test_a_misclassified_image_comes_back_unchanged_and_flagged():
    images, _ = dark_and_light(3)
    result = run_attack(Mean(), images, [0, 0, 0], queries=100)
    assert result.status == ["found", "misclassified", "found"]
    assert torch.equal(result.adversarial[1], images[1])
    assert result.queries[1] == 0


@pytest.mark.parametrize("count", [0, 1, 4])
def test_nothing_to_attack(count):
    (images, labels), spy = dark_and_light(count), Spy(Mean())
    result = run_attack(spy, images, 1 - labels, queries=50)
    assert result.status == ["misclassified"] * count
    assert spy.count == count
    assert all(len(batch) for batch in spy.batches)


def test_a_start_of_the_wrong_class_is_rejected_by_name():
    images, _ = dark_and_light(4)
    good = run_attack(Mean(), images[:1], [0], "sign-opt", 50, targets=[1], pool=images[1:2])
    bad = run_attack(Mean(), images[:1], [0], "sign-opt", 50, targets=[1], pool=images[2:3], names=["cat.png"])
    assert good.found.item()
    assert bad.status == ["no-target-image"]
    assert "cat.png" in bad.reason[0]


def test_a_fixed_target_passes_over_its_own_class():
    images, labels = dark_and_light(2)
    assert run_attack(Mean(), images, labels, queries=60, targets=1).status == ["found", "is-target"]


def test_random_targets_follow_seed_and_index():
    images, labels = torch.full((30, 1, 2, 2), 0.2), [0] * 30
    first, again, other = (
        run_attack(Bands(), images, labels, queries=1, targets="random", seed=seed).targets for seed in (0, 0, 1)
    )
    assert set(first.tolist()) == {1, 2}
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(
        run_attack(Bands(), images[:2], [0, 0], queries=1, targets="random", indices=[7, 8]).targets, first[7:9]
    )


def test_images_share_forward_passes():
    spy = Spy(Mean())
    run_attack(spy, *dark_and_light(8), "boundary", 50)
    assert len(spy.batches) <= 60


def test_batches_are_full():
    spy = Spy(Mean())
    run_attack(spy, *dark_and_light(16), "sparse-drift", 1000, query_batch_size=16)
    assert sum(len(batch) for batch in spy.batches if len(batch) == 16) > 0.97 * spy.count


def test_only_a_few_images_are_in_flight(monkeypatch):
    monkeypatch.setattr(scheduler, "IN_FLIGHT_ENTRIES", 2 * 16 * 200)
    spy = Spy(Mean())
    assert run_attack(spy, *dark_and_light(6), "boundary", 40).found.all()
    assert max(len(batch) for batch in spy.batches[1:]) == 2


def test_the_example_survives_png():
    result = run_attack(Mean(), torch.full((1, 1, 4, 4), 127 / 255), [0], "lp-efficient", 400)
    buffer = io.BytesIO()
    Image.fromarray(to_levels(result.adversarial)[0, 0].numpy()).save(buffer, "PNG")
    reloaded = torch.from_numpy(np.array(Image.open(buffer))).float()[None, None] / 255
    assert torch.equal(reloaded, result.adversarial)
    assert Mean()(reloaded).argmax() == 1


def test_all_levels_survive_the_conversion():
    levels = torch.arange(256, dtype=torch.uint8)
    assert torch.equal(to_levels(from_levels(levels)), levels)
    assert to_levels(torch.tensor([0.999])).item() == 255


def test_levels_made_by_multiplication_count_as_untouched():
    images = torch.arange(256.0).view(1, 1, 16, 16) * (1 / 255)
    result = run_attack(Mean(), images.clamp(0, 0.8), [0], "sparse-evo", 200)
    assert result.pp.item() == pytest.approx(100 * (result.adversarial == images.clamp(0, 0.8)).float().mean().item())
    assert result.pp.item() > 50


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float64, torch.float16, torch.bfloat16])
def test_other_image_types(dtype):
    images, labels = dark_and_light(2)
    result = run_attack(Mean(), to_levels(images) if dtype == torch.uint8 else images.to(dtype), labels, queries=80)
    assert torch.equal(result.l2, run_attack(Mean(), images, labels, queries=80).l2)
    assert result.adversarial.dtype == (dtype if dtype in (torch.uint8, torch.float64) else torch.float32)


@pytest.mark.parametrize("training", [True, False])
def test_the_model_runs_in_eval_mode_and_gets_its_own_modes_back(training):
    spy, (images, _) = Spy(stateful()).train(training), dark_and_light(2)
    spy.model[1].train(not training)
    modes, buffers = [module.training for module in spy.modules()], [buffer.clone() for buffer in spy.buffers()]
    run_attack(spy, images, [0, 1], queries=30)
    assert spy.modes == {False}
    assert [module.training for module in spy.modules()] == modes
    assert all(map(torch.equal, buffers, spy.buffers()))


def test_a_model_that_normalises_in_place_harms_nothing():
    images, labels = dark_and_light(2)
    result = run_attack(lambda rows: Mean()(rows.sub_(0.25) + 0.25), images, labels, queries=100)
    assert torch.equal(Mean()(result.adversarial).argmax(1), 1 - labels)


def test_full_precision_is_used_and_the_flags_are_restored():
    seen = set()

    def model(rows):
        seen.add((torch.backends.cudnn.conv.fp32_precision, torch.is_autocast_enabled("cpu")))
        return Mean()(rows)

    before = torch.backends.cudnn.conv.fp32_precision
    with torch.autocast("cpu"):
        run_attack(model, *dark_and_light(1), queries=5)
    assert seen == {("ieee", False)}
    assert torch.backends.cudnn.conv.fp32_precision == before


def test_an_example_that_fails_its_confirmation_is_unconfirmed():
    calls = []

    def once(rows):
        calls.append(len(rows))
        return torch.full((len(rows),), int(len(calls) == 2))

    result = run_attack(once, dark_and_light(1)[0], [0], "boundary", 100)
    assert result.status == ["unconfirmed"]
    assert result.l2.isinf().all()


def test_sparse_drift_holds_up_on_flaky_labels():
    images, labels = dark_and_light(12)
    steady, flaky = (run_attack(model, images, labels, queries=600) for model in (Mean(), Flaky()))
    assert flaky.found.all()
    assert flaky.l2.median() < 1.2 * steady.l2.median()


def test_running_out_of_memory_halves_the_chunk():
    def small(rows):
        if len(rows) > 5:
            raise torch.OutOfMemoryError("out of memory")
        return Mean()(rows)

    images, labels = dark_and_light(8)
    assert torch.equal(
        run_attack(small, images, labels, queries=90).l2, run_attack(Mean(), images, labels, queries=90).l2
    )


def test_a_timed_chunk_tries_several_sizes_and_changes_nothing():
    (images, labels), spy = dark_and_light(40), Spy(Mean())
    timed = run_attack(spy, images, labels, "sign-opt", 600, query_batch_size="timed")
    assert torch.equal(timed.l2, run_attack(Mean(), images, labels, "sign-opt", 600).l2)
    assert {64, 128, 256} <= {len(batch) for batch in spy.batches}


@dataclass(frozen=True)
class Unruly(Attack):
    def search(self, task):
        yield task.image[None][:0]
        yield from ask(torch.full_like(task.image, torch.nan))
        task.result = task.image
        yield torch.full((10**4, *task.image.shape), 7.0)


def test_an_unruly_attack_is_clipped_cut_short_and_not_believed():
    spy = Spy(Mean())
    result = run_attack(spy, *dark_and_light(1), Unruly(), 20, quantize="off")
    assert spy.count <= 22
    assert ((spy.rows >= 0) & (spy.rows <= 1)).all()
    assert not result.found.item()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda scores: (scores, None),
        lambda scores: {"logits": scores, "features": None},
        lambda scores: scores.softmax(1).numpy(),
        lambda scores: scores[:, :, None, None],
        lambda scores: scores.squeeze(),
        lambda scores: scores.tolist(),
        lambda scores: scores.argmax(1).tolist(),
        lambda scores: scores.argmax(1, keepdim=True),
        lambda scores: scores[:, 1] > 0,
    ],
)
def test_what_classifiers_return(wrap):
    images, labels = dark_and_light(2)
    result = run_attack(lambda rows: wrap(Mean()(rows)), images, labels[:, None], queries=40)
    assert torch.equal(result.l2, run_attack(Mean(), images, labels, queries=40).l2)


IMAGES, LABELS = dark_and_light(2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": IMAGES * 4 - 2}, "Move the normalisation"),
        ({"images": IMAGES * 255}, "Divide them by 255"),
        ({"images": IMAGES * torch.nan}, "NaN"),
        ({"images": IMAGES[0]}, r"\(N, C, H, W\)"),
        ({"images": torch.rand(2, 32, 32, 3)}, "channels-last"),
        ({"images": IMAGES.long()}, "uint8, or floats"),
        ({"labels": [0]}, "one whole number per image"),
        ({"labels": [0, 2]}, "has 2 classes"),
        ({"labels": [0, -1]}, "counted from 0"),
        ({"labels": [0.5, 1]}, "not whole numbers"),
        ({"targets": [1, 5]}, "has 2 classes"),
        ({"targets": [0, 0]}, "image 0 is its true label"),
        ({"targets": "any"}, "give 'random'"),
        ({"attack": "sign_opt"}, "Did you mean 'sign-opt'"),
        ({"attack": "rays", "norm": "l2"}, "These do: sparse-drift, guided-drift, auto, lp-efficient"),
        ({"norm": "l1"}, "Unknown norm"),
        ({"queries": 0}, "at least 1"),
        ({"queries": 1.5}, "whole number"),
        ({"quantize": "yes"}, "auto, off, queries"),
        ({"seed": -1}, "at least 0"),
        ({"pool": torch.rand(2, 1, 5, 5)}, "same size"),
        ({"model": nn.Sequential(nn.Flatten(), nn.Linear(9, 2))}, "model's own size"),
        ({"model": lambda rows: torch.full((len(rows), 1), 0.9)}, "two columns"),
        ({"model": lambda rows: torch.full((len(rows),), 0.9)}, "two columns"),
        ({"model": lambda rows: rows}, "must return"),
        ({"model": lambda rows: torch.tensor([[1, torch.nan, 5]]).expand(len(rows), 3)}, "NaN for image 0"),
        (
            {"model": lambda rows: Mean()(rows) / (rows.flatten(1).amax(1, True) < 0.9) * 0, "labels": [0, 0]},
            "NaN for image",
        ),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        run_attack(**{"model": Mean(), "images": IMAGES, "labels": LABELS, "queries": 40} | change)


def test_accuracy_near_chance_draws_a_warning():
    with pytest.warns(RobustevalWarning, match="normalisation.*class order"):
        run_attack(Mean(), dark_and_light(20)[0], [0] * 20, queries=1)
