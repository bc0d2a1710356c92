"""Stored work counts only for the model that did it."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from robusteval import InputError, load_model, load_run
from robusteval.cli import main
from robusteval.models.fingerprints import fingerprint, same_fingerprint
from robusteval.runs.findings import read_findings
from robusteval.runs.recheck import of_one_model

from ..toys import Flaky, dark_and_light, saved_run, stateful, toy_arguments
from .test_outputs import contents

pytestmark = pytest.mark.filterwarnings("ignore::robusteval.RobustevalWarning")
FIVE_PERCENT = 0.05 * 0.149
"""Of the way from the toy images' mean to the boundary."""


class Hidden:
    """The mean model in NumPy, where no fingerprint sees its boundary."""

    def __init__(self, boundary=0.5, gives="labels", noise=0.0, rows=np.inf):
        self.boundary, self.gives, self.noise, self.left = boundary, gives, noise, rows

    def __call__(self, images):
        if (left := self.left - len(images)) < 0:
            raise OSError("stopped")
        self.left = left
        lead = images.double().numpy().mean((1, 2, 3)) - self.boundary
        lead += self.noise * torch.randn(len(lead)).numpy() if self.noise else 0
        return np.stack([-lead, lead], 1) if self.gives == "scores" else (lead > 0).astype(int)


def attacked(folder="run", data=None, fooled=None, quantize="auto", **model):
    hidden = load_model(Hidden(**model), fooled=fooled) if fooled else Hidden(**model)
    return saved_run(folder, hidden, data or dark_and_light(4), queries=100, quantize=quantize)


DARK = tuple(part[::2] for part in dark_and_light(6))


@pytest.mark.parametrize(
    "case",
    [
        {"gives": "scores"},
        {"data": DARK},
        {"quantize": "queries"},
        {"rows": 90},
        {"rows": 90, "data": DARK},
        {"gives": "scores", "data": DARK, "fooled": lambda rows, original: rows.argmax(1) != original.argmax()},
    ],
    ids=["scores", "one class", "8-bit queries", "journal", "journal of one class", "decision"],
)
def test_a_boundary_that_moved_by_a_twentieth_is_refused_and_rounding_errors_are_not(case):
    if "rows" in case:
        with pytest.raises(OSError, match="stopped"):
            attacked(**case)
        case = case | {"rows": np.inf}
    else:
        attacked(**case)
    before = contents()
    for side in (-1, 1):
        with pytest.raises(InputError, match=r"another model: .* choose another folder"):
            attacked(**case, boundary=0.5 + side * FIVE_PERCENT)
    assert contents() == before
    run = attacked(**case, boundary=0.5 + 1e-5)
    assert run.complete and 0 < read_findings(run.path).recheck_rows <= 40


def test_a_randomised_model_resumes_and_another_does_not():
    data = dark_and_light(4)
    for _ in range(3):
        saved_run("flaky", Flaky(), data, queries=100)
        saved_run("run", Hidden(noise=0.002), data, queries=200)
    with pytest.raises(InputError, match="in a row"):
        saved_run("run", Hidden(0.53, noise=0.002), data, queries=200)


def test_a_released_folder_gets_witnesses_when_it_is_resumed():
    attacked(data=DARK)
    shutil.rmtree("run/witnesses")
    with pytest.raises(InputError, match="the example of image"):
        attacked(data=DARK, boundary=0.5 + FIVE_PERCENT)
    attacked(data=DARK)
    with pytest.raises(InputError, match="on the way to the example"):
        attacked(data=DARK, boundary=0.5 - FIVE_PERCENT)


def from_file(images):
    return Hidden(float(Path("boundary").read_text()))(images)


def test_no_command_takes_another_models_work(capsys):
    test = ["test", *toy_arguments(4), f"--model.source={__name__}.from_file", "--min_median_l2=0.1"]
    Path("boundary").write_text("0.5")
    saved_run("old", load_model(f"{__name__}.from_file"), dark_and_light(4))
    saved_run("same", load_model(f"{__name__}.from_file"), dark_and_light(4), attack="opt")
    assert main([*test, "--out=run"]) == 0
    Path("boundary").write_text("0.48")
    for arguments in (
        [*test, "--out=run"],
        ["extend", "run", "--queries=99", "--out=more"],
        ["report", "run", "--jpeg"],
    ):
        assert main(arguments) == 2
        assert "and is now" in capsys.readouterr().err
    new = saved_run("new", load_model(f"{__name__}.from_file"), dark_and_light(4))
    assert of_one_model(load_run("old"), load_run("same")) and not of_one_model(load_run("old"), new)


class Scaled(nn.Sequential):
    def __init__(self):
        super().__init__(*stateful())

    def forward(self, images):
        return super().forward(images * float(os.environ.get("SCALE", 1)))


def test_a_fit_goes_on_only_from_the_same_start(capsys, monkeypatch):
    fit = ["fit", *toy_arguments(), f"--model.source={__name__}.Scaled", "--trainer.max_epochs=1", "--out=fit"]
    torch.save(Scaled().state_dict(), "start.pt")
    assert main([*fit, "--model.weights=start.pt"]) == 0
    monkeypatch.setenv("SCALE", "2")
    assert main([*fit, "--model.weights=start.pt"]) == 2
    assert "though its weights do not" in capsys.readouterr().err
    torch.manual_seed(1)
    torch.save(Scaled().state_dict(), "start.pt")
    assert main([*fit, "--model.weights=start.pt"]) == 2
    assert "the weights that it starts from differ" in capsys.readouterr().err
    assert main([*fit, "--out=drawn"]) == main([*fit, "--out=drawn", "--seed_everything=1"]) == 0
    toy_arguments(8)
    assert main([*fit, "--out=drawn"]) == 2
    assert "training images" in capsys.readouterr().err


def test_the_fingerprint_sees_int8_weights_and_normalize_and_still_matches_released_ones():
    from torchvision.transforms import Normalize

    pairs = [[nn.Sequential(Normalize([mean], [1.0])) for mean in (0.1, 0.2)]]
    pairs += [[torch.ao.quantization.quantize_dynamic(nn.Sequential(nn.Linear(4, 2))) for _ in range(2)]]
    for first, second in (map(fingerprint, pair) for pair in pairs):
        assert not same_fingerprint(first, second)
        assert same_fingerprint(first.partition("+")[0], second) and same_fingerprint(second, second)


def test_the_default_folder_has_the_name_that_the_release_gave_it():
    from robusteval.cli.lightning import Command

    arguments = ["--model.source=demo", "--model.queries=50", "--data.source=demo", "--data.count=4"]
    assert [Command(name, arguments).out.name for name in ("test", "fit")] == ["sparse-drift-92602489", "fit-1d2a1e29"]
