import csv
import json
from pathlib import Path

import pytest

from robusteval import InputError, load_run, verify_run
from robusteval.cli import main
from robusteval.cli.configs import read_config
from robusteval.cli.grid import plan_grid
from robusteval.cli.lightning import SETTING_TYPES, Command, as_arguments
from robusteval.cli.values import typed_flags
from robusteval.runs.verify_tables import restore_records

from ..toys import Mean, saved_run, toy_arguments


def from_yaml(key, text):
    section, name = key.split(".")
    Path("a.yaml").write_text(f"{section}:\n  {name}: {text}\n", encoding="utf-8")
    return json.loads(as_arguments(read_config("a.yaml"))[0].removeprefix("--config="))[section][name]


def from_flag(key, text):
    _, spelt = typed_flags([f"--{key}", text], SETTING_TYPES)
    assert typed_flags([f"--{key}={text}"], SETTING_TYPES) == [f"--{key}={spelt}"]
    return json.loads(spelt)


@pytest.mark.parametrize("read", [from_yaml, from_flag])
@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("model.epsilon", "8/255", 8 / 255),
        ("model.epsilon", "'0.5 / 255'", 0.5 / 255),
        ("model.queries", "1e3", 1000),
        ("model.queries", "4_000", 4000),
        ("model.std", "(0.5, 1/4, 1)", [0.5, 0.25, 1.0]),
        ("model.reference", "Yes", True),
        ("model.targets", "010", 10),
        ("model.classes", "[007, 1_2, 1.50, no, 1e3]", ["007", "1_2", "1.50", "no", "1e3"]),
        ("model.attack_options", "{epsilon: 8/255, name: '1/2'}", {"epsilon": 8 / 255, "name": "1/2"}),
        ("data.indices", "[007, 010]", [7, 10]),
        ("data.indices", "3", [3]),
        ("trainer.limit_test_batches", "1", 1),
        ("trainer.limit_test_batches", "1.0", 1.0),
    ],
)
def test_a_value_is_read_by_its_parameters_type(read, key, text, value):
    assert repr(read(key, text)) == repr(value)


@pytest.mark.parametrize("read", [from_yaml, from_flag])
@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("model.epsilon", "1,5", "is '1,5'; it must be a number. Write decimals with a point: 1.5"),
        ("model.epsilon", "8/0", "is '8/0'; it must be a number"),
        ("model.mean", "0,5", "with a point: 0.5"),
        ("model.queries", "4.000", "without a separator"),
        ("model.queries", "2.5", "is 2.5; it must be a whole number"),
        ("model.reference", "maybe", "true or false"),
        ("data.indices", "[1, x]", "is 'x'; it must be a whole number"),
        ("data.indices", "1,000", "without a separator"),
        ("trainer.precision", "half", "32-true"),
    ],
)
def test_a_mistyped_value_gets_one_sentence(read, key, text, message):
    with pytest.raises(InputError, match=f"`{key}` .*{message}"):
        read(key, text)


def test_values_reach_the_run_and_its_saved_config_repeats_them():
    Path("a.yaml").write_text(
        "model: {epsilon: 8/255, mean: 0.1307, std: 1, classes: {1: 1e3, 0: 007}}\nout: 🐈 2024/12", encoding="utf-8"
    )
    assert main(["test", "-c", "a.yaml", *toy_arguments(2), "--model.queries", "2e1", "--min_median_l2=1/255"]) == 0
    assert main(["test", "-c", "🐈 2024/12/config.yaml", "--out=007"]) == 0
    for run in map(load_run, ("🐈 2024/12", "007")):
        assert (run.settings.epsilon, run.settings.queries) == (8 / 255, 20)
        assert run.manifest.class_names == ["007", "1e3"]


def test_callbacks_and_grids_read_values_alike():
    Path("a.yaml").write_text(
        "trainer: {callbacks: [{class_path: robusteval.callbacks.AdversarialTraining, "
        "init_args: {epsilon: 8/255, queries: 1e2}}]}"
    )
    (callback,) = Command("fit", as_arguments(read_config("a.yaml")) + toy_arguments()).settings["trainer"]["callbacks"]
    assert (callback["init_args"]["epsilon"], callback["init_args"]["queries"]) == (8 / 255, 100)
    Path("grid.yaml").write_text("queries: 1e3\nepsilons: [4/255, 8/255]\nmodel: {seed: 010}")
    (run,) = plan_grid(read_config("grid.yaml"), Path("grid.yaml"), {}).runs
    assert (run.budgets, run.epsilons, run.config["model"]["seed"]) == ([1000], [4 / 255, 8 / 255], 10)


@pytest.mark.parametrize("flag", ["--trainer.logger=7", "--trainer.callbacks=[{class_path: no.Such}]"])
def test_no_list_of_union_types_is_shown(capsys, flag):
    assert main(["test", *toy_arguments(), flag]) == 2
    errors = capsys.readouterr().err
    assert flag[2:].partition("=")[0] in errors
    assert "Union" not in errors
    assert len(errors.splitlines()) < 4


def test_records_saved_again_by_a_spreadsheet():
    run, path = saved_run("run"), Path("run/records.csv")
    written = path.read_bytes()
    header, *rows = csv.reader(written.decode().splitlines())

    def save(digits, rows, header=header):
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            spelt = [[f"{float(c):.{digits}g}".replace(".", ",") if "." in c else c for c in row] for row in rows]
            csv.writer(file, delimiter=";").writerows([row[::-1] for row in (header, *spelt)])
        return " ".join(verify_run("run", Mean()))

    assert save(15, rows[::-1]) == ""
    assert "7 rows for 8 images" in save(15, rows[1:])
    assert "no row for image 0" in save(15, rows[1:] + rows[1:2])
    assert "lacks the column index" in save(15, [row[1:] for row in rows], header[1:])
    assert "`l2` of image 0" in save(5, rows)
    assert "rounded" in save(5, rows)
    restore_records(run)
    assert path.read_bytes() == written
