"""What is needed of Lightning's loops beyond their hooks. Every use of Lightning's private names is in this file."""

from __future__ import annotations

import functools
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from lightning_fabric.utilities.cloud_io import _load
from pytorch_lightning.strategies.launchers import _MultiProcessingLauncher
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, IterableDataset

from robusteval.errors import InputError
from robusteval.harness.feed import Feed
from robusteval.notes import warn

_TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def warn_of_other_package() -> None:
    """Its Trainer refuses a module of ours with "must be a LightningModule", before any hook could explain."""
    if "lightning.pytorch" in sys.modules:
        warn(
            "other-lightning",
            "`lightning.pytorch` is imported, and its Trainer cannot run a RobustnessModule. Use "
            "`from pytorch_lightning import Trainer` for this module; the model inside may come from either.",
        )


def feeds(trainer: Any) -> list[Feed]:
    """One for each loader of the test or validation that is running."""
    combined = trainer._evaluation_loop._combined_loader
    if len(combined.flattened) > 1 and combined._mode != "sequential":
        raise InputError(f"The loaders are combined in mode '{combined._mode}'. Give them as a list, or 'sequential'.")
    hooked = any(
        _overrides(owner, hook) for owner in (trainer.lightning_module, trainer.datamodule) for hook in _TRANSFER_HOOKS
    )
    return [
        Feed(loader, functools.partial(_transferred, trainer, index) if hooked else lambda batch: batch)
        for index, loader in enumerate(combined.flattened)
    ]


def _overrides(owner: Any, hook: str) -> bool:
    hooks = next((kind for kind in type(owner).__mro__ if kind.__name__ == "DataHooks"), None)  # Of either package.
    return hooks is not None and is_overridden(hook, owner, hooks)


def _transferred(trainer: Any, index: int, batch: Any) -> Any:
    batch = trainer.lightning_module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), index)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=index)


def read_streams_to_their_end(trainer: Any) -> None:
    """Each worker ends its shard with a short batch, which `len(loader)` leaves out, and Lightning stops there."""
    loop, limit = trainer.test_loop, trainer.limit_test_batches
    for index, loader in enumerate(loop._combined_loader.flattened):
        if isinstance(loader, DataLoader) and isinstance(loader.dataset, IterableDataset) and loader.num_workers > 1:
            wanted = loop.max_batches[index] + loader.num_workers - 1
            if isinstance(limit, int) or limit == 1:
                loop.max_batches[index] = min(wanted, limit) if isinstance(limit, int) else wanted
                loop._data_fetcher.length = None


def log_by_loader(module: Any, figures: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """At the end of a test, where every process holds the same figures. Returns them under their logged keys."""
    several = len(figures) > 1
    parts = [
        {key + f"/dataloader_idx_{index}" * several: value for key, value in part.items()}
        for index, part in enumerate(figures)
    ]
    logged = {key: value for part in parts for key, value in part.items()}
    floats = {key: float(value) for key, value in logged.items()}
    module.log_dict(
        floats, logger=False if several else None, add_dataloader_idx=False, sync_dist=True, reduce_fx="max"
    )
    if (
        several
    ):  # What is logged this late would stand in every loader's results, and the last would be printed for all.
        outputs = module.trainer.test_loop._logged_outputs
        outputs += [{} for _ in parts[len(outputs) :]]
        for output, part in zip(outputs, parts, strict=True):
            output.update({key: floats[key] for key in part})
    return logged


def print_safely(text: str) -> None:
    """A console that lacks a sign such as ∞ must not fail a finished test."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def swap_prefix(logger: Any, prefix: str, joint: str) -> str:
    """Sets what a logger puts before each key, and returns what it put there so far."""
    before, logger._prefix, logger.LOGGER_JOIN_CHAR = logger._prefix, prefix, joint
    return before


def read_checkpoint(source: Any, weights_only: bool | None) -> dict[str, Any]:
    """As `load_from_checkpoint` will: from a path, a URL or an open file."""
    checkpoint = _load(source, "cpu", weights_only)
    if hasattr(source, "seek"):
        source.seek(0)
    return checkpoint


def note_sigterm_alone(trainer: Any) -> None:
    """Lightning's handler starts a broadcast that only its training loop answers, so in a test it never returns."""

    def note(number: int, frame: object) -> None:
        if not trainer.received_sigterm and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(number)
        trainer._signal_connector.received_sigterm = True

    if handlers := getattr(signal.getsignal(signal.SIGTERM), "signal_handlers", None):
        handlers[0] = note


class Home:
    """Under `ddp_fork` and `ddp_spawn` the hooks run on copies. This takes results back to the user's own object."""

    _open: ClassVar[weakref.WeakValueDictionary[int, Home]] = weakref.WeakValueDictionary()

    def __init__(self, owner: object) -> None:
        self._owner, self._process, self._address = owner, os.getpid(), id(self)
        Home._open[self._address] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        parent = multiprocessing.parent_process()
        if parent is None or parent.pid != self._process:  # A copy of the user's, with results of its own.
            Home.__init__(self, self._owner)

    def send(self, trainer: Any, *attributes: str) -> None:
        if isinstance(trainer.strategy.launcher, _MultiProcessingLauncher) and trainer.local_rank == 0:
            # By file, since the launcher's pipe blocks on more than a few kilobytes.
            with tempfile.NamedTemporaryFile(delete=False) as file:
                pickle.dump({name: getattr(self._owner, name) for name in attributes}, file)
            setattr(trainer.state, f"_parcel_{self._address}", _Parcel(self._address, file.name))


class _Parcel:
    """It rides on `trainer.state`, which Lightning pickles back, and is delivered by being unpickled."""

    def __init__(self, address: int, path: str) -> None:
        self._address, self._path = address, path

    def __deepcopy__(self, memo: object) -> _Parcel:
        return self

    def __reduce__(self) -> tuple[Callable[[int, str], None], tuple[int, str]]:
        return _deliver, (self._address, self._path)


def _deliver(address: int, path: str) -> None:
    if home := Home._open.get(address):
        vars(home._owner).update(pickle.loads(Path(path).read_bytes()))
    Path(path).unlink()
