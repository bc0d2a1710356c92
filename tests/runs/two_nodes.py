"""Run by test_processes.py under torchrun, once for each node. It prints a line for each command."""

import contextlib
import io
import json
import os
import signal
import sys
import time

from robusteval.cli import main
from tests.toys import Mean

RANK = int(os.environ["RANK"])
NODES = ["--trainer.num_nodes=2", "--trainer.strategy=ddp", "--trainer.accelerator=cpu"]


class Doomed(Mean):
    """The second node signals itself. The first is so slow that only noticing this can end it in time."""

    def __init__(self, number):
        super().__init__()
        self.number, self.calls = number, 0

    def forward(self, images):
        self.calls += 1
        if RANK and self.calls == 12:
            os.kill(os.getpid(), self.number)
        time.sleep(0.02)
        return super().forward(images)


def record(name, *arguments):
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        status = main(["test", *sys.argv[1:], *NODES, *arguments])
    with open(f"node-{RANK}.log", "a") as log:
        print(json.dumps([name, status, errors.getvalue()]), file=log)
    return status


if __name__ == "__main__":
    for name in ("other-model", "other-budget", "copy", "absent"):
        record(name, f"--out=disk-{RANK}/{name}")
    record("other-config", "--out=mixed", f"--model.queries={60 + RANK}")
    record("shared", "--out=run")
    for number in (signal.SIGTERM, signal.SIGKILL):
        doomed = [
            "--model.source=__main__.Doomed",
            f"--model.arguments.number={int(number)}",
            "--model.queries=1000000",
        ]
        status = record(number.name, *doomed, "--model.attack=boundary", f"--out={number.name}")
    sys.exit(status)
