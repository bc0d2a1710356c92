"""What the engine promises, for every registered attack."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from robusteval import run_attack
from robusteval.attacks import ATTACKS
from robusteval.core.pixels import lengths

from ..toys import Bands, Constant, Flaky, Mean, Spy, dark_and_light

every_attack = pytest.mark.parametrize("attack", ATTACKS)
every_form = pytest.mark.parametrize(
    ("attack", "norm"), [(name, norm) for name, kind in ATTACKS.items() for norm in kind.norms]
)
REACH = {"l2": 3.0, "linf": 0.9, "l0": None}


@every_form
@settings(max_examples=9)
@given(
    shape=st.sampled_from([(1, 1, 1), (1, 4, 4), (3, 5, 9), (3, 9, 5), (2, 1, 7)]),
    count=st.integers(1, 3),
    budget=st.sampled_from([1, 2, 7, 33, 100, 260]),
    limit=st.sampled_from([1, 3, 64]),
    quantize=st.sampled_from(["auto", "off", "queries"]),
    targeted=st.booleans(),
)
def test_contract(attack, norm, shape, count, budget, limit, quantize, targeted):
    images, labels = dark_and_light(count, shape)
    images[0].view(-1)[1:3] = torch.tensor([0.0, 1.0])[: images[0].numel() - 1]
    before, spy = images.clone(), Spy(Mean())
    targeted &= "targeted" in ATTACKS[attack].goals
    result = run_attack(
        spy,
        images,
        labels,
        attack,
        budget,
        norm,
        1 - labels if targeted else None,
        dark_and_light(4, shape, 1),
        quantize,
        query_batch_size=limit,
    )

    assert torch.equal(images, before)
    assert result.queries.max() <= budget
    assert result.free_queries.max() <= 2
    assert spy.count == result.queries.sum() + result.free_queries.sum()
    assert all(1 <= len(batch) <= limit for batch in spy.batches)
    assert ((spy.rows >= 0) & (spy.rows <= 1)).all()
    found = result.found
    assert torch.equal(Mean()(result.adversarial).argmax(1) != labels, found | ~result.attacked)
    assert torch.equal(result.adversarial[~found], images[~found])
    assert torch.allclose(result.l2[found], (result.adversarial - images).flatten(1).norm(dim=1)[found])
    assert result.l2[~found].isinf().all()
    assert torch.allclose(result.pp, (result.adversarial == images).flatten(1).float().mean(1) * 100)
    assert (result.curve[:, 1:] <= result.curve[:, :-1]).all()
    assert [bool(reason) for reason in result.reason] == (~found).tolist()
    for eight_bit in {"auto": [result.adversarial], "queries": [result.adversarial, spy.rows], "off": []}[quantize]:
        assert torch.equal((eight_bit * 255).round() / 255, eight_bit)


@every_form
def test_records_ignore_batch_and_order(attack, norm):
    images, labels = dark_and_light(3)
    shared = {"attack": attack, "queries": 130, "norm": norm, "pool": dark_and_light(4, seed=1), "seed": 5}
    together = run_attack(Mean(), images.flip(0), labels.flip(0), indices=[2, 1, 0], query_batch_size=7, **shared)
    for index in range(3):
        alone = run_attack(Mean(), images[[index]], labels[[index]], indices=[index], **shared)
        assert torch.equal(alone.adversarial[0], together.adversarial[2 - index])
        assert torch.equal(alone.curve[0], together.curve[2 - index])
        assert alone.queries[0] == together.queries[2 - index]


@every_attack
def test_only_labels_matter(attack):
    images, labels = dark_and_light(2)
    from_scores = run_attack(Mean(), images, labels, attack, 120, quantize="off")
    from_labels = run_attack(lambda rows: Mean()(rows).argmax(1).numpy(), images, labels, attack, 120, quantize="off")
    assert torch.equal(from_scores.adversarial, from_labels.adversarial)


@every_attack
@pytest.mark.parametrize("budget", [1, 2, 7, 100])
def test_a_model_that_cannot_be_fooled_is_a_counted_failure(attack, budget):
    spy = Spy(Constant())
    result = run_attack(spy, dark_and_light(1)[0], [0], attack, budget)
    assert result.status == ["not-found"]
    assert 1 <= spy.count - 1 == result.queries.item() <= budget


@every_form
@pytest.mark.parametrize("targeted", [False, True])
def test_no_tensor_is_made_on_the_default_device(attack, norm, targeted):
    images, labels = dark_and_light(2, (3, 4, 5))
    targets = 1 - labels if targeted and "targeted" in ATTACKS[attack].goals else None
    expected = run_attack(Mean(), images, labels, attack, 450, norm, targets, epsilon=REACH[norm])
    with torch.device("meta"):
        result = run_attack(Mean(), images, labels, attack, 450, norm, targets, epsilon=REACH[norm])
    assert torch.equal(result.adversarial, expected.adversarial)
    assert result.found.any()


@pytest.mark.parametrize(
    ("attack", "norm"), [(name, norm) for name, kind in ATTACKS.items() for norm in kind.norms if not kind.sparse]
)
def test_a_dense_result_is_the_closest_example_seen(attack, norm):
    (images, labels), spy = dark_and_light(2), Spy(Mean())
    result = run_attack(
        spy, images[:1], labels[:1], attack, 300, norm, pool=images, quantize="off", epsilon=REACH[norm]
    )
    seen = lengths(spy.rows - images[0], norm)[torch.cat(spy.answers).argmax(1) == 1]
    assert result.distance.item() == pytest.approx(seen.min().item(), rel=1e-5)
    assert result.curve[0, -1].item() == pytest.approx(seen.min().item(), rel=1e-6)


@pytest.mark.parametrize("attack", [name for name, kind in ATTACKS.items() if kind.anytime])
def test_an_anytime_curve_begins_like_a_shorter_run(attack):
    images, labels = dark_and_light(2)
    short, long = (run_attack(Mean(), images, labels, attack, budget, quantize="off") for budget in (200, 500))
    shared = int((short.curve_queries <= 190).sum())
    assert torch.equal(short.curve[:, :shared], long.curve[:, :shared])


@every_attack
def test_flaky_labels_give_no_nan_and_no_unconfirmed_success(attack):
    images, labels = dark_and_light(2)
    spy = Spy(Flaky())
    result = run_attack(spy, images, labels, attack, 400, quantize="off", starts=images)
    assert not spy.rows.isnan().any()
    answers = torch.cat(spy.answers)
    for example, label in zip(result.adversarial[result.found], labels[result.found], strict=True):
        assert (answers[(spy.rows == example).flatten(1).all(1)] != label).float().mean() > 0.5


@pytest.mark.parametrize("attack", [name for name, kind in ATTACKS.items() if not kind.fixed_epsilon])
def test_untargeted_takes_any_class_and_targeted_only_its_own(attack):
    image, pool = torch.full((1, 1, 4, 4), 0.2), torch.ones(1, 1, 4, 4)
    assert run_attack(Bands(), image, [0], attack, 500, pool=pool).adversarial_labels.item() == 1
    if "targeted" in ATTACKS[attack].goals:
        assert run_attack(Bands(), image, [0], attack, 500, targets=[2], pool=pool).adversarial_labels.item() == 2
