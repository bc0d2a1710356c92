"""L0 on the command line: the reference beside an attack, and the configs that train."""

import re
from pathlib import Path

import pytest
from torch import nn

from robusteval import load_run
from robusteval.cli import main

from ..callbacks.test_monitor import linear_mean
from ..toys import ROOT, toy_arguments
from .test_fit import photographs


def test_a_test_shows_the_reference_and_who_survives(capsys):
    flags = ["--model.attack=sparse-evo", "--model.reference=true", "--model.epsilon=3", "--out=run"]
    assert main(["test", *toy_arguments(4, queries=20), "--data.batch_size=4", *flags]) == 0
    printed, survivors = capsys.readouterr().out, [record.reference_distance > 3 for record in load_run("run").records]
    assert 0 < sum(survivors) < 4
    assert re.search(rf"Survive 3 +{25 * sum(survivors)}\.0 %", printed)
    assert "with gradients and scores" in printed
    assert 'data-key="survive_3"' in Path("run/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("config", "attack"), [("few-pixels", "sparse-evo"), ("photos", "sparse-drift")])
def test_the_configs_train_and_the_report_follows_their_norm(config, attack, capsys, monkeypatch):
    grids = []
    monkeypatch.setattr("robusteval.cli.fit.run_grid", lambda grid, *_: grids.append(grid))  # Drawing it is slow.
    photographs("seen", 10, (1, 8, 8))
    photographs("unseen", 2, (1, 8, 8), seed=1)
    data = ["--data.train_source=seen", "--data.source=unseen", "--data.val_count=2", "--data.batch_size=2"]
    model = [f"--model.source={__name__}.pooled", "--model.input_shape=[1,8,8]", "--model.attack=sparse-drift"]
    common = [f"--config={ROOT / f'configs/fit/{config}.yaml'}", "--trainer.max_epochs=1", "--out=fit"]
    assert main(["fit", *common, *model, *data]) == 0
    assert (grids[0]["model"]["attack"], grids[0]["reference"]) == (attack, True)
    said = capsys.readouterr().err
    assert "Training will take about" in said
    assert ("Training at ε" in said) == (config == "photos")


def pooled():
    return nn.Sequential(nn.AvgPool2d(2), *linear_mean())
