import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

from robusteval import load_run, verify_run
from robusteval.attacks import Attack
from robusteval.cli import main

from ..toys import ROOT, Mean, dark_and_light, saved_run

SEEN = []
OPENING_ROWS = 64


def counted(images):
    SEEN.append(len(images))
    return Mean()(images)


@dataclass(frozen=True)
class Patient(Attack):
    def search(self, task):
        yield torch.stack([task.image, 1 - task.image])


def extend(run, queries, out, *more):
    return main(["extend", run, f"--queries={queries}", f"--out={out}", f"--model={__name__}.counted", *more])


@pytest.mark.parametrize("settings", [{}, {"attack": "hop-skip-jump", "targets": "random"}])
def test_no_image_gets_worse_and_curves_continue(settings, capsys):
    images, labels = dark_and_light(5, (1, 6, 6))
    labels[4] = 1
    short = saved_run("short", data=(images, labels), queries=45, **settings)
    SEEN.clear()
    assert extend("short", 300, "long", "--batch_size=3") == 0
    long, norm = load_run("long"), short.settings.norm
    assert "extended from 45 to 300" in " ".join(capsys.readouterr().out.split())
    assert "extended from 45 to 300" in Path("long/report.html").read_text()
    assert long.summary[f"median_{norm}"] < short.summary[f"median_{norm}"]
    for old, new in zip(short.records, long.records, strict=True):
        assert getattr(new, norm) <= getattr(old, norm) and new.queries <= 300 and new.free_queries <= 2
        assert (new.target, new.status, new.first_success) == (old.target, old.status, old.first_success)
        assert np.array_equal(new.curve[: len(old.curve)], old.curve) and (new.curve[1:] <= new.curve[:-1]).all()
    charged = sum(new.queries - old.queries for old, new in zip(short.records, long.records, strict=True))
    assert charged < sum(SEEN) <= charged + 2 * 5 + OPENING_ROWS
    assert verify_run("long", Mean()) == []

    SEEN.clear()
    assert extend("short", 300, "long") == 0
    assert f"That took {sum(SEEN)} rows, which count as no queries" in capsys.readouterr().err and sum(SEEN) < 30
    assert extend("long", 304, "longer") == 0  # Too few queries to match what it had.
    longer = load_run("longer")
    assert longer.settings.extended_from == [45, 300] and verify_run("longer", Mean()) == []
    assert all(getattr(new, norm) <= getattr(old, norm) for old, new in zip(long.records, longer.records, strict=True))


@pytest.mark.parametrize(("attack", "norm"), [("guided-drift", "l2"), ("auto", "l2"), ("auto", "l0")])
def test_guided_and_mixed_attacks_go_on_from_their_examples(attack, norm):
    short = saved_run("short", data=dark_and_light(2, (3, 8, 8)), queries=40, attack=attack, norm=norm)
    assert extend("short", 240, "long") == 0
    long = load_run("long")
    assert long.settings.guides == short.settings.guides and verify_run("long", Mean()) == []
    assert long.summary[f"median_{norm}"] < short.summary[f"median_{norm}"]


def test_an_image_without_an_example_gets_another_chance():
    short = saved_run("short", data=dark_and_light(2), queries=1, attack=Patient())
    assert extend("short", 80, "long") == 0
    for old, new in zip(short.records, load_run("long").records, strict=True):
        assert not old.found and new.found and new.first_success == 1 + 2


def test_a_released_folder_is_extended_and_left_as_it_was():
    shutil.copytree(ROOT / "tests/released/2f322d5/finished", "old")
    before = {path: path.read_bytes() for path in Path("old").rglob("*.*")}
    old = load_run("old")
    assert main(["extend", "old", f"--queries={3 * old.settings.queries}", "--out=new"]) == 0
    new = load_run("new")
    assert new.summary["median_l2"] < old.summary["median_l2"] and verify_run("new") == []
    assert new.manifest.images == old.manifest.images and torch.equal(new.original(0), old.original(0))
    assert before == {path: path.read_bytes() for path in Path("old").rglob("*.*")}


def test_what_cannot_be_extended_is_refused(capsys):
    saved_run("run", data=dark_and_light(2))
    saved_run("straight", counted, dark_and_light(2), queries=90)
    shutil.copytree(ROOT / "tests/released/2f322d5/unfinished", "unfinished")
    for arguments, cause in [
        (("run", 60, "new"), "new total"),
        (("run", 90, "run"), "own folder"),
        (("run", 90, "straight"), "different run"),
        (("unfinished", 9000, "new"), "unfinished"),
        (("run", 90, "new", "--model=tests.toys.Constant"), "does not hold for this model"),
    ]:
        assert extend(*arguments) == 2
        assert cause in capsys.readouterr().err
    assert not Path("new").exists()
