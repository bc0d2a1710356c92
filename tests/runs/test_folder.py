import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from robusteval.callbacks import RunWriter
from torch.utils.data import DataLoader

from robusteval import InputError, RobustnessModule, load_model, load_run, verify_run
from robusteval.runs.files import locked
from robusteval.runs.findings import read_findings

from ..toys import Mean, Spy, dark_and_light, quiet_trainer, read_rows, read_summary, saved_run


class Failing(Spy):
    fail_after = None

    def forward(self, images):
        if self.fail_after is not None and self.count > self.fail_after:
            raise ZeroDivisionError
        return super().forward(images)


def test_the_summary_equals_a_recount_from_the_png_files():
    saved_run("run")
    examples, originals = (
        np.stack([np.array(Image.open(path)) for path in sorted(Path("run", kind).glob("*.png"))]).reshape(8, -1) / 255
        for kind in ("examples", "originals")
    )
    l2, summary = np.linalg.norm(examples - originals, axis=1), read_summary("run")
    assert Mean()(torch.from_numpy(examples).float()).argmax(1).tolist() == [1, 0] * 4
    assert summary["median_l2"] == pytest.approx(np.median(l2))
    closest = l2.copy()
    for path in Path("run/closest").glob("*.png"):
        closest[int(path.stem)] = np.linalg.norm(np.array(Image.open(path)).flatten() / 255 - originals[int(path.stem)])
    assert summary["median_closest_distance"] == pytest.approx(np.median(closest))
    assert summary["success_rate"] == 100 * np.mean(closest <= 0.6)
    assert summary["pp"] == pytest.approx(100 * np.mean(examples == originals))
    assert (summary["complete"], summary["format_version"]) == (True, 3)


def test_float_examples_are_saved_without_loss():
    run = saved_run("run", quantize="off")
    assert (run.example(0) - run.original(0)).norm().item() == pytest.approx(run.records[0].l2, rel=1e-6)
    assert verify_run("run", Mean()) == []


def test_resuming_after_an_exception_costs_finished_images_nothing():
    saved_run("unbroken", Failing(Mean()), batch_size=2)
    model = Failing(Mean())
    model.fail_after = 290
    with pytest.raises(ZeroDivisionError):
        saved_run("run", model, batch_size=2)
    assert [record.index for record in load_run("run").records] == [0, 1, 2, 3]
    assert read_summary("run")["complete"] is False

    model, check_rows = Failing(Mean()), read_findings(Path("run")).check_rows
    run = saved_run("run", model, batch_size=3)
    # Less what the journal holds of the batch that was under way.
    asked = model.count - read_findings(run.path).recheck_rows - (read_findings(run.path).check_rows - check_rows)
    assert -30 <= asked - sum(record.queries + record.free_queries for record in run.records[4:]) <= 0
    assert read_summary("run") == read_summary("unbroken")
    assert read_rows("run/records.csv") == read_rows("unbroken/records.csv")

    model, before = Failing(Mean()), read_findings(run.path).recheck_rows
    saved_run("run", model)
    assert model.count == read_findings(run.path).recheck_rows - before <= 40
    assert read_summary("run") == read_summary("unbroken")


@pytest.mark.parametrize("writes", [1, 6, 14, 24])
def test_a_full_disk_corrupts_nothing(monkeypatch, writes):
    saved_run("unbroken")
    allowed = iter(range(writes))

    def fsync(descriptor):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            saved_run("run")
    saved_run("run")
    assert read_summary("run") == read_summary("unbroken")
    assert verify_run("run", Mean()) == []


def test_a_deleted_example_is_made_again():
    saved_run("run")
    Path("run/examples/000004.png").unlink()
    assert "missing" in verify_run("run", Mean())[0]
    saved_run("run")
    assert verify_run("run", Mean()) == []


def edited(at):
    images, labels = dark_and_light(8)
    images[at, 0, 0, 0] = 0
    return images, labels


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"queries": 61}, "queries was 60 and is now 61"),
        ({"seed": 1}, "seed was 0"),
        ({"attack": "opt"}, "attack was sparse-drift"),
        ({"attack_options": {"keep": 0.5}}, "attack_options.keep was None"),
        ({"model": load_model(Mean(), mean=[0.0], std=[1.1])}, "the model differs"),
        ({"data": edited(6)}, "the first being number 6"),
        ({"data": (dark_and_light(8)[0], torch.zeros(8).long())}, "content or label"),
        ({"data": dark_and_light(9)}, "there were 8, and now 9"),
    ],
)
def test_a_changed_run_is_refused(change, message):
    saved_run("run")
    before = read_summary("run")
    with pytest.raises(InputError, match=message):
        saved_run("run", **change)
    assert read_summary("run") == before


def test_two_runs_cannot_share_a_folder():
    with locked(Path("run")), pytest.raises(InputError, match="Another run"):
        saved_run("run")


def test_someone_elses_files_are_not_overwritten():
    Path("summary.json").write_text("mine")
    with pytest.raises(InputError, match="not a run folder"):
        saved_run(".")


def test_a_newer_format_is_refused():
    saved_run("run")
    manifest = Path("run/run.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        load_run("run")


def test_a_formula_stays_text():
    images, labels = dark_and_light(2)
    items = [
        {"image": images[at], "label": labels[at], "name": name} for at, name in enumerate(["=1+1.png", "a,b\n.png"])
    ]
    quiet_trainer(callbacks=[RunWriter("run", report=False)]).test(
        RobustnessModule(Mean(), queries=20), DataLoader(items)
    )
    assert [row["name"] for row in read_rows("run/records.csv")] == ["'=1+1.png", "a,b\n.png"]
    assert load_run("run").records[0].name == "=1+1.png"


def replace(path, old, new):
    Path(path).write_bytes(Path(path).read_bytes().replace(old, new, 1))


@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        (
            lambda: Path("run/examples/000001.png").write_bytes(Path("run/originals/000001.png").read_bytes()),
            "not adversarial",
        ),
        (lambda: Image.new("L", (4, 4), 255).save("run/examples/000000.png"), "l2 is"),
        (lambda: Path("run/examples/000000.png").write_bytes(b"junk"), "damaged"),
        (lambda: replace("run/summary.json", b'"pp": ', b'"pp": 1'), "summary.json has pp"),
        (lambda: replace("run/records.csv", b"found", b"not-found"), "records.csv differs"),
        (lambda: Path("run/curves.npz").write_bytes(b"junk"), "curves.npz"),
        (lambda: next(Path("run/batches").iterdir()).unlink(), "unfinished"),
    ],
)
def test_verify_notices(tamper, message):
    saved_run("run")
    assert verify_run("run", Mean()) == []
    tamper()
    assert any(message in fault for fault in verify_run("run", Mean()))
