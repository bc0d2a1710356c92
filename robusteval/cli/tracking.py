"""The `--wandb` flag: a logger that resumes its run, and that falls back to offline instead of failing."""

from __future__ import annotations

import contextlib
import netrc
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlparse

from pytorch_lightning import Trainer
from pytorch_lightning.loggers import WandbLogger

from robusteval.runs.files import write_atomically

CONNECT_SECONDS = 30


def _has_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


def _run_id(folder: Path) -> str:
    """Kept in the folder, so that a resumed run goes on in the same W&B run. A sweep's agent names its own."""
    path = folder / "wandb-id"
    if not path.is_file():
        write_atomically(path, os.environ.get("WANDB_RUN_ID") or secrets.token_hex(6))
    return os.environ.get("WANDB_RUN_ID") or path.read_text().strip()


@contextlib.contextmanager
def wandb_logging(trainer: Trainer, folder: Path, project: str, group: str | None) -> Iterator[None]:
    import wandb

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
    if offline or _has_key():
        try:
            logger = connect(None)
        except wandb.Error as error:
            print(f"robusteval: W&B cannot be reached ({error}), so it is logged offline.", file=sys.stderr)
            wandb.teardown()
    elif first:
        print("robusteval: there is no W&B key (`wandb login`), so the run is logged offline.", file=sys.stderr)
    offline = offline or logger is None
    trainer.loggers = [*trainer.loggers, logger or connect("offline")]
    status = 1
    try:
        yield
        status = 0
    finally:
        if wandb.run is not None:  # Lightning leaves the run open, and the next logger would adopt it.
            where = Path(wandb.run.dir).parent
            wandb.finish(status)
            if offline:
                print(f"To upload the W&B run later: wandb sync {where}", file=sys.stderr)
