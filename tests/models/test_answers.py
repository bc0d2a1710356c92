"""What models return, and what they want to be fed."""

import functools
import io
from collections import namedtuple

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from robusteval import InputError, RobustevalWarning, RobustnessModule, load_model, run_attack, run_reference
from robusteval.models.classifier import fingerprint

from ..toys import Bands, Mean, dark_and_light, loader_of, quiet_trainer

IMAGES, LABELS = dark_and_light(2, (3, 4, 4))
NAMES = ["dark", "light"]
Pair = namedtuple("Pair", ["embedding", "head"])


def distances(model):
    return run_attack(model, IMAGES, LABELS, "hop-skip-jump", 40).l2.tolist()


@functools.cache
def true_distances():
    return distances(Mean())


def features(rows):
    return rows.flatten(1)[:, :32]


def lead(rows):
    return Mean()(rows)[:, 1]


def names(rows):
    return [NAMES[label] for label in Mean()(rows).argmax(1)]


@pytest.mark.parametrize(
    ("model", "conventions"),
    [
        (lambda x: (features(x), Mean()(x)), {"classes": NAMES}),
        (lambda x: [features(x), Mean()(x)], {"output": 1}),
        (lambda x: {"a": -Mean()(x), "b": Mean()(x)}, {"output": "b"}),
        (lambda x: {"output": features(x), "output_1": Mean()(x)}, {"classes": NAMES}),
        (lambda x: Pair(features(x), Mean()(x)), {}),
        (lambda x: (x, Mean()(x)), {}),
        (lambda x: (Mean()(x), Mean()(x).softmax(1)), {}),
        (lambda x: Mean()(x).max(1), {}),
        (lambda x: Mean()(x)[:, None, None], {}),
        (lead, {"threshold": 0}),
        (lambda x: (features(x), lead(x)[:, None].sigmoid()), {"threshold": 0.5}),
        (lambda x: (128 + 300 * lead(x)).ceil().clamp(0, 255).byte()[:, None], {"threshold": 128}),
        (names, {"classes": NAMES}),
        (lambda x: np.array(names(x), "S"), {"classes": NAMES}),
    ],
)
def test_every_form_of_the_answer_gives_the_same_examples(model, conventions):
    assert distances(load_model(model, **conventions)) == true_distances()


@pytest.mark.parametrize(
    ("model", "conventions", "message"),
    [
        (lambda x: (features(x), Mean()(x)), {}, r"0 of shape \(2, 32\) and 1 of shape \(2, 2\).*--model.output"),
        (lambda x: (-Mean()(x), Mean()(x)), {"classes": NAMES}, "several outputs"),
        (lambda x: {"output": features(x), "output_1": Mean()(x)}, {}, "several outputs"),
        (lambda x: (features(x), Mean()(x)), {"output": "logits"}, "outputs are 0 of shape"),
        (Mean(), {"output": 1}, "only one output"),
        (Bands(), {"classes": NAMES}, "3 scores, but there are 2 class names"),
        (lambda x: lead(x)[:, None], {}, "threshold=0"),
        (lambda x: -lead(x).abs(), {}, "threshold=0"),
        (lambda x: (lead(x) > 0).byte()[:, None] * 99, {}, "threshold=0"),
        (lambda x: (lead(x) > 0).byte() * 255, {}, "threshold=0"),
        (lambda x: (lead(x) > 0).byte() * 99, {"classes": NAMES}, "answered 99"),
        (Mean(), {"threshold": 0}, "gives 2"),
        (names, {}, "classes="),
        (names, {"classes": ["dark", "Light"]}, "Did you mean 'Light'"),
        (Mean(), {"input_range": 255}, "black and white"),
        (Mean(), {"layout": "nhwc"}, "channels-last"),
        (Mean(), {"mean": [0.5, 0.5], "std": 1}, "2 numbers.*3 channels"),
        (Mean(), {"mean": 0.5, "std": float("nan")}, "give both"),
    ],
)
def test_a_doubt_is_refused_with_its_remedy(model, conventions, message):
    with pytest.raises(InputError, match=message):
        distances(load_model(model, **conventions))


def test_logits_before_wider_features_are_taken_and_that_is_said():
    with pytest.warns(RobustevalWarning, match="the first, 0, is taken"):
        assert distances(lambda x: (Mean()(x), features(x))) == true_distances()


@pytest.mark.parametrize(("last", "threshold"), [(nn.Identity(), 0), (nn.Sigmoid(), 0.5)])
def test_one_score_trains_by_its_binary_cross_entropy(last, threshold):
    network = nn.Sequential(nn.Flatten(), nn.Linear(16, 1), last)
    model, (images, labels) = load_model(network, threshold=threshold, mean=0.5, std=0.2), dark_and_light(8)
    binary = nn.functional.binary_cross_entropy_with_logits(network[:2]((images - 0.5) / 0.2)[:, 0], labels.float())
    assert nn.functional.cross_entropy(model(images), labels).item() == pytest.approx(binary.item(), rel=1e-5)
    quiet_trainer(max_epochs=3).fit(RobustnessModule(model, learning_rate=0.1), loader_of(images, labels))
    assert torch.equal(model(images).argmax(1), labels)
    assert run_reference(model, images, labels, steps=30).found.all()


def test_layout_range_and_channel_order():
    seen = []
    caffe = {"input_range": (0, 255), "channel_order": "bgr", "mean": np.array([104, 117, 123]), "std": 1}
    model = load_model(lambda x: seen.append(x) or [0], layout="channels-last", **caffe)
    model(torch.tensor([10, 20, 30]).view(1, 3, 1, 1).expand(1, 3, 2, 4) / 255)
    assert seen[0].shape == (1, 2, 4, 3)
    assert seen[0][0, 0, 0].tolist() == pytest.approx([30 - 104, 20 - 117, 10 - 123])


@pytest.mark.parametrize("half", [0.5, np.float32(0.5), np.full(3, 0.5), torch.full((1, 3, 1, 1), 0.5), [0.5]])
def test_statistics_in_any_form_apply_once(half):
    model = load_model(load_model(features, mean=half, std=half))
    assert torch.equal(model(IMAGES), features((IMAGES - 0.5) / 0.5))


def test_conventions_enter_the_spec_and_the_fingerprint():
    choices = [{}, {"input_range": (0, 255)}, {"channel_order": "bgr"}, {"abstain": 1}, {"mean": np.ones(3), "std": 2}]
    models = [load_model("tests.toys.Mean", **choice) for choice in choices]
    assert len(set(map(fingerprint, models))) == len(choices)
    assert all(load_model(**model.spec).conventions == model.conventions for model in models)


def test_the_fingerprint_of_a_function_covers_its_network():
    network = nn.Linear(2, 2)

    def model(rows):
        return network(rows)

    before = fingerprint(model)
    network.bias.data += 1
    assert fingerprint(model) != before


def through_jpeg(rows):
    buffer = io.BytesIO()
    Image.fromarray((rows[0, 0].detach().numpy() * 255).astype(np.uint8)).save(buffer, "JPEG")
    return torch.tensor(np.array(Image.open(buffer)) / 255, dtype=torch.float32)[None, None]


@pytest.mark.parametrize("front", [through_jpeg, lambda rows: torch.from_numpy(rows.numpy()[:, :1])])
def test_a_front_end_without_gradients_gets_the_plain_message(front):
    network = nn.Sequential(nn.Flatten(), nn.Linear(16, 2))
    label = network(front(IMAGES[:1])).argmax(1)
    with pytest.raises(InputError, match="gives no gradient"):
        run_reference(lambda rows: network(front(rows)), IMAGES[:1], label)


def test_a_failure_that_only_mentions_gradients_stays_the_models_own():
    calls = []

    def model(rows):
        calls.append(rows)
        if len(calls) > 1:
            raise RuntimeError("The inference server is being upgraded.")
        return Mean()(rows)

    with pytest.raises(RuntimeError, match="upgraded"):
        run_reference(model, IMAGES, LABELS)


@pytest.mark.parametrize(
    ("shape", "flat", "undo", "remedy"),
    [
        ((1, 3, 4, 4), lambda x: x.flatten(1, 2), lambda x: x.unflatten(1, (1, 3)), "images.flatten(1, 2)"),
        ((48,), lambda x: x[:, None, None], lambda x: x.flatten(1), "images[:, None, None]"),
    ],
)
def test_the_remedies_for_volumes_and_rows_work(shape, flat, undo, remedy):
    given = IMAGES.view(2, *shape)
    with pytest.raises(InputError) as refusal:
        run_attack(Mean(), given, LABELS)
    assert remedy in str(refusal.value)
    assert run_attack(lambda x: Mean()(undo(x)), flat(given), LABELS, queries=40).found.all()


@pytest.mark.parametrize(("rows", "remedy"), [([[1, 0], [0, 1]], "argmax"), ([[1, 1], [0, 1]], "fooled=.labels")])
def test_rows_of_labels_get_a_true_remedy(rows, remedy):
    with pytest.raises(InputError, match=remedy):
        run_attack(Mean(), IMAGES, rows)
