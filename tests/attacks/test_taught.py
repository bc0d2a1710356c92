"""A head taught by the pool, and the answers' choice among guides."""

from statistics import geometric_mean

import numpy as np
import pytest
import torch
from torch import nn

from robusteval import RobustnessModule, run_attack
from robusteval.attacks import GuidedDrift
from robusteval.attacks.guidance.guide import Guide
from robusteval.attacks.guidance.heads import knows_the_classes, margins, taught_head
from robusteval.attacks.guidance.payoffs import Payoffs
from robusteval.attacks.guidance.transfer import Form, shaped
from robusteval.attacks.guidance.views import viewed
from robusteval.engine.pool import Pool

from ..toys import Spy, loader_of, quiet_trainer

SHAPE, CLASSES = (3, 16, 16), 3


class Body(nn.Module):
    """Linear features, so that the distance to the boundary of any head on them is known."""

    input_shape = SHAPE

    def __init__(self, seed):
        super().__init__()
        torch.manual_seed(seed)
        self.filters, self.__name__ = nn.Conv2d(3, 12, 15, bias=False), f"body-{seed}"

    def forward(self, images):
        return self.filters(images).mean((2, 3))


class Child(nn.Module):
    """A head on `Body(0)`, and 8-bit pictures of its classes."""

    def __init__(self):
        super().__init__()
        self.body, self.head = Body(0), nn.Linear(12, CLASSES)
        self.slopes = torch.autograd.functional.jacobian(self, torch.zeros(1, *SHAPE))[0, :, 0]
        self.head.bias.data -= self(torch.full((1, *SHAPE), 0.5))[0].detach()
        self.labels = torch.arange(33) % CLASSES
        pushes = nn.functional.normalize((self.slopes - self.slopes.mean(0)).flatten(1)).view_as(self.slopes)
        self.images = ((0.5 + 0.1 * pushes[self.labels] + 0.005 * torch.randn(33, *SHAPE)) * 255).round() / 255
        self.pool = self.images[3:], self.labels[3:]

    def forward(self, images):
        return self.head(self.body(images))

    def truth(self, norm="l2", targets=None, mask=1):
        scores, own = self(self.images[:3]).detach(), self.labels[:3]
        slopes = ((self.slopes[None] - self.slopes[own, None]) * mask).flatten(2).norm(2 if norm == "l2" else 1, dim=2)
        distances = ((scores[range(3), own, None] - scores) / slopes).nan_to_num(9)
        return distances.amin(1) if targets is None else distances[range(3), targets]

    def attacked(self, guide, queries=30, model=None, **options):
        options = {"pool": self.pool, "quantize": "off"} | options
        attack = GuidedDrift(guide=guide, keep=1)
        return run_attack(model or self, self.images[:3], self.labels[:3], attack, queries, **options)


@pytest.fixture(scope="module")
def child():
    return Child()


def ratio(distances, others):
    return geometric_mean((distances / others).tolist())


@pytest.mark.parametrize(
    "options", [{}, {"norm": "linf"}, {"targets": [1, 2, 0]}, {"mask": (torch.arange(16) < 10).expand(SHAPE)}]
)
def test_the_parent_and_a_pool_come_near_the_true_distance_in_few_queries(child, options):
    result = child.attacked(Body(0), **options)
    assert 1 <= ratio(result.distance, child.truth(**options)) < 1.4


def test_the_answers_find_the_parent_among_guides_and_the_notes_name_it(child):
    result = child.attacked([Body(1), Body(0), Body(2)], 60)
    assert ratio(result.l2, child.truth()) < 1.4
    assert all(name.startswith("body-0 (") for name in result.guide)
    notes = {note.code: note.text for note in result.notes}
    assert "body-1, body-0, body-2, and 30 labelled pictures" in notes["attacker"]
    assert "body-0 on 3 of the 3" in notes["attacker"]
    assert "public body-0" in notes["parent-guessable"]


def test_a_pool_without_labels_is_asked_about_within_each_images_budget(child):
    result = child.attacked(Body(0), 60, spy := Spy(child), pool=child.pool[0])
    assert spy.count == (result.queries + result.free_queries).sum()
    assert result.queries.max() <= 60
    assert ratio(result.l2, child.truth()) < 1.6
    assert any("30 pictures without labels" in note.text for note in result.notes)


@pytest.mark.parametrize("rows", [slice(0, 1), slice(0, None, CLASSES)])
def test_a_tiny_pool_or_one_of_one_class_still_serves(child, rows):
    result = child.attacked(Body(0), 60, pool=[part[rows] for part in child.pool])
    assert ratio(result.l2, child.truth()) < 2.5


def test_the_pool_is_studied_once_a_test_whatever_the_batches(child, monkeypatch):
    studied, study = [], Guide.study
    monkeypatch.setattr(Guide, "study", lambda *arguments: studied.append(len(arguments[2])) or study(*arguments))
    module = RobustnessModule(child, GuidedDrift(guide=Body(0)), 20, pool=child.pool)
    quiet_trainer().test(module, loader_of(child.images[:3], child.labels[:3], batch_size=1), verbose=False)
    assert studied == [30]
    together = run_attack(child, child.images[:3], child.labels[:3], GuidedDrift(guide=Body(0)), 20, pool=child.pool)
    assert [record.l2 for record in module.records.values()] == pytest.approx(together.l2.tolist())


def test_a_parent_whose_batch_norm_has_moved_is_adapted_to_the_pool(child):
    parent = nn.Sequential(Body(0).filters, nn.BatchNorm2d(12), nn.ReLU()).eval()
    parent[1].running_mean += 100  # As it comes, no unit is alive.
    parent.input_shape = SHAPE
    result = child.attacked(parent)
    assert set(result.guide) - {""} == {"Sequential (adapted)"}
    assert parent[1].running_mean.eq(100).all()


def test_pictures_are_balanced_and_do_not_depend_on_the_pools_order(monkeypatch):
    monkeypatch.setattr("robusteval.engine.pool.MOST_PICTURES", 6)
    images, labels, order = torch.rand(20, 1, 4, 4), (torch.arange(20) > 15).long(), torch.randperm(20)
    pictures = Pool(images, labels).pictures
    assert sorted(pictures.labels) == [0, 0, 0, 1, 1, 1]
    assert torch.equal(pictures.images, Pool(images[order], labels[order]).pictures.images)


def test_a_taught_head_separates_its_classes_and_margins_point_at_the_goal():
    labels = np.array([7, 2, 9] * 5)
    features = np.eye(10)[labels] + 0.05 * np.random.default_rng(0).standard_normal((15, 10)) + 3
    classes, weights, biases = taught_head(features, labels)
    assert classes[(features @ weights.T + biases).argmax(1)].tolist() == labels.tolist()
    assert margins(np.array([5, 1, 3]), 0, None).tolist() == [[-1, 0, 1], [-1, 1, 0]]
    assert margins(np.array([5, 1, 3]), 0, 1).tolist() == [[-1, 1, 0], [0, 1, -1]]


def test_a_guides_own_head_serves_only_for_its_own_classes():
    labels = np.arange(20) % 2
    assert knows_the_classes(np.eye(2)[labels], labels)
    assert not knows_the_classes(np.eye(2)[1 - labels], labels)
    assert not knows_the_classes(np.eye(2)[:1], labels[:1])  # One guess in two is right.
    assert knows_the_classes(np.eye(1000)[[640]], np.array([640]))
    assert not knows_the_classes(np.arange(1000.0)[None], np.array([3]))


def test_effort_follows_what_pays():
    payoffs, falls, chosen = Payoffs({"poor": 0.1, "good": 0.05}), {"poor": 0.0, "good": 0.08}, []
    for _ in range(8):
        chosen.append(way := payoffs.best())
        payoffs.record(way, falls[way])
    assert chosen == ["poor"] * 2 + ["good"] * 6


@pytest.mark.parametrize("by_pixel", [False, True])
def test_a_rounded_candidate_has_the_wanted_length_and_sparsity(by_pixel):
    origins, radii = torch.full((2, 3, 32, 32), 128 / 255), torch.tensor([[0.03], [1.0]])
    changes = (
        shaped.function(Form("l2", True, 0.14, by_pixel), origins, None, torch.randn_like(origins), radii) - origins
    )
    assert changes.flatten(1).norm(dim=1).tolist() == pytest.approx([0.03, 1.0], rel=0.15)
    assert (changes[1].ne(0).any(0) if by_pixel else changes[1].ne(0)).float().mean() == pytest.approx(0.14, abs=0.002)


@pytest.mark.parametrize("size", [(20, 26), (5, 6)])
def test_resizing_by_matrices_is_torchs(size):
    images = torch.rand(2, 3, 10, 12)
    expected = nn.functional.interpolate(images, size, mode="bilinear", antialias=True)
    assert torch.allclose(viewed(images, size), expected, atol=1e-5)
