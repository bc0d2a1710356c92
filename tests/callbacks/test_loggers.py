"""Against real offline W&B, read back from disk."""

import json
import shlex
import socket
import struct
from pathlib import Path

import numpy as np
import pytest
import wandb
import yaml
from PIL import Image
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger, WandbLogger
from robusteval.callbacks import RobustnessMonitor
from wandb.proto.wandb_internal_pb2 import Record

from robusteval import RobustevalWarning, RobustnessModule, load_run
from robusteval.cli import main, tracking

from ..toys import (
    ROOT,
    Mean,
    dark_and_light,
    loader_of,
    quiet_trainer,
    read_rows,
    read_summary,
    saved_run,
    toy_arguments,
)
from .test_monitor import linear_mean

BLOCK, HEADER = 32768, 7


@pytest.fixture(autouse=True)
def closed_runs():
    yield
    wandb.finish()
    wandb.teardown()


def wandb_records(path):
    """A .wandb file is a LevelDB log of protocol buffers."""
    data, at, pending = path.read_bytes(), HEADER, b""
    while at + HEADER <= len(data):
        if BLOCK - at % BLOCK < HEADER:
            at += BLOCK - at % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending += data[at + HEADER : at + HEADER + length]
        at += HEADER + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def read_back(folder):
    wandb.teardown()  # A finished run's file is whole only once W&B's background service has exited.
    runs = []
    for path in sorted(Path(folder).rglob("offline-run-*/*.wandb")):
        records = list(wandb_records(path))

        def of(kind, records=records):
            return [getattr(record, kind) for record in records if record.HasField(kind)]

        def values(items):
            return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}

        runs.append(
            {
                "run": of("run")[0],
                "config": values(item for record in of("config") for item in record.update),
                "summary": values(item for record in of("summary") for item in record.update),
                "history": [values(record.item) for record in of("history")],
                "axes": {metric.name: metric.step_metric for metric in of("metric")},
                "artifacts": {
                    artifact.type: [entry.path for entry in artifact.manifest.contents] for artifact in of("artifact")
                },
                "files": path.parent / "files",
            }
        )
    return runs


@pytest.mark.plots
def test_a_run_fills_its_workspace_with_figures_that_survive_a_recount():
    arguments = ["test", *toy_arguments(), "--model.epsilon=0.7", "--model.reference=short", "--wandb", "--out=run"]
    assert main(arguments) == 0
    (run,) = read_back("run")
    rows = read_rows("run/records.csv")
    keys = ("l2", "closest_distance", "pp", "queries")
    l2, closest, pp, queries = (np.array([float(row[key]) for row in rows]) for key in keys)
    recount = {
        "median_l2": np.median(l2),
        "success_rate": 100 * np.mean(closest <= 0.7),
        "pp": pp.mean(),
        "mean_queries": queries.mean(),
    }
    assert {key: run["summary"][key] for key in recount} == pytest.approx(recount)
    assert (run["summary"]["trust"], run["summary"]["why"]) == ("tight", load_run("run").verdict.why)
    assert (run["config"]["attack"], run["config"]["budget"]) == ("sparse-drift", 60)
    assert run["axes"]["curve/median_l2"] == run["axes"]["curve/success_rate"] == "queries"
    curve = {row["queries"]: row["curve/median_l2"] for row in run["history"] if "curve/median_l2" in row}
    assert curve[60] == pytest.approx(np.median(np.load("run/curves.npz")["distances"][:, -1]))
    assert sum(run["history"][-1]["histogram/l2/values"]) == 6
    assert {"report.html", "records.csv", "examples/000000.png"} <= set(run["artifacts"]["robusteval-run"])
    table = json.loads(next(run["files"].rglob("records*.table.json")).read_text())
    assert [row[table["columns"].index("l2")] for row in table["data"]] == l2.tolist()
    assert len(json.loads(next(run["files"].rglob("examples*.table.json")).read_text())["data"]) == 6

    assert main(arguments) == 0
    assert {resumed["run"].run_id for resumed in read_back("run")} == {run["run"].run_id}


def test_a_users_own_logger_is_enough_and_pictures_keep_their_levels(monkeypatch):
    monkeypatch.setattr(wandb.Table, "MAX_ROWS", 5)
    images, labels = dark_and_light(8)
    images[1] = 0.8
    quiet_trainer(logger=WandbLogger(save_dir=".")).test(
        RobustnessModule(Mean(), queries=30), loader_of(images, labels)
    )
    wandb.finish()
    assert read_back(".")[0]["summary"]["images"] == 8
    staged = [path for path in Path().rglob("*") if path.is_file() and path.read_bytes().startswith(b"\x89PNG")]
    assert any(Image.open(path).getextrema() == (204, 204) for path in staged)


def test_two_tests_and_the_users_own_config_are_kept_apart():
    logger, loader = WandbLogger(save_dir=".", config={"seed": 7, "norm": "batch"}), loader_of(*dark_and_light(2))
    first, second = RobustnessModule(Mean(), queries=20, reference=True), RobustnessModule(Mean(), "boundary", 30)
    for module in (first, second):
        quiet_trainer(logger=logger).test(module, loader, verbose=False)
    config = dict(logger.experiment.config)
    wandb.finish()
    (run,) = read_back(".")
    assert (config["seed"], config["norm"], config["robusteval"]["seed"]) == (7, "batch", 0)
    assert (config["budget"], config["robusteval_test_2"]["budget"]) == (20, 30)
    assert [row["median_l2"] for row in run["history"] if "median_l2" in row] == pytest.approx(
        [first.summary["median_l2"]]
    )
    assert run["summary"]["test_2/median_l2"] == second.summary["median_l2"]
    assert "test_2/median_reference" not in run["summary"]
    for axis in ("queries", "test_2/queries"):
        steps = [row[axis] for row in run["history"] if axis in row]
        assert steps == sorted(set(steps)) != []


@pytest.mark.plots
def test_a_training_shows_its_figures_by_epoch_and_its_examples_before_and_after():
    loader = loader_of(*dark_and_light(4))
    trainer = quiet_trainer(logger=WandbLogger(save_dir="."), max_epochs=2, callbacks=[RobustnessMonitor(queries=20)])
    trainer.fit(RobustnessModule(linear_mean(), learning_rate=0.01), loader, loader)
    wandb.finish()
    (run,) = read_back(".")
    rows = [row for row in run["history"] if "epochs_trained" in row]
    assert [(row["epochs_trained"], row["by_epoch/val_accuracy"]) for row in rows] == [(0, 100), (1, 100), (2, 100)]
    assert rows[-1]["by_epoch/median_l2"] == pytest.approx(trainer.callback_metrics["val_median_l2"].item())
    assert run["axes"]["by_epoch/median_l2"] == "epochs_trained"
    table = json.loads(next(run["files"].rglob("before_and_after*.table.json")).read_text())
    for row, when in ((rows[0], "before"), (rows[-1], "after")):
        distances = [cells[table["columns"].index(f"l2 {when}")] for cells in table["data"]]
        assert np.median(distances) == pytest.approx(row["by_epoch/median_l2"])


def test_a_failing_wandb_costs_no_result(monkeypatch):
    monkeypatch.setattr(wandb.Run, "log_artifact", None)
    with pytest.warns(RobustevalWarning, match="wandb sync"):
        saved_run("run", trainer={"logger": WandbLogger(save_dir=".")})
    assert read_summary("run")["complete"]


@pytest.mark.parametrize(("key", "cause"), [("", "no W&B key"), ("0" * 40, "cannot be reached")])
def test_without_a_key_or_a_server_the_run_goes_offline(monkeypatch, capsys, key, cause):
    monkeypatch.delenv("WANDB_MODE")
    for name in ("WANDB_API_KEY", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(Path.cwd()))
    monkeypatch.setattr(tracking, "CONNECT_SECONDS", 2)
    with socket.socket() as dead:  # Our own port, bound but not listening, so every connection is refused.
        dead.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{dead.getsockname()[1]}"
        monkeypatch.setenv("WANDB_BASE_URL", f"http://{host}")
        if key:  # Where Windows keeps it.
            Path("_netrc").write_text(f"machine {host} login user password {key}\n")
        assert main(["test", *toy_arguments(2), "--wandb", "--out=run"]) == 0
    message = capsys.readouterr().err
    assert cause in message
    assert "wandb sync" in message
    assert read_back("run")[0]["summary"]["images"] == 2


def test_wandb_is_off_unless_asked_for():
    assert main(["test", *toy_arguments(2), "--out=run"]) == 0
    assert not list(Path().rglob("wandb*"))


def test_the_runs_of_a_comparison_share_a_group():
    assert main(["compare", *toy_arguments(2), "--attacks=[opt, boundary]", "--wandb", "--out=grid"]) == 0
    first, second = (run["run"] for run in read_back("grid"))
    assert first.run_id != second.run_id
    assert first.run_group == second.run_group != ""


def test_the_sweeps_command_line():
    sweep = yaml.safe_load((ROOT / "configs/wandb-sweep.yaml").read_text())
    trial = " ".join(f"--{name}={values['values'][0]}" for name, values in sweep["parameters"].items())
    program, *arguments = shlex.split(
        " ".join(sweep["command"]).replace("${args}", trial).replace("=configs", f"={ROOT}/configs")
    )
    assert program == "robusteval"
    assert main([*arguments, *toy_arguments(2), "--model.weights=null"]) == 0
    (run,) = read_back("runs")
    assert run["config"]["attack_options"]["dense_share"] == 0.5
    assert sweep["metric"]["name"] in run["summary"]


def test_scalars_reach_csv_and_tensorboard():
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    run = saved_run("run", trainer={"logger": [CSVLogger("csv"), TensorBoardLogger("board")]})
    assert float(read_rows(next(Path("csv").rglob("metrics.csv")))[0]["median_l2"]) == pytest.approx(
        run.summary["median_l2"]
    )
    board = events.EventAccumulator("board/lightning_logs/version_0").Reload()
    assert board.Scalars("pp")[0].value == pytest.approx(run.summary["pp"])
