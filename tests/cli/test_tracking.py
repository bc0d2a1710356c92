import shlex
from pathlib import Path

import wandb

from robusteval.cli.tracking import wandb_logging

from ..toys import quiet_trainer


def test_one_line_syncs_every_start_of_an_offline_run(capsys):
    folder = Path("my run")
    with wandb_logging(quiet_trainer(), folder, "project", None):
        first, run_id = Path(wandb.run.dir).parent, wandb.run.id
    wandb.teardown()
    first = first.rename(first.with_name(f"offline-run-20200101_000000-{run_id}"))  # Names go by the second.
    with wandb_logging(quiet_trainer(), folder, "project", None):
        second = Path(wandb.run.dir).parent
    wandb.teardown()
    assert shlex.split(capsys.readouterr().err.rpartition("wandb sync ")[2]) == [str(first), str(second)]
