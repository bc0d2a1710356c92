"""Sparse drift's parts, against known answers."""

import dataclasses

import numpy as np
import pytest
import torch

from robusteval import run_attack
from robusteval.attacks import SparseDrift, Task
from robusteval.attacks.drift.atoms import Atoms
from robusteval.attacks.drift.belief import Belief
from robusteval.attacks.drift.shape import Shape
from robusteval.attacks.work import at_once

from ..toys import Linear


def task_of(*shape, budget=1000):
    generator, random = torch.Generator().manual_seed(0), np.random.default_rng(0)
    return Task(torch.full(shape, 0.5), "l2", False, budget, None, False, False, generator, random, lambda: iter(()))


def cosine_after(normal, sets, **options):
    """Probes on a plane through the origin, with nothing else of the search."""
    task, normal = task_of(*normal.shape), normal.flatten() / normal.norm()
    belief = Belief(task, Atoms(task), torch.zeros(task.size), **{"learn_prior": False, "orthogonal": True} | options)
    for _ in range(sets):
        for stack in belief.probes(4, 32):
            known = torch.nn.functional.normalize(belief.mean, dim=0)
            probes = stack[1:] - (stack[1:] @ known)[:, None] * known
            hits = (probes @ normal > 0).numpy()
            at_once(belief.learn(probes, hits, hits.mean(), probes.norm()[None] / 32**0.5))
        at_once(belief.settle(1.0))
    return float(torch.cosine_similarity(belief.mean, normal, 0))


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 5), (1, 28, 28), (3, 30, 17), (4, 32, 32)])
def test_the_atoms_of_a_small_image_lose_nothing(shape):
    atoms, image = Atoms(task_of(*shape)), torch.randn(shape).view(1, -1)
    assert torch.allclose(atoms.synthesise(atoms.analyse(image)), image, atol=1e-5)


@pytest.mark.parametrize(("rounds", "size"), [(5, 8), (2, 45)])
def test_the_probes_of_a_set_are_orthonormal_in_a_large_image_too(rounds, size):
    task = task_of(3, 100, 77)
    belief = Belief(task, Atoms(task), torch.zeros(task.size), learn_prior=True, orthogonal=True)
    probes = torch.cat([stack[1:] for stack in belief.probes(rounds, size)])
    assert torch.allclose(probes @ probes.T, torch.eye(rounds * size), atol=1e-5)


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


def test_ripples_find_a_model_that_listens_to_one_frequency():
    """Noise would have to be about twenty times as long as the right wave."""
    image = torch.full((1, 1, 32, 32), 0.5)

    def model(rows):
        spectrum = torch.fft.fft2(rows - image, norm="ortho").abs().square()
        return (2 * spectrum[:, 0, 8:11, 4:7].sum((1, 2)) > 0.5**2).long()

    result = run_attack(model, image, [0], queries=4000, quantize="off")
    assert result.curve[0, result.curve_queries.tolist().index(200)] < 4 * 0.5


def test_the_first_prior_avoids_a_blank_background_but_not_a_faint_one():
    def share_in_the_corner(image):
        atoms = Atoms(dataclasses.replace(task_of(1, 32, 32), image=image))
        corner = torch.zeros(1, 32, 32)
        corner[:, :8, :8] = torch.randn(8, 8, generator=torch.Generator().manual_seed(0))
        return float((atoms.analyse(corner.flatten()).square() * atoms.first_prior(image[None])).sum())

    drawn = torch.zeros(1, 32, 32)
    drawn[:, 20:28, 20:28] = torch.rand(8, 8)
    assert share_in_the_corner(drawn) < 0.6 * share_in_the_corner(drawn + 0.01 * torch.rand(1, 32, 32))


def test_an_entry_without_room_to_move_gives_up_its_place():
    task = dataclasses.replace(task_of(1, 1, 4), image=torch.tensor([[[254 / 255, 0.5, 0.5, 0.5]]]))
    shape = Shape(task, 0.5, keep_adapts=False, by_pixel=False)
    shape.plan(torch.tensor([9.0, 4.0, -3.0, 1.0]), 0.25, 1.0)
    assert torch.allclose(shape.image_at(0.25) - shape.origin, torch.tensor([0, 0.2, -0.15, 0]), atol=1e-6)


def test_late_probes_go_to_the_entries_that_could_round_either_way():
    levels = torch.tensor([0.05, 0.5, 1.0, 1.5])
    shape, radius = Shape(task_of(1, 1, 4), 1.0, keep_adapts=False, by_pixel=False), float(levels.norm()) / 255
    shape.plan(levels, radius, 1.0)
    weights = at_once(shape.weighing(radius, torch.tensor(0.1)))
    assert weights[[1, 3]].min() > 5 * weights[[0, 2]].max()


def test_an_image_on_the_boundary_needs_only_a_few_levels():
    image, normal = torch.full((1, 1, 16, 16), 128 / 255), torch.randn(256, dtype=torch.float64)
    result = run_attack(lambda rows: ((rows - image).flatten(1).double() @ normal > 1e-6).long(), image, [0])
    assert result.l2.item() <= 2.01 / 255
