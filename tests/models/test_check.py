"""`robusteval check` and `check_model`."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from robusteval import InputError, RobustnessModule, check_model, load_images, load_model
from robusteval.checking import timing
from robusteval.cli import main

from ..toys import ROOT, Mean, Spy, dark_and_light, loader_of, read_summary

COLOURS = torch.randint(30, 226, (64, 3, 1, 1), generator=torch.Generator().manual_seed(0)) / 255
IMAGES, LABELS = COLOURS.repeat(1, 1, 4, 4), torch.arange(64)
IMAGENET = {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}
CAFFE = {"input_range": [0, 255], "channel_order": "bgr", "mean": [104, 117, 123], "std": [1, 1, 1]}


@pytest.fixture(autouse=True)
def short_timing(monkeypatch):
    monkeypatch.setattr(timing, "MOST_QUERIES", 100)


class Nearest(nn.Module):
    """Each image is its own class, if it is fed as `conventions` say."""

    def __init__(self, **conventions):
        super().__init__()
        self.known = load_model(nn.Identity(), **conventions or CAFFE).network_input(IMAGES).flatten(1)

    def forward(self, images):
        return -torch.cdist(images.flatten(1), self.known)


@pytest.mark.parametrize(
    ("name", "true", "given"),
    [
        ("0..255", {"input_range": [0, 255]}, {}),
        ("[-1, 1]", {"input_range": [-1, 1]}, {}),
        ("ImageNet's statistics", IMAGENET, {}),
        ("Caffe's BGR", CAFFE, IMAGENET),
        ("[0, 1]", {"input_range": [0, 1]}, CAFFE),
        ("[0, 1] in BGR", {"channel_order": "bgr"}, {}),
    ],
)
def test_the_usual_conventions_are_found(name, true, given):
    model = load_model(spy := Spy(Nearest(**true)), **given)
    found = check_model(model, IMAGES, LABELS, queries=10)
    assert (found.better.name, found.better.accuracy, found.rows) == (name, 100, spy.count)
    mended = check_model(load_model(model, **found.better.arguments), IMAGES, LABELS, queries=10)
    assert (mended.accuracy, mended.better, mended.warnings) == (100, None, [])


def test_the_printed_flags_mend_the_test_and_the_page_keeps_names_as_text(capsys):
    np.savez("set.npz", images=IMAGES.numpy(), labels=LABELS.numpy())
    Path("classes.txt").write_text("\n".join(f"<b>{label}" for label in range(64)))
    flags = [f"--model.source={__name__}.Nearest", "--model.classes=classes.txt", "--model.mean=0.5", "--model.std=0.5"]
    flags += ["--model.queries=5", "--data.source=set.npz", "--data.count=4", "--out=run"]
    assert main(["check", *flags]) == 0
    advice = next(line for line in capsys.readouterr().out.splitlines() if "--model.input_range" in line)
    page = Path("run/check.html").read_text()
    assert (page.count("data:image/png"), page.count("label: &lt;b&gt;")) == (32, 32)
    assert main(["test", *flags, *shlex.split(advice)]) == 0
    assert read_summary("run")["clean_accuracy"] == 100


def test_any_form_of_images_and_a_modules_own_settings():
    images, labels = dark_and_light(6)
    module = RobustnessModule(lambda rows: Mean()(rows / 2 + 0.5), queries=1000, mean=0.5, std=0.5)
    found = check_model(module, loader_of(2 * images - 1, labels))
    assert (found.accuracy, found.repeats, found.depends_on_batch, found.warnings) == (100, True, False, [])
    assert torch.equal(found.pictures, images[list(map(int, found.names))])
    assert found.seconds == pytest.approx(6 * 1000 / found.queries_a_second)
    assert "unknown: no labels" in str(check_model(Mean(), (images * 255).byte().numpy()))
    with pytest.raises(InputError, match="one label for each"):
        check_model(Mean(), images, labels[:2])


def test_class_names_that_do_not_fit():
    images, labels = dark_and_light(16)
    (warning,) = check_model(load_model(Mean(), classes=["light", "dark"]), images, 1 - labels).warnings
    assert "another class order" in warning
    with pytest.raises(InputError, match="2 scores, but there are 3 class names"):
        check_model(load_model(Mean(), classes=["a", "b", "c"]), images, labels)


@pytest.mark.parametrize(
    ("file", "source", "better"),
    [("cifar10_winml", "cifar10/test.npz", "[-1, 1]"), ("mnist_cntk", None, None), ("mnist_keras", None, None)],
)
def test_published_onnx_files(file, source, better):
    pytest.importorskip("onnxruntime")
    if not (path := ROOT / "data" / "onnx" / f"{file}.onnx").is_file():
        pytest.skip(f"{path} is absent.")
    model = load_model(path)
    images = load_images(ROOT / "data" / source if source else "mnist", model, root=ROOT / "data")
    assert getattr(check_model(model, images, attack="boundary").better, "name", None) == better
