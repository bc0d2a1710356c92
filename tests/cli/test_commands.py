import os
from pathlib import Path

import pytest
import torch
from PIL import Image

from robusteval import load_run
from robusteval.attacks import ATTACKS
from robusteval.cli import main

from ..toys import read_summary, toy_arguments


def test_the_demo_resumes_verifies_and_ends_with_its_report(capsys):
    demo = ["demo", "--images=30", "--queries=150", "--out=demo"]
    assert main(demo) == 0
    printed, summary = capsys.readouterr().out, read_summary("demo")
    assert printed.splitlines()[-1] == f"Report: {Path('demo/report.html')}"
    assert f"{summary['median_l2']:.3f}" in printed
    assert summary["median_l2"] < read_summary("demo/lp-efficient")["median_l2"]
    batches = sorted(Path("demo/batches").iterdir())
    assert len(batches) == 2
    batches[1].unlink()
    assert main(["verify", "demo"]) == 1
    assert main(demo) == 0
    assert read_summary("demo") == summary
    assert main(["verify", "demo"]) == main(["report", "demo"]) == main(["report", "demo/comparison"]) == 0


def test_the_same_command_resumes_and_the_saved_config_repeats_it():
    arguments = ["test", *toy_arguments(), "--model.quantize=off"]
    assert main(arguments) == main(arguments) == 0
    (folder,) = Path("runs").iterdir()
    assert main(["test", "--config", str(folder / "config.yaml"), "--out=again"]) == 0
    assert read_summary("again") == read_summary(folder)


def test_a_config_in_another_encoding_and_letter_case():
    toy_arguments()
    text = "Model:\r\n  Source: tests.toys.Mean\r\n  QUERIES: 30\r\n  quantize: off\r\n"
    text += "Data: {source: toy.npz}\r\nOut: run\r\n"
    Path("my.yaml").write_bytes(text.encode("utf-16"))
    assert main(["test", "--model.queries=20", "-c", "my.yaml"]) == 0
    assert (load_run("run").settings.queries, load_run("run").settings.quantize) == (20, "off")


def test_thresholds_set_the_exit_status():
    arguments = ["test", *toy_arguments(2), "--out=run"]
    assert main([*arguments, "--min_median_l2=0.1", "--max_success_rate=100"]) == 0
    assert main([*arguments, "--min_median_l2=9"]) == main([*arguments, "--max_success_rate=50"]) == 3


def test_an_unlabelled_folder_says_so():
    Path("loose").mkdir()
    for level in (90, 160):
        Image.new("L", (4, 4), level).save(f"loose/{level}.png")
    assert main(["test", *toy_arguments(), "--data.source=loose", "--out=run"]) == 0
    assert [(record.name, record.label) for record in load_run("run").records] == [("160.png", 1), ("90.png", 0)]
    assert "own predictions stand in" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--model.attack=signopt", "Did you mean 'sign-opt'"),
        ("--model.attack_options.kep=1", "Did you mean 'keep'"),
        ("--model.queries=0", "at least 1"),
        ("--model.queries=many", "model.queries"),
        ("--model.budget=5", "model.budget"),
        ("--model.targets=7", "has 2 classes"),
        ("--model.input_shape=[1,4]", "input_shape"),
        ("--data.source=nowhere", "does not exist"),
        ("--data.batch_size=0", "at least 1"),
        ("--config=absent.yaml", "Cannot read absent.yaml"),
        ("--trainer.precision=bf16-true", "32-true"),
        ("--trainer.accelerator=abacus", "abacus"),
        ("--out=toy.npz", "which this command reads"),
        (f"--out={os.devnull}/run", "Cannot write"),
    ],
)
def test_bad_input_is_one_message(capsys, extra, message):
    assert main(["test", *toy_arguments(), extra]) == 2
    errors = capsys.readouterr().err
    assert message in errors
    assert len(errors.splitlines()) < 12


def test_fit_resumes_and_its_checkpoint_brings_only_weights(capsys):
    shared = [*toy_arguments(40), "--model.source=tests.toys.stateful", "--data.batch_size=8"]
    fit = ["fit", *shared, "--model.queries=10", "--model.learning_rate=0.05", "--out=fit"]
    assert main([*fit, "--trainer.max_epochs=4"]) == main([*fit, "--trainer.max_epochs=10"]) == 0
    assert torch.load("fit/last.ckpt", weights_only=True)["global_step"] == 40
    assert main([*fit, "--model.learning_rate=1"]) == 2
    assert "learning_rate was 0.05" in capsys.readouterr().err
    assert (
        main(["test", *shared, "--ckpt_path=fit/last.ckpt", "--model.queries=50", "--data.count=4", "--out=run"]) == 0
    )
    assert (load_run("run").settings.queries, read_summary("run")["clean_accuracy"]) == (50, 100)
    assert main(["verify", "run"]) == 0


def test_every_checkpoint_is_loaded_with_weights_only(monkeypatch):
    fit = ["fit", *toy_arguments(10), "--model.source=tests.toys.stateful", "--out=fit"]
    assert main([*fit, "--trainer.max_epochs=1"]) == 0
    load, flags = torch.load, []
    monkeypatch.setattr(torch, "load", lambda *a, **k: flags.append(k.get("weights_only")) or load(*a, **k))
    assert main([*fit, "--trainer.max_epochs=2"]) == 0
    assert set(flags) == {True}


def test_listing_and_help(capsys):
    assert main(["attacks"]) == main(["--help"]) == main(["test", "--help"]) == 0
    printed = capsys.readouterr().out
    assert all(f"\n{name}" in f"\n{printed}" and kind.citation[:30] in printed for name, kind in ATTACKS.items())
    assert "harmless_weight = 100" in printed
    assert main(["tset"]) == main(["verify", "nowhere"]) == 2
