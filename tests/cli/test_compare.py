from pathlib import Path

import numpy as np
import pytest
import yaml

from robusteval import load_run
from robusteval.cli import main
from robusteval.cli.configs import read_config
from robusteval.report.comparison import Cell, Comparison

from ..toys import ROOT, dark_and_light, read_rows, saved_run, toy_arguments


def compare(grid, *extra, count=8):
    Path("grid.yaml").write_text(yaml.safe_dump(grid, sort_keys=False))
    data = [argument for argument in toy_arguments(count) if "model." not in argument]
    source = [] if "models" in grid else ["--model.source=tests.toys.Mean"]
    return main(["compare", "--config=grid.yaml", "--out=grid", *source, *data, "--data.batch_size=8", *extra])


def test_a_grid_with_its_tables(capsys):
    grid = {
        "attacks": ["boundary", {"attack": "sparse-drift", "label": "=a_b|c"}],
        "queries": [40, 200],
        "reference": True,
    }
    assert compare(grid, "--model.quantize=off", "--model.epsilon=0.7", count=16) == 0
    assert "larger than chance" in capsys.readouterr().out
    # Only the attack that ignores its budget is read from a curve.
    assert {path.parent.name for path in Path("grid").glob("*/run.json")} == {
        "boundary-200",
        "a_b-c-40",
        "a_b-c-200",
        "white-box",
    }
    cells = {(row["attack"], row["queries"]): row for row in read_rows("grid/table.csv")}
    l2 = {
        name: np.array([r.l2 for r in load_run(f"grid/{name}").records])
        for name in ("boundary-200", "a_b-c-200", "white-box")
    }
    closest = [
        [float(row["closest_distance"]) for row in read_rows(next(Path().rglob(f"{name}/records.csv")))]
        for name in ("boundary-200", "a_b-c-200")
    ]
    assert float(cells["best per image", "200"]["median"]) == np.median(np.minimum(*closest))
    assert float(cells["'=a_b|c", "200"]["ratio_to_white_box"]) == np.median(l2["a_b-c-200"]) / np.median(
        l2["white-box"]
    )
    assert float(cells["boundary", "40"]["median"]) == pytest.approx(
        np.median(np.load("grid/boundary-200/curves.npz")["distances"][:, 39])
    )
    assert r"=a\_b\|c" in Path("grid/table.md").read_text()
    assert r"=a\_b\textbar{}c" in Path("grid/table.tex").read_text()
    batches = set(Path("grid").rglob("batches/*"))
    assert compare(grid, "--model.quantize=off", "--model.epsilon=0.7", count=16) == 0
    assert set(Path("grid").rglob("batches/*")) == batches


def test_eight_bit_results_are_never_read_from_a_curve():
    assert compare({"attacks": ["boundary"], "queries": [20, 30]}, "--images=2") == 0
    assert [len(load_run(f"grid/boundary-{queries}").records) for queries in (20, 30)] == [2, 2]


def test_a_fixed_epsilon_attack_runs_once_for_each_epsilon():
    assert compare({"attacks": ["bayes", "opt"], "queries": 30, "epsilons": [1, 2]}, count=2) == 0
    assert {path.parent.name for path in Path("grid").glob("*/run.json")} == {
        "bayes-30-eps1",
        "bayes-30-eps2",
        "opt-30",
    }
    assert {row["median"] for row in read_rows("grid/table.csv") if row["attack"] == "bayes"} == {""}


@pytest.mark.plots
def test_a_parameter_study_has_its_plots():
    options = {"dense_share": [0.5, 0.75], "entries_per_trial": [2]}
    assert compare({"attacks": ["lp-efficient"], "queries": [50], "options": options}, count=2) == 0
    assert {"study-distance", "study-l0", "study-success"} <= {path.stem for path in Path("grid/figures").iterdir()}


def test_models_are_trained_and_attacked_on_the_same_images():
    callback = {
        "class_path": "robusteval.callbacks.AdversarialTraining",
        "init_args": {"attack": "gradient", "epsilon": 0.3},
    }
    models = {
        "exact": {"source": "tests.toys.Mean"},
        "trained": {"source": "tests.toys.stateful", "fit": {"trainer": {"callbacks": [callback]}}},
    }
    grid = {
        "models": models,
        "queries": [30],
        "data": {"only_correct": True, "count": 5},
        "fit": {"trainer": {"max_epochs": 1}},
    }
    assert compare(grid) == 0
    assert len(load_run("grid/trained/sparse-drift-30").records) == 5
    assert main(["verify", "grid/trained/sparse-drift-30"]) == 0


def test_a_bad_cell_is_refused_before_any_run(capsys):
    assert compare({"attacks": ["opt", "rays"], "model": {"norm": "l2"}}) == 2
    assert "rays has no untargeted l2" in capsys.readouterr().err
    assert not Path("grid").exists()


def test_finished_runs_pair_only_on_the_same_images(capsys):
    saved_run("a")
    saved_run("b", attack="opt")
    saved_run("c", data=dark_and_light(8, seed=1))
    assert main(["compare", "a", "b", "--out=both"]) == 0
    assert [row["attack"] for row in read_rows("both/table.csv")] == ["sparse-drift", "opt", "best per image"]
    assert main(["compare", "a", "c"]) == 2
    assert "different images" in capsys.readouterr().err


@pytest.mark.parametrize(("white_box_gain", "warned"), [(1.05, True), (1.9, False)])
def test_a_gain_that_the_white_box_reference_does_not_see_is_masking(white_box_gain, warned):
    hard, white = saved_run("hard"), saved_run("white", attack="white-box")
    distances = [("before", hard, 1), ("before", white, 1), ("after", hard, 2), ("after", white, white_box_gain)]
    cells = [
        Cell(model, run.settings.attack, 60, None, run, dict.fromkeys(range(8), size)) for model, run, size in distances
    ]
    assert any(note.startswith("Masking") for note in Comparison("", cells).cautions()) == warned


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").rglob("*.yaml")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_every_shipped_config_is_valid(path):
    from robusteval.cli.compare import _cases
    from robusteval.cli.grid import plan_grid
    from robusteval.cli.lightning import Command, as_arguments

    config = read_config(path)
    if path.name == "wandb-sweep.yaml":
        assert Path(ROOT, config["command"][2].removeprefix("--config=")).is_file()
        return
    if "attacks" in config or "cases" in config:
        grids = [plan_grid(case, path, {}) for case in _cases(config, path, None).values()]
        configs = [grid.runs[-1].config for grid in grids] + [fit for grid in grids for fit in grid.trainings.values()]
    else:
        configs = [config]
    stand_in = ["--model.source=tests.toys.Mean", "--model.weights=null", "--model.arguments=null"]
    for entry in configs:
        assert Command("fit", [*as_arguments(entry), *stand_in]).datamodule.source
