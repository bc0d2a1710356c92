"""Real processes: signals, kills and gloo on loopback."""

import contextlib
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from robusteval.callbacks import RunWriter

from robusteval import RobustnessModule, load_run
from robusteval.cli import main

from ..toys import (
    CHILD_ENVIRONMENT,
    Bands,
    Mean,
    dark_and_light,
    loader_of,
    quiet_trainer,
    read_rows,
    read_summary,
    saved_run,
    toy_arguments,
)

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
COMMAND = [sys.executable, "-m", "robusteval", "test"]
TWO_RANKS = ["--trainer.devices=2", "--trainer.accelerator=cpu"]


@contextlib.contextmanager
def started(command):
    environment = CHILD_ENVIRONMENT | {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else CHILD_ENVIRONMENT
    with subprocess.Popen(
        command,
        env=environment,
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def succeeds(process):
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors


def batches():
    return set(Path("run/batches").glob("[0-9]*.json"))


def wait_for_a_new_batch(process):
    before, deadline = len(batches()), time.time() + 200
    while len(batches()) == before:
        assert process.poll() is None, process.stderr.read()
        assert time.time() < deadline
        time.sleep(0.005)


def assert_like_an_unbroken_run(arguments):
    assert main(["test", *arguments, "--out=unbroken"]) == 0
    assert read_rows("run/records.csv") == read_rows("unbroken/records.csv")
    assert read_summary("run") == read_summary("unbroken")
    assert main(["verify", "run"]) == 0


def test_interruptions_lose_nothing():
    arguments, delays = toy_arguments(40, 1500), random.Random(0)
    for sent, status in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        with started([*COMMAND, *arguments, "--out=run"]) as process:
            wait_for_a_new_batch(process)
            time.sleep(delays.uniform(0, 0.08))
            done = batches()
            process.send_signal(sent)
            errors = process.communicate(timeout=60)[1]
        assert process.returncode == status, errors
        assert "Traceback" not in errors
        assert done <= batches()
        assert read_summary("run")["complete"] is False
    assert main(["test", *arguments, "--out=run"]) == 0
    assert len(batches()) == 20
    assert_like_an_unbroken_run(arguments)


def test_two_nodes_under_torchrun():
    arguments = [*toy_arguments(5), "--model.reference=short"]
    saved_run("disk-1/other-model", Bands(), queries=5)
    saved_run("disk-1/other-budget", queries=5)
    assert main(["test", *arguments, "--out=unbroken"]) == 0
    for disk in ("disk-0", "disk-1"):
        shutil.copytree("unbroken", f"{disk}/copy")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    job = [str(Path(__file__).with_name("two_nodes.py")), *arguments]
    with started([*launcher, "--node-rank=0", *job]) as first, started([*launcher, "--node-rank=1", *job]) as second:
        errors = [node.communicate(timeout=300)[1] for node in (first, second)]
    logs = [Path(f"node-{rank}.log").read_text().splitlines() for rank in (0, 1)]
    ends = [{name: (status, text) for name, status, text in map(json.loads, log)} for log in logs]
    expected = [
        (name, rank, 2, "shared file system")
        for name in ("other-model", "other-budget", "copy", "absent")
        for rank in (0, 1)
    ]
    expected += [("other-config", 0, 2, "queries was 60 and is now 61"), ("shared", 0, 0, ""), ("shared", 1, 0, "")]
    expected += [("SIGTERM", 0, 1, "terminated"), ("SIGTERM", 1, 143, "run the same command again")]
    for name, rank, status, words in [*expected, ("SIGKILL", 0, 1, "run the same command again")]:
        assert name in ends[rank], errors
        assert ends[rank][name][0] == status
        assert words in ends[rank][name][1]
    assert not Path("disk-0/absent/run.json").exists()
    assert len(list(Path("run/examples").iterdir())) == 5
    assert sum(path.read_text().count('"index"') for path in batches()) == 5
    assert_like_an_unbroken_run(arguments)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_forked_processes_hand_their_results_back(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("MASTER_PORT", "")  # Lightning sets it; this has it removed afterwards.
    monkeypatch.delenv("MASTER_PORT")
    module, writer = RobustnessModule(Mean(), queries=60, epsilon=0.6), RunWriter("run", report=False)
    trainer = quiet_trainer(devices=2, strategy="ddp_fork", callbacks=[writer])
    trainer.test(module, loader_of(*dark_and_light(8)), verbose=False)
    alone = saved_run("alone")
    assert list(module.records.values()) == writer.run.records == alone.records
    assert module.summary == alone.summary


@pytest.mark.skipif(sys.platform != "linux", reason="finds the second rank in /proc")
def test_a_killed_rank_and_a_resume_with_one_process():
    arguments = toy_arguments(40, 1500)
    with started([*COMMAND, *arguments, "--out=run", *TWO_RANKS]) as process:
        wait_for_a_new_batch(process)
        children = [path.parent for path in Path("/proc").glob("[0-9]*/stat") if parent_of(path) == process.pid]
        os.kill(int(children[0].name), signal.SIGKILL)
        process.communicate(timeout=120)
    assert process.returncode != 0
    assert not load_run("run").complete
    assert main(["test", *arguments, "--out=run"]) == 0
    assert_like_an_unbroken_run(arguments)


def parent_of(stat):
    with contextlib.suppress(OSError):
        return int(stat.read_text().rpartition(")")[2].split()[1])


def test_metrics_resuming_and_training_on_two_ranks():
    with started([sys.executable, str(Path(__file__).with_name("two_ranks.py"))]) as process:
        succeeds(process)
    assert sorted(path.name for path in Path().glob("passed-*")) == ["passed-0", "passed-1"]
