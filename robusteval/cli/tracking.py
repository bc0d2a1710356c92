"""The `--wandb` flag: a logger that resumes its run, and that falls back to offline instead of failing."""

from __future__ import annotations

import contextlib
import glob
import io
import os
import secrets
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path

from pytorch_lightning import Trainer
from pytorch_lightning.loggers import WandbLogger

from robusteval.notes import warn
from robusteval.runs.files import write_atomically

CONNECT_SECONDS = 30


@contextlib.contextmanager
def _without_prompts() -> Iterator[None]:
    """wandb finds its own key, wherever it keeps it. Without one it would ask at a terminal; this makes it refuse."""
    terminal, sys.stdin = sys.stdin, io.StringIO()
    try:
        yield
    finally:
        sys.stdin = terminal


def _run_id(folder: Path) -> str:
    """Kept in the folder, so that a resumed run goes on in the same W&B run. A sweep's agent names its own."""
    path = folder / "wandb-id"
    if not path.is_file():
        write_atomically(path, os.environ.get("WANDB_RUN_ID") or secrets.token_hex(6))
    return os.environ.get("WANDB_RUN_ID") or path.read_text().strip()


@contextlib.contextmanager
def wandb_logging(trainer: Trainer, folder: Path, project: str, group: str | None) -> Iterator[None]:
    import wandb

    if getattr(trainer, "fast_dev_run", False):  # A trial claims neither a folder nor a W&B run.
        yield
        return
    offline = os.environ.get("WANDB_MODE") in ("offline", "dryrun", "disabled")
    first = trainer.is_global_zero

    def connect(mode: str | None) -> WandbLogger:
        settings = wandb.Settings(init_timeout=CONNECT_SECONDS, quiet=True, console="off")
        logger = WandbLogger(
            folder.name,
            folder,
            id=_run_id(folder) if first else None,
            project=project,
            group=group,
            mode=mode,
            settings=settings,
        )
        logger.experiment  # noqa: B018 - Connect now, before any work.
        return logger

    logger = None
    try:
        with _without_prompts():
            logger = connect(None)
    except wandb.Error as error:
        keyless = isinstance(error, wandb.errors.UsageError) and "login" in str(error)
        cause = "there is no W&B key (`wandb login`)" if keyless else f"W&B cannot be reached ({error})"
        warn("wandb-offline", f"The run is logged offline, as {cause}.")
        wandb.teardown()
    offline = offline or logger is None
    trainer.loggers = [*trainer.loggers, logger or connect("offline")]
    status = 1
    try:
        yield
        status = 0
    finally:
        if wandb.run is not None:  # Lightning leaves the run open, and the next logger would adopt it.
            last = Path(wandb.run.dir).parent
            # Each start has a folder of its own. W&B joins those of one id, in the order of their times.
            parts = sorted({last, *last.parent.glob(f"offline-run-*-{glob.escape(wandb.run.id)}")})
            wandb.finish(status)
            if offline:
                print(f"To upload the W&B run later: wandb sync {shlex.join(map(str, parts))}", file=sys.stderr)
