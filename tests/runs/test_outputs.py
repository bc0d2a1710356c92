"""No command replaces a file that it did not write, nor one of its inputs."""

import os
import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image

from robusteval import InputError, RobustevalWarning, load_run
from robusteval.cli import main
from robusteval.runs.outputs import LIST, Output

from ..toys import ROOT, saved_run, stateful, toy_arguments


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def mine(path, content="mine: 1"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(content)


def refused(arguments, capsys):
    before = contents()
    assert main(arguments) == 2
    assert contents() == before
    return capsys.readouterr().err


def fit(*more):
    return ["fit", *toy_arguments(), "--model.source=tests.toys.stateful", "--trainer.max_epochs=1", *more]


def test_only_what_was_written_is_replaced():
    Output("out", "export").write("a/b.csv", "one\n")
    Path("out/a/b.csv").write_bytes(b"one\r\n")
    Output("out", "export").write("a/b.csv", "two")
    assert Output("out", "export").written() == ["a/b.csv"]
    with pytest.raises(InputError, match="belongs to a"):
        Output("out", "run").write("a/b.csv", "three")
    mine("out/a/b.csv")
    mine("out/c")
    os.symlink("nowhere", "out/link")
    for name in ("a/b.csv", "c", "c/d", "a", "link"):
        with pytest.raises(InputError, match="not replaced"):
            Output("out", "export").write(name, "three")
        Output("out", "export").remove(name)
    assert Path("out/a/b.csv").read_text() == Path("out/c").read_text() == "mine: 1"


def test_an_input_is_known_however_it_is_spelt():
    Output("out", "fit").write("model/w", "weights")
    os.symlink("out/model/w", "soft")
    os.link("out/model/w", "hard")
    os.symlink("out", "door")
    os.mkdir("links")
    os.symlink("../out/model/w", "links/w")
    for given in ("out/model/w", "out/../out/model/./w", Path("out/model/w").resolve(), "soft", "hard", "links"):
        with pytest.raises(InputError, match="reads it"):
            Output("door", "fit", [given]).write("model/w", "other")
    with pytest.raises(InputError, match="reads it"):
        Output("out", "fit", ["soft"]).check_not_read("model")
    with pytest.raises(InputError, match="this command reads"):
        Output("out", "export", ["door"]).check()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("test", "config.yaml"),
        ("test", "report.html"),
        ("test", "figures/distance.svg"),
        ("test", "curves.npz"),
        ("test", "journal/1-a.bin"),
        ("check", "check.html"),
        ("fit", "weights.pt"),
        ("fit", "last.ckpt"),
        ("fit", "report/table.csv"),
        ("compare", "table.csv"),
        ("compare", "sparse-drift-60/config.yaml"),
        ("demo", "comparison/report.html"),
    ],
)
def test_a_users_file_stops_the_command_before_any_work(command, name, capsys):
    mine(f"out/{name}")
    arguments = {"fit": fit("--report"), "demo": ["demo"]}.get(command, [command, *toy_arguments()])
    assert name.split("/")[0] in refused([*arguments, "--out=out"], capsys)


def test_a_fit_keeps_its_inputs_and_its_folder(capsys):
    os.mkdir("D")
    torch.save(stateful().state_dict(), "D/weights.pt")
    assert "reads it" in refused(fit("--model.weights=D/weights.pt", "--out=D"), capsys)
    assert main(fit("--out=fit")) == 0
    assert "reads it" in refused(fit("--model.weights=./fit/../fit/weights.pt", "--out=fit"), capsys)
    assert "belongs to a fit" in refused(["test", *toy_arguments(), "--out=fit"], capsys)
    config = Path("fit/config.yaml").read_bytes()
    again = ["fit", "--config=fit/config.yaml", "--ckpt_path=fit/last.ckpt", "--trainer.max_epochs=2"]
    assert main(again) == 0
    assert Path("fit/config.yaml").read_bytes() == config
    shutil.copy("D/weights.pt", "fit/weights.pt")
    assert "has been changed" in refused(again, capsys)


def test_a_released_fit_replaces_its_weights_only_if_they_are_the_checkpoints():
    shutil.copytree(ROOT / "tests/released/67829c7/fit", "fit")
    assert Output("fit", "fit").may_replace("weights.pt")
    torch.save(stateful().state_dict(), "fit/weights.pt")
    assert not Output("fit", "fit").may_replace("weights.pt")


def test_a_run_among_its_images_does_not_become_one_of_them(capsys):
    os.mkdir("loose")
    for level in (90, 160):
        Image.new("L", (4, 4), level).save(f"loose/{level}.png")
    arguments = ["test", *toy_arguments(), "--data.source=loose"]
    assert "this command reads" in refused([*arguments, "--out=loose"], capsys)
    assert main([*arguments, "--out=loose/run"]) == 0
    Path("loose/run", LIST).unlink()  # As in the released formats.
    assert main([*arguments, "--out=loose/run"]) == 0
    assert len(load_run("loose/run").records) == 2
    mine("loose/run/report.html")
    assert "report.html" in refused(["report", "loose/run"], capsys)


def test_an_edited_table_is_kept():
    saved_run("run")
    lines = Path("run/records.csv").read_text().splitlines()
    mine("run/records.csv", annotated := "\n".join(f"{line},seen" for line in lines))
    mine("run/summary.json")
    mine("run/.notes.partial")
    with pytest.warns(RobustevalWarning, match="summary-edited-1.json"):
        saved_run("run")
    assert Path("run/records.csv").read_text() == annotated
    assert Path("run/summary-edited-1.json").read_text() == Path("run/.notes.partial").read_text() == "mine: 1"
