"""Lightning without the advice that does not apply here. Only a door that builds its own Trainer may use this."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Iterator

_NOISE = (
    ".*does not have many workers",
    ".*args parameter is intended",
    ".*is smaller than the logging interval",
    ".*exists and is not empty",
    ".*Using `DistributedSampler` with the dataloaders",
    ".*Total length of `list` across ranks is zero",
    ".*LeafSpec",
)


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for pattern in _NOISE:
            warnings.filterwarnings("ignore", pattern)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
