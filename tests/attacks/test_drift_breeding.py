"""Starts that are bred from pool images."""

import pytest
import torch

from robusteval import run_attack
from robusteval.attacks import SparseDrift

from ..toys import Linear, Spy

GREY = torch.full((1, 1, 12, 12), 0.5)


def patch_or_half(rows):
    """Class 1 is a lighter patch, 0.4 away. Class 2 is a lighter bottom half, 1.0 away."""
    change = rows.double() - 0.5
    near, far = change[:, 0, 2:6, 2:6].sum((1, 2)) / 4 - 0.4, change[:, 0, 6:].sum((1, 2)) / 72**0.5 - 1.0
    return torch.stack([torch.zeros_like(near), near, far], 1)


def misleading_pool():
    """Straight lines to these meet class 2 first: the images of class 1 also differ where it does not count."""
    pool = GREY + 0.02 * torch.randn(16, 1, 12, 12)
    pool[:8, :, 2:6, 2:6] += 0.25
    pool[:8, :, 6:] -= 0.45
    pool[8:, :, 6:] += 0.4
    return pool.clamp(0, 1)


@pytest.mark.parametrize("seed", range(3))
def test_breeding_finds_the_nearer_class_where_lines_to_the_pool_do_not(seed):
    pool = misleading_pool(), [1] * 8 + [2] * 8
    bred, plain = (
        run_attack(patch_or_half, GREY, [0], SparseDrift(breed=breed, ripples=False), 2000, pool=pool, seed=seed)
        for breed in (True, False)
    )
    assert 0.4 <= bred.l2.item() < 0.5
    assert plain.l2.item() >= 1.0


@pytest.mark.parametrize(("members", "budget"), [(5, 1000), (16, 400)])
def test_a_small_pool_or_budget_loses_no_query_to_breeding(members, budget):
    pool, spies = misleading_pool()[:members], [Spy(patch_or_half), Spy(patch_or_half)]
    for spy, breed in zip(spies, (True, False), strict=True):
        run_attack(spy, GREY, [0], SparseDrift(breed=breed), budget, pool=pool)
    assert torch.equal(spies[0].rows, spies[1].rows)


def test_a_pool_without_an_adversarial_image_still_gives_a_close_example():
    model = Linear(count=12)
    result = run_attack(model, model.images[:1], [0], SparseDrift(keep=1.0), 1500, pool=model.images)
    assert 0.999 <= result.l2.item() / model.true_distance("l2")[0] <= 1.15
