import pytest
import torch

from robusteval import InputError, run_attack
from robusteval.attacks import Cgba, GuessingSmart, LpEfficient, SparseDrift, make_attack
from robusteval.attacks.steps.unimportance import default_entries_per_trial, trial_weights
from robusteval.attacks.ttba import bridge_weight

from ..toys import Linear, Mean, dark_and_light


def corner(rows):
    """Looks at 4 of 64 pixels."""
    return Mean()(rows[:, :, :2, :2])


@pytest.mark.parametrize("dense", ["sign-opt", "hop-skip-jump", "boundary"])
def test_the_unimportance_stage_frees_unused_pixels_after_any_dense_attack(dense):
    image = torch.full((1, 1, 8, 8), 0.31)
    result = run_attack(corner, image, [0], LpEfficient(dense=dense), 2000)
    assert result.dense_pp.item() < 5
    assert result.pp.item() > 50
    assert result.l2.item() <= result.dense_distance.item() * 1.001


def test_trial_weights():
    sizes, harmless = torch.tensor([1.0, 2, 3, 1, 5]), torch.tensor([True, True, True, False, False])
    assert trial_weights(sizes, harmless, 100).tolist() == [0, 50, 100, -1, 0]
    assert trial_weights(torch.ones(2), torch.ones(2, dtype=torch.bool), 100).tolist() == [100, 100]


def test_entries_per_trial_follow_the_paper():
    assert [default_entries_per_trial(size, "l2") for size in (784, 3072, 150528)] == [10, 10, 500]
    assert default_entries_per_trial(784, "linf") == 5


def test_the_bridge_rule_is_continuous():
    assert [bridge_weight(bridge) for bridge in (0.1, 0.1001, 0.1999, 0.3)] == pytest.approx(
        [0.09, 0.09, 0.1333, 0.2], abs=1e-3
    )


@pytest.mark.parametrize("by_pixel", [False, True])
def test_a_fixed_sparsity_is_kept(by_pixel):
    model = Linear((3, 6, 6))
    result = run_attack(model, model.images, model.labels, SparseDrift(keep=0.25, by_pixel=by_pixel), 1500)
    assert result.found.all()
    assert (result.pp_pixel if by_pixel else result.pp).min() >= 75


def test_sparsity_gives_way_where_the_model_needs_every_pixel():
    image = torch.full((1, 1, 12, 12), 51 / 255)
    result, optimum = run_attack(Mean(), image, [0], queries=2000), 0.3 * 12
    assert result.pp.item() < 50
    # The best change of k entries raises each by 0.3 × 144 / k.
    assert 1 <= result.l2.item() / (0.3 * 144 / result.l0.sqrt().item()) < 1.02
    assert run_attack(Mean(), image, [0], SparseDrift(keep=1), queries=2000).l2.item() < 1.02 * optimum


def test_an_earlier_example_saves_queries():
    model = Linear((1, 12, 12))
    earlier = run_attack(model, model.images, model.labels, queries=1500).adversarial
    cold, warm = (
        run_attack(model, model.images, model.labels, queries=60, starts=starts) for starts in (None, earlier)
    )
    assert (warm.l2 < 0.7 * cold.l2).all()


def test_a_surrogate_helps_guessing_smart():
    model = Linear((1, 12, 12))
    with torch.inference_mode():
        plain, helped = (
            run_attack(model, model.images, model.labels, GuessingSmart(surrogate=surrogate), 500)
            for surrogate in (None, model)
        )
    assert helped.l2.mean() < plain.l2.mean()


def test_both_cgba_variants_converge():
    model = Linear(count=1)
    for variant in ("cgba", "cgba-h"):
        assert run_attack(
            model, model.images, model.labels, Cgba(variant=variant), 1500
        ).l2 < 1.1 * model.true_distance("l2")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sign-opt", {"probe": 3}, "Did you mean 'probes'"),
        ("sign-opt", {"probes": 0}, "at least 1"),
        ("sign-opt", {"probes": "many"}, "a whole number"),
        ("lp-efficient", {"dense_share": 1.5}, "at most 1"),
        ("lp-efficient", {"dense": "bayes"}, "follows a dense attack"),
        ("bayes", {"subspace": "dct"}, "'fourier' or 'blocks'"),
        ("tests.toys.Mean", {}, "subclass of robusteval.attacks.Attack"),
        ("no.such.Attack", {}, "Cannot import"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        make_attack(name, **options)


def test_the_dense_attack_decides_the_norms():
    assert run_attack(Mean(), *dark_and_light(2), LpEfficient(dense="rays"), 100).norm == "linf"
    with pytest.raises(InputError, match="no untargeted l2 form"):
        run_attack(Mean(), *dark_and_light(2), LpEfficient(dense="rays"), 100, "l2")
