"""`fooled=`: each decision on a linear model whose nearest fooling image is known, and through every door."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy.linalg import hadamard
from torch import nn
from torch.utils._pytree import tree_map

from robusteval import InputError, RobustnessModule, load_model, load_run, run_attack, verify_run
from robusteval.cli import main
from robusteval.core.decisions import as_decision

from ..devices.simulated import DEVICE, second_device
from ..toys import Spy, loader_of, quiet_trainer, saved_run

GENERATOR = torch.Generator().manual_seed(0)
AXES = torch.tensor(hadamard(16)[::-1] / 4, dtype=torch.float32)
"""Orthonormal, so that distances between a model's coordinates are those between images."""


def images_at(coordinates):
    rest = 0.01 * torch.randn(len(coordinates), 16 - len(coordinates[0]), generator=GENERATOR)
    return (0.5 + torch.cat([torch.tensor(coordinates), rest], 1) @ AXES).view(-1, 1, 4, 4)


def coordinates(images):
    return (images.flatten(1) - 0.5) @ AXES.T


def three_labels(images):
    return 4 * coordinates(images)[:, :3]


def embedder(images):
    return coordinates(images)[:, :8]


def segmenter(images):
    """A bar of 20 pixels, of which one more belongs to the object for every 0.05 along the first axis."""
    return (coordinates(images)[:, :1] - 0.05 * torch.arange(20)).view(-1, 1, 2, 10)


def detector(images):
    """Two boxes of side 1. The first has its score along one axis; the second slides sideways along another."""
    return [
        {
            "boxes": torch.tensor([[0, 0, 1, 1], [3 + slide, 0, 4 + slide, 1]]),
            "scores": torch.stack([lead.sigmoid(), torch.tensor(0.9)]),
            "labels": torch.tensor([1, 2]),
        }
        for lead, slide in coordinates(images)[:, :2]
    ]


LABELLED = images_at([[0.1, -0.7, 0.7], [0.7, -0.15, -0.7], [-0.7, 0.7, 0.12]])
CASES = {
    "labels": (three_labels, LABELLED, [0.1, 0.15, 0.12]),
    "embedding:0.8": (embedder, LABELLED, (embedder(LABELLED).norm(dim=1) * math.sin(math.acos(0.8))).tolist()),
    # 10 pixels must shrink to 4, and 6 to 2. Growing to more than twice is farther.
    "segmentation": (segmenter, images_at([[0.475], [0.275]]), [0.275, 0.175]),
    # Two unit boxes overlap by a half when a third apart.
    "detection": (detector, images_at([[0.1, 0.0], [0.9, 0.1]]), [0.1, 1 / 3]),
}


@pytest.mark.parametrize("fooled", CASES)
def test_each_ready_made_decision_ends_near_the_closed_form(fooled):
    network, images, truth = CASES[fooled]
    spy = Spy(network)
    result = run_attack(load_model(spy, fooled=fooled), images, None, "cgba", 500, quantize="off")
    ratios = result.l2 / torch.tensor(truth)
    assert ratios.min() >= 0.999 and ratios.max() <= 1.25
    assert spy.count == result.queries.sum() + result.free_queries.sum() <= result.queries.sum() + 2 * len(images)
    assert all(before != after for before, after in result.answers)


def signs_change(outputs, original):
    return ((outputs > 0) != (original > 0)).any(1)


@pytest.mark.parametrize(
    ("network", "fooled"),
    [
        (three_labels, signs_change),
        (lambda x: three_labels(x).numpy(), lambda rows, own: list(signs_change(rows, own))),
        (lambda x: {"a": three_labels(x), "loss": None}, lambda rows, own: signs_change(rows["a"], own["a"])),
        (lambda x: [x, three_labels(x)], lambda rows, own: signs_change(rows[1], own[1])[:, None].squeeze()),
        (lambda x: [str(row) for row in three_labels(x).gt(0).tolist()], lambda rows, own: [r != own[0] for r in rows]),
    ],
)
def test_a_function_sees_each_row_beside_its_own_original_in_the_models_own_form(network, fooled):
    expected = run_attack(load_model(three_labels, fooled="labels"), LABELLED, None, "boundary", 30)
    result = run_attack(load_model(network, fooled=fooled), LABELLED, torch.ones(3, 3), "boundary", 30)
    assert result.found.all() and torch.equal(result.adversarial, expected.adversarial)


def test_a_wrapper_does_not_hide_the_decision_and_label_takes_it_back():
    model = load_model(three_labels, fooled="labels", classes=["cat", "dog", "<b>"])
    assert run_attack(lambda x: model(x), LABELLED, None, "boundary", 20).answers[0][0] == "class 0, class 2"
    assert run_attack(copy.deepcopy(model), LABELLED, None, "boundary", 20).answers[0][0] == "cat, <b>"
    assert run_attack(load_model(model, fooled="label"), LABELLED, [2, 0, 1], "boundary", 20).answers is None


def test_every_form_of_detections_is_read_alike():
    rows = torch.tensor([[[0.1, 0.2, 0.5, 0.4, 0.75, 1.0]]])
    boxes = torch.tensor([[[0.3, 0.3, 0.4, 0.2]]])
    forms = [
        rows.numpy(),
        {"boxes": rows[..., :4], "scores": rows[..., 4], "labels": rows[..., 5]},
        {"logits": torch.tensor([[[0.05, 0.75, 0.2]]]).log(), "pred_boxes": boxes},
        {"logits": torch.tensor([[[0.3, 0.75]]]).logit(), "pred_boxes": boxes},
    ]
    for form in forms:
        torch.testing.assert_close(as_decision("detection").answer(form, ["cat", "dog"]), list(rows))


@pytest.mark.parametrize(("lost", "expected"), [("any", [0, 1, 1, 1]), ("best", [0, 0, 1, 1]), ("all", [0, 0, 0, 1])])
def test_which_detections_must_be_lost(lost, expected):
    both = torch.tensor([[0, 0, 1, 1, 0.6, 0], [0, 0, 1, 1, 0.9, 1]])
    decision = as_decision(f"detection:lost={lost}")
    assert decision([both, both[1:], both[:1], both[:0]], [both]).tolist() == expected
    assert as_decision(str(decision)) == decision


def test_the_overlap_of_class_maps_is_the_mean_over_the_originals_classes():
    before, now = torch.tensor([[[0, 0], [1, 1]]]), torch.tensor([[[0, 2], [1, 1]]])
    as_scores = [nn.functional.one_hot(maps, 3).movedim(3, 1).float() for maps in (now, before)]
    for pair in ((now, before), as_scores):
        assert as_decision("segmentation:0.76")(*pair) and not as_decision("segmentation:0.74")(*pair)


def test_a_network_that_takes_channels_last_gives_its_maps_so():
    model = load_model(lambda images: images, fooled="segmentation", layout="channels-last")
    assert torch.equal(model(images := torch.rand(2, 3, 4, 5)), images)


@pytest.mark.parametrize("fooled", CASES)
def test_a_second_device(fooled):
    network, images, _ = CASES[fooled]
    with second_device():

        def there(rows):
            return tree_map(lambda part: part.to(DEVICE), network(rows.cpu()))

        result = run_attack(load_model(there, fooled=fooled), images.to(DEVICE), None, "boundary", 8)
        assert result.attacked.all() and result.adversarial.device.type == torch.device(DEVICE).type


def test_an_image_without_a_detection_is_not_attacked():
    result = run_attack(load_model(detector, fooled="detection:0.95"), CASES["detection"][1], None, queries=9)
    assert not result.attacked.any() and "no detection" in result.reason[0]


@pytest.mark.parametrize(
    ("network", "fooled", "settings", "message"),
    [
        (embedder, "embeding", {}, "Did you mean 'embedding'"),
        (embedder, "embedding:1.5", {}, "between -1 and 1"),
        (embedder, "embedding:size=3", {}, "options of embedding"),
        (embedder, 0.8, {}, "give a function"),
        (embedder, "embedding", {"targets": 1}, "`targets` are classes"),
        (embedder, "segmentation", {}, r"needs \(N, classes, H, W\)"),
        (embedder, "detection", {}, "needs `boxes`"),
        (lambda x: (x, x), "embedding", {}, "as `output`"),
        (lambda x: embedder(x).sigmoid(), "labels", {}, "labels:0.5"),
        (lambda x: embedder(x) * math.nan, "embedding", {}, "NaN"),
        (embedder, lambda rows: rows > 0, {}, "called with the model's outputs"),
        (embedder, lambda rows, own: (rows != own).any(), {}, "one boolean for each row"),
        (embedder, lambda rows, own: (rows - own).norm(dim=1), {}, "compare with a threshold"),
        (embedder, lambda rows, own: (rows == own).all(1), {}, "nothing to attack"),
    ],
)
def test_bad_input_is_refused_before_a_charged_query(network, fooled, settings, message):
    spy = Spy(network)
    with pytest.raises(InputError, match=message):
        run_attack(load_model(spy, fooled=fooled), LABELLED, None, queries=20, **settings)
    assert spy.count <= len(LABELLED)


class Interrupted(Spy):
    stop = math.inf

    def forward(self, images):
        if self.count > self.stop:
            raise KeyboardInterrupt
        return super().forward(images)


def test_a_test_resumes_verifies_and_reports_the_answers():
    def run(folder, stop=math.inf, fooled="labels"):
        network, data = Interrupted(three_labels), (LABELLED, torch.ones(3, 3))
        network.stop = stop
        model = load_model(network, fooled=fooled, classes=["cat", "dog", "<b>"])
        return saved_run(folder, model, data, report=True, attack="boundary"), network.count

    whole, rows = run("whole")
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        run("cut", stop=rows - 30)
    resumed, further = run("cut")
    assert resumed.records == whole.records and further < 50 and whole.settings.decision == "labels"
    assert verify_run("cut", three_labels) == []
    assert len(verify_run("cut", lambda x: three_labels(x) + 9)) == 3
    page = (whole.path / "report.html").read_text()
    assert "Before: <b>cat, &lt;b&gt;</b>" in page and "Which classes" not in page
    with pytest.raises(InputError, match="decision was labels"):
        run("whole", fooled="labels:0.1")


def test_a_function_with_another_threshold_is_another_run():
    def farther_than(limit):
        return load_model(embedder, fooled=lambda rows, own: (rows - own).norm(dim=1) > limit)

    for _ in range(2):
        saved_run("run", farther_than(0.2), (LABELLED, torch.arange(3)), queries=20)
    with pytest.raises(InputError, match="decision was lambda"):
        saved_run("run", farther_than(0.1), (LABELLED, torch.arange(3)), queries=20)
    with pytest.raises(InputError, match="a folder cannot hold"):
        verify_run("run", embedder)
    assert verify_run("run", farther_than(0.2)) == []


def test_the_command_line_takes_a_name_and_needs_no_labels():
    np.savez("toy.npz", images=LABELLED.numpy(), labels=np.ones((3, 3)))
    flags = [f"--model.source={__name__}.embedder", "--model.fooled=embedding", "--model.threshold=0.9"]
    assert main(["test", *flags, "--model.queries=30", "--data.source=toy.npz", "--out=run"]) == 0
    run = load_run("run")
    assert run.settings.decision == "embedding:0.9" and run.summary["found"] == 3
    assert main(["verify", "run"]) == 0


def test_training_and_the_white_box_reference_are_refused():
    model = load_model(embedder, fooled="embedding")
    with pytest.raises(InputError, match="needs class scores"):
        RobustnessModule(model, reference=True)
    with pytest.raises(InputError, match="`fit` trains one label"):
        quiet_trainer().fit(RobustnessModule(model), loader_of(LABELLED, torch.arange(3)))
