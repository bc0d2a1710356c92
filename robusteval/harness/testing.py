"""`trainer.test` with a Trainer of our own, leaving the user's model as it was."""

from __future__ import annotations

import itertools
import math
import os
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch.utils.data import IterableDataset

from robusteval.errors import import_object
from robusteval.harness.quiet import quiet_lightning
from robusteval.verdict.judge import Verdict


def tested(
    module: Any, loader: Any, count: int | None, out: str | os.PathLike[str] | None, *, progress: bool, may_move: bool
) -> Verdict:
    """A model that the user has placed is attacked where it is. One that `may_move` goes to the best device."""
    first = next(itertools.chain(module.parameters(), module.buffers()), None)
    device = torch.device("cpu") if first is None else first.device
    writer = None if out is None else import_object("robusteval.callbacks.RunWriter")(out)
    is_stream = isinstance(loader.dataset, IterableDataset) or loader.batch_sampler is None
    with quiet_lightning():
        trainer = Trainer(
            accelerator="auto" if may_move else device.type,
            devices=[device.index] if device.type == "cuda" and not may_move else 1,
            callbacks=[writer] if writer else [],
            limit_test_batches=math.ceil(count / (loader.batch_size or 1)) if count and is_stream else None,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=progress,
        )
        try:
            trainer.test(module, loader, verbose=False)
        finally:
            module.to(device)  # Lightning leaves every model on the CPU.
    return writer.run.verdict if writer and writer.run else module.verdict
