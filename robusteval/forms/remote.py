"""A model that answers from elsewhere, so that waiting for several calls at once pays."""

from __future__ import annotations

import abc
from concurrent.futures import Executor
from contextlib import AbstractContextManager


class Remote(abc.ABC):
    """It may be called from several threads."""

    concurrency: int
    """The most requests at once."""
    rows_per_request: int

    @abc.abstractmethod
    def workers(self) -> AbstractContextManager[Executor]:
        """Threads to call it from. Leaving the context gives up what is not yet sent."""


def remote_of(model: object) -> Remote | None:
    """The model itself or a `Classifier`'s network. Other wrappers may not bear threads, so they hide it."""
    while not isinstance(model, Remote):
        if not type(model).__module__.startswith("robusteval.") or not hasattr(model, "network"):
            return None
        model = model.network
    return model
