"""A service as a torch module."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import math
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from robusteval.core.conventions import Conventions
from robusteval.core.facts import Remote
from robusteval.core.pixels import LEVELS
from robusteval.errors import InputError
from robusteval.models.class_matching import ClassMatcher
from robusteval.models.remote.bodies import SECRET, holds_image, placeholders
from robusteval.models.remote.connection import Connection, Refused, Reply
from robusteval.models.remote.credentials import TOKEN
from robusteval.models.remote.open_inference import OpenInference
from robusteval.models.remote.options import Options, checked_options, checked_url
from robusteval.models.remote.protocols import MLflow, OnePng, OwnBody, Protocol, TensorFlowServing
from robusteval.models.remote.replies import Outputs, Unreadable, refuse_errors
from robusteval.models.remote.score_watch import ScoreWatch
from robusteval.models.remote.versions import version_of

PROTOCOLS: dict[str | None, type[Protocol]] = {
    "oip": OpenInference,
    "tf-serving": TensorFlowServing,
    "mlflow": MLflow,
    "png": OnePng,
}
_UNMISTAKABLE = 8
_FLOATS = {"FP16": torch.float16, "FP32": torch.float32, "FP64": torch.float64}


class ServedNetwork(nn.Module, Remote):
    """Takes images as its `conventions` say, and returns the service's scores, labels or names, or a dict of them."""

    _classes: ClassMatcher | None = None
    _answered_rows = 0
    """The most images that one request has been answered for."""

    def __init__(
        self,
        url: str,
        arguments: Mapping[str, Any],
        class_names: Sequence[str] | None = None,
        class_ids: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        self.url = checked_url(url)
        self.options = checked_options(self.url, arguments)
        self._class_names = set(class_names or ())
        if class_names:
            self._classes = ClassMatcher(Conventions(class_names=class_names, class_ids=class_ids))
        self._connect()
        self._check_token()
        self.protocol = _protocol(self.url, self.options, self._classes)
        self.protocol.introduce(self.connection)
        self.concurrency = self.options.concurrency
        self.rows_per_request = min(self.options.batch, self.protocol.most_rows or self.options.batch)
        self.rounds_input = self.protocol.datatype not in _FLOATS
        self.conventions = Conventions(
            input_shape=self.protocol.input_shape,
            input_range=(0, LEVELS if self.rounds_input else 1),
            layout="channels-last" if self.protocol.channels_last else "channels-first",
        )
        identity = json.dumps([self.protocol.url, self.options.deciding()], sort_keys=True, default=str)
        self.file_digest = hashlib.sha256(identity.encode()).hexdigest()
        """Stands in the fingerprint for the weights, which a service does not show."""
        self.version: str | None = None
        self._fitting_rows = self.rows_per_request
        self._row_shapes: dict[str, tuple[int, ...]] | None = None

    def _connect(self) -> None:
        self.connection = Connection(self.url, self.options)
        self.listeners: list[Callable[[], None]] = []
        """Called after each answer."""
        self._lock = threading.Lock()
        self._watch = ScoreWatch(len(self._classes.names) if self._classes else 0, self.options.label)

    def _check_token(self) -> None:
        if SECRET in placeholders(self.options.body) and not self.connection.token:
            raise InputError(f"`body` has {SECRET}, so set {TOKEN} in the environment.")
        if len(token := self.connection.token) >= _UNMISTAKABLE and json.dumps(token)[1:-1] in json.dumps(
            self.options.body
        ):
            raise InputError(f'`body` holds the token, which the run folder would keep. Write "{SECRET}" in its place.')

    def __getstate__(self) -> dict[str, Any]:
        """A copy reads the environment for itself, so no pickle holds a credential."""
        own = ("connection", "listeners", "_lock", "_watch")
        return {name: value for name, value in vars(self).items() if name not in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._connect()

    @contextlib.contextmanager
    def workers(self) -> Iterator[Executor]:
        threads = ThreadPoolExecutor(self.concurrency, "robusteval-request")
        try:
            yield threads
        except BaseException:
            with self.connection.giving_up():  # Replies under way are awaited: they are paid for.
                threads.shutdown(cancel_futures=True)
            raise
        threads.shutdown()

    def expect_version(self, version: str | None) -> None:
        with self._lock:
            self.version = self.version or version
        if version and version != self.version:
            raise InputError(
                f"{self.url} has answered as version {self.version} and as version {version}, and one run cannot mix "
                "two models. Serve the run's version again to go on, or test the new one into another folder."
            )

    def forward(self, images: Tensor) -> Any:
        array, size = self._as_sent(images.detach().cpu().contiguous()), self.rows_per_request
        if len(array) <= size:
            parts = [self._ask(array)]
        else:
            with self.workers() as threads:
                parts = list(threads.map(self._ask, np.array_split(array, math.ceil(len(array) / size))))
        outputs = {name: self._returned(values) for name, values in _joined(parts).items()}
        return outputs if len(outputs) > 1 else outputs.popitem()[1]

    def _as_sent(self, images: Tensor) -> NDArray[Any]:
        if not self.rounds_input:
            return images.to(_FLOATS[self.protocol.datatype]).numpy()
        if images.min() < 0 or images.max() > LEVELS:
            raise InputError(f"{self.url} takes 8-bit images and normalises them itself. Leave `mean` and `std` out.")
        return images.round().byte().numpy()

    def _ask(self, images: NDArray[Any]) -> Outputs:
        """A refused batch is halved. The smaller size is kept only if it cures the refusal."""
        if (rows := len(images)) > (most := self._fitting_rows):
            return _joined([self._ask(part) for part in np.array_split(images, math.ceil(rows / most))])
        try:
            reply = self.connection.send(self.protocol.request(images))
        except Refused as refusal:
            is_new_size = rows > self._answered_rows or refusal.status == 413
            if rows == 1 or not (refusal.may_be_about_size and is_new_size):
                raise
        else:
            self._answered_rows = max(self._answered_rows, rows)
            return self._read(reply, rows)
        first = self._ask(images[: rows // 2])
        with self._lock:
            self._fitting_rows = min(self._fitting_rows, max(rows // 2, min(self._answered_rows, rows - 1)))
        return _joined([first, self._ask(images[rows // 2 :])])

    def _read(self, reply: Reply, rows: int) -> Outputs:
        quoted = self.connection.quoted
        if version := version_of(reply):
            self.expect_version(quoted(version))
        try:
            refuse_errors(reply.content)
            outputs = {
                self.connection.hidden(name): values for name, values in self.protocol.outputs(reply, rows).items()
            }
            shapes = {name: values.shape[1:] for name, values in outputs.items()}
            self._row_shapes = self._row_shapes or shapes
            if shapes != self._row_shapes:
                raise Unreadable(f"has answers of shape {shapes}, where earlier ones had {self._row_shapes}")
            if not self.options.scores:
                self._watch.check(outputs)
        except Unreadable as fault:
            raise InputError(f"The reply of {self.url} {quoted(fault)}. It said: {quoted(reply.content)}") from None
        for listener in self.listeners:
            listener()
        return outputs

    def _returned(self, values: NDArray[Any]) -> Tensor | list[str]:
        if values.dtype.kind != "U":
            return torch.from_numpy(values)
        if values.size != len(values):  # A ranking, or all classes in their order? Only the user knows.
            raise InputError(
                f"{self.url} gives several names for an image. Give the path to the best as `label`, such as names.0."
            )
        names = [self.connection.hidden(name) for name in values.ravel().tolist()]
        if all(re.fullmatch(r"-?[0-9]{1,9}", name) and name not in self._class_names for name in names):
            return torch.tensor([int(name) for name in names], device="cpu")
        return [(self._classes and self._classes.own_name(name)) or name for name in names]


def _protocol(url: str, options: Options, classes: ClassMatcher | None) -> Protocol:
    usual = PROTOCOLS.get(options.protocol, OnePng)
    if not holds_image(options.body):
        return usual(url, options, classes)
    return OwnBody(url, options, usual(url, dataclasses.replace(options, datatype=None), classes))


def _joined(parts: list[Outputs]) -> Outputs:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
