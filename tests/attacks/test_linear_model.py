"""On a linear model the true distance is known: every attack must come close to it, and never under it."""

import pytest
import torch

from robusteval import RobustevalWarning, run_attack, run_reference
from robusteval.attacks import ATTACKS, Bayes, GeoDA, SparseDrift

from ..toys import Linear, Mean

FORMS = [
    (name, norm) for name, kind in ATTACKS.items() for norm in kind.norms if norm != "l0" and not kind.fixed_epsilon
]
WHOLE_IMAGE = {"sparse-drift": SparseDrift(keep=1.0), "geoda": GeoDA(reduction=1)}
"""This model's normal is white noise."""


@pytest.mark.parametrize(("attack", "norm"), FORMS)
@pytest.mark.parametrize("targeted", [False, True])
def test_close_to_the_true_distance(attack, norm, targeted):
    model = Linear(count=1)
    if targeted and "targeted" not in ATTACKS[attack].goals:
        pytest.skip("The method has no targeted form.")
    method = WHOLE_IMAGE.get(attack, attack)
    pool = (0.5 + 0.2 * model.normal.sign() * torch.rand(2, 1, 6, 6)).float()
    result = run_attack(model, model.images, model.labels, method, 4000, norm, 1 if targeted else None, pool)
    ratios = result.distance / model.true_distance(norm)
    assert ratios.min() >= 1 - 1e-5
    assert ratios.max() <= (1.25 if norm == "l2" else 1.4)


@pytest.mark.parametrize("shape", [(1, 12, 12), (3, 8, 8)])
def test_the_default_attack_finds_the_best_change_of_as_many_entries(shape):
    """That change follows the k largest weights, so its length is the lead over their norm."""
    model = Linear(shape)
    result = run_attack(model, model.images, model.labels, queries=3000)
    changed = (result.adversarial != model.images).flatten(1).sum(1)
    reach = model.normal.flatten().square().sort(descending=True).values.cumsum(0).sqrt()
    ratios = result.l2 / (model.lead(model.images).abs() / reach[changed - 1])
    assert 1 <= ratios.min() <= ratios.max() < 1.05
    assert result.pp.min() > 70
    assert (result.l2 / model.true_distance("l2")).max() < 1.25


@pytest.mark.parametrize(("attack", "norm"), FORMS)
def test_rounded_queries_are_adapted_to_or_warned_of(attack, norm):
    model = Linear(count=1)
    if ATTACKS[attack].needs_fine_steps:
        with pytest.warns(RobustevalWarning, match="overstates"):
            assert run_attack(model, model.images, model.labels, attack, 200, norm, quantize="queries").found.all()
    else:
        result = run_attack(
            model, model.images, model.labels, WHOLE_IMAGE.get(attack, attack), 2500, norm, quantize="queries"
        )
        assert result.distance / model.true_distance(norm) <= (1.6 if norm == "l2" else 2.5)


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("targets", [None, 1])
def test_the_white_box_reference_finds_it(norm, targets):
    model = Linear()
    ratios = run_reference(model, model.images, model.labels, norm, targets).distance / model.true_distance(norm)
    assert ratios.min() >= 1
    assert ratios.max() <= 1.01


def test_the_white_box_reference_keeps_an_example_where_two_forward_passes_differ_a_little():
    model = Linear(count=1)
    error = -0.005 * model.lead(model.images).item()

    def uneven(images):
        lead = model.lead(images) - (0 if images.requires_grad else error)
        return torch.stack([-lead, lead], 1)

    assert 1.005 <= run_reference(uneven, model.images, model.labels).l2 / model.true_distance("l2") <= 1.02


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("subspace", ["fourier", "blocks"])
def test_bayes_succeeds_only_where_it_can_and_stops_there(norm, subspace):
    model = Linear(count=1)
    true = model.true_distance(norm).item()
    short, ample = (
        run_attack(model, model.images, model.labels, Bayes(epsilon=share * true, subspace=subspace), 300, norm)
        for share in (0.99, 8)
    )
    assert not short.found.item()
    assert true <= ample.distance.item() <= 8 * true + 1e-6
    assert ample.queries.item() == ample.first_success.item()


def test_bayes_on_a_gaussian_process():
    pytest.importorskip("botorch")
    model, proposed = Linear(count=1), []
    for sampler in ("gp", "gp", "random"):
        rows = []
        attack = Bayes(epsilon=0.1, side=2, sampler=sampler)
        with torch.inference_mode():
            run_attack(lambda x, rows=rows: rows.append(x) or model(x), model.images, model.labels, attack, 9)
        proposed.append(torch.cat(rows)[1:])
    assert torch.equal(proposed[0], proposed[1])
    assert torch.equal(proposed[0][:5], proposed[2][:5])
    assert not torch.equal(proposed[0][5:], proposed[2][5:])
    assert (proposed[0] - model.images).flatten(1).norm(dim=1).tolist() == pytest.approx([0.1] * 9, rel=1e-4)


@pytest.mark.parametrize("attack", ["sparse-evo", "pointwise", "auto"])
def test_the_fewest_pixels_are_found(attack):
    image = torch.full((1, 1, 4, 4), 0.4)  # Each white pixel adds 0.0375 to the mean, so three are needed.
    assert run_attack(Mean(), image, [0], attack, 600, "l0").l0.item() == 3
