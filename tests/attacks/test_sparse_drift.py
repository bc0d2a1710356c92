"""Sparse drift's parts, against known answers."""

import numpy as np
import pytest
import torch

from robusteval import run_attack
from robusteval.attacks import SparseDrift, Task
from robusteval.attacks.drift_atoms import Atoms
from robusteval.attacks.drift_belief import Belief

from ..toys import Linear


def task_of(*shape, budget=1000):
    generator, random = torch.Generator().manual_seed(0), np.random.default_rng(0)
    return Task(torch.full(shape, 0.5), "l2", False, budget, None, False, False, generator, random, lambda: iter(()))


def cosine_after(normal, sets, **options):
    """Probes on a plane through the origin, with nothing else of the search."""
    task, normal = task_of(*normal.shape), normal.flatten() / normal.norm()
    belief = Belief(task, Atoms(task), torch.zeros(task.size), **{"learn_prior": False, "orthogonal": True} | options)
    for _ in range(sets):
        for probes in belief.probes(128).chunk(4):
            known = torch.nn.functional.normalize(belief.mean, dim=0)
            probes = probes - (probes @ known)[:, None] * known
            belief.learn(probes, (probes @ normal > 0).numpy())
        belief.settle(1.0)
    return float(torch.cosine_similarity(belief.mean, normal, 0))


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 5), (1, 28, 28), (3, 30, 17), (4, 32, 32)])
def test_the_atoms_of_a_small_image_lose_nothing(shape):
    atoms, image = Atoms(task_of(*shape)), torch.randn(shape).flatten()
    assert torch.allclose(atoms.synthesise(atoms.analyse(image)), image, atol=1e-5)


def test_the_probes_of_a_set_are_orthonormal_in_a_large_image_too():
    task = task_of(3, 100, 77)
    probes = Belief(task, Atoms(task), torch.zeros(task.size), learn_prior=True, orthogonal=True).probes(40)
    assert torch.allclose(probes @ probes.T, torch.eye(40), atol=1e-5)


def test_orthogonal_probes_teach_more_than_independent_ones():
    # Two signs for each entry leave (1 - 2/π)² of the normal unknown, against exp(-4/π): cosines of 0.93 and 0.85.
    normal = torch.randn(1, 32, 32)
    assert cosine_after(normal, 16, orthogonal=False) < 0.88 < cosine_after(normal, 16)


def test_the_prior_finds_where_the_model_looks():
    normal = torch.zeros(1, 32, 32)
    normal[:, 4:12, 16:24] = torch.randn(8, 8)
    assert cosine_after(normal, 6, learn_prior=True) > 0.1 + cosine_after(normal, 6)


def test_an_adversarial_pocket_is_not_lost_to_long_probes():
    """Only a ball is adversarial, so probes as long as the perturbation nearly all miss."""
    image = torch.full((1, 1, 8, 8), 0.5)
    middle = image + torch.nn.functional.normalize(torch.randn(64), dim=0).view_as(image)

    def model(rows):
        return ((rows - middle).flatten(1).norm(dim=1) < 0.4).long()

    start = middle + 0.3 * torch.nn.functional.normalize(torch.randn(64), dim=0).view_as(image)
    result = run_attack(model, image, [0], SparseDrift(keep=1.0), 2000, starts=start.clamp(0, 1), quantize="off")
    assert 0.59 <= result.l2.item() <= 0.66


@pytest.mark.parametrize("budget", [150, 700, 2100])
def test_nearly_the_whole_budget_is_spent(budget):
    model = Linear(count=1)
    assert run_attack(model, model.images, model.labels, queries=budget).queries.item() >= 0.96 * budget - 25
