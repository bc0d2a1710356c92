"""The callback that stops every process of a test when one of them stops."""

from __future__ import annotations

import threading
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException

from robusteval.errors import InputError
from robusteval.harness.loops import note_sigterm_alone
from robusteval.harness.ranks import gather, process_lost
from robusteval.module import RobustnessModule

BEAT_SECONDS = 0.5
LAST_WORD_SECONDS = 10
WORKING, DONE = "working", "done"


class PeerWatch(Callback):
    """`RobustnessModule` adds it by itself. The processes would otherwise meet only at the end, hours later."""

    def __init__(self) -> None:
        self._beat: _Heartbeat | None = None

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, RobustnessModule) and len(gather(None)) > 1:
            note_sigterm_alone(trainer)
            self._beat = _Heartbeat()
            pl_module.check_peers = self._beat.check

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Waiting here, and not in a collective, has no time limit and can be interrupted."""
        if self._beat:
            while not self._beat.end(DONE, BEAT_SECONDS):
                if trainer.received_sigterm:
                    raise SIGTERMException(143)
            self._beat.check()
            self._forget(pl_module)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._beat:
            cause = "it was terminated" if isinstance(exception, SIGTERMException) else repr(exception)
            told = InputError(str(exception)) if isinstance(exception, InputError) else None
            self._beat.end(told or process_lost(f"Process {trainer.global_rank}", cause), LAST_WORD_SECONDS)
            self._forget(pl_module)

    def _forget(self, module: Any) -> None:
        self._beat = module.check_peers = None


class _Heartbeat:
    """A thread in each process trades its state with the others, until all are done or one has failed."""

    def __init__(self) -> None:
        self._group: Any = torch.distributed.new_group(backend="gloo")
        self._state: str | Exception = WORKING
        self._failure: Exception | None = None
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._trade, daemon=True)
        self._thread.start()

    def _trade(self) -> None:
        states: list[str | Exception] = [WORKING]
        while self._failure is None and set(states) != {DONE}:
            self._ending.wait(BEAT_SECONDS)
            try:
                states = gather(self._state, self._group)
            except ConnectionError as error:
                states = [error]
            self._failure = next((state for state in states if isinstance(state, Exception)), None)

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def end(self, state: str | Exception, seconds: float) -> bool:
        """Whether the trading is over within that time."""
        self._state = state
        self._ending.set()
        self._thread.join(seconds)
        if self._thread.is_alive():
            return False
        if self._group is not None:
            torch.distributed.destroy_process_group(self._group)
            self._group = None
        return True
