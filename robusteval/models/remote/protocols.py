"""How images go into a request and answers come out of the reply: TensorFlow Serving, MLflow, and one image each."""

from __future__ import annotations

import abc
import base64
import io
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from robusteval.errors import InputError
from robusteval.models.class_matching import ClassMatcher
from robusteval.models.remote.bodies import FILE, PIXELS, as_form, filled, no_image_error, placeholders
from robusteval.models.remote.bodies import as_json as as_json
from robusteval.models.remote.connection import Connection, Reply, Request
from robusteval.models.remote.options import Options
from robusteval.models.remote.replies import Outputs, answers_in, outputs_of

JSON = {"content-type": "application/json"}


class Protocol(abc.ABC):
    """Images come as an array in the service's layout, of the type that `datatype` names; for BYTES, as uint8."""

    datatypes: tuple[str, ...] = ("FP32", "FP64", "UINT8")
    channels_last = False
    most_rows: int | None = None
    input_shape: tuple[int, int, int] | None = None
    classes: ClassMatcher | None = None

    def __init__(self, url: str, options: Options, classes: ClassMatcher | None = None) -> None:
        self.url, self.options, self.classes = url, options, classes
        self.datatype = options.datatype or self.datatypes[0]
        if self.datatype not in self.datatypes:
            raise InputError(
                f"`datatype` is {self.datatype}, but {options.protocol} takes only {', '.join(self.datatypes)}."
            )

    @property
    def endpoint(self) -> str:
        return self.url

    def introduce(self, connection: Connection) -> None:  # noqa: B027 - Only one protocol has metadata.
        """Learn what the service tells of itself."""

    @abc.abstractmethod
    def request(self, images: NDArray[Any]) -> Request: ...

    def outputs(self, reply: Reply, rows: int) -> Outputs:
        return outputs_of(answers_in(reply.content, rows), rows, self.options.label, self.classes)

    def _with_extras(self, content: dict[str, Any], token: str) -> dict[str, Any]:
        """A `body` without an image adds its fields, such as `signature_name`, to the protocol's own."""
        extras: dict[str, Any] = filled(self.options.body or {}, None, token)
        for name in extras.keys() & content.keys():
            if not isinstance(extras[name], dict) or not isinstance(content[name], dict):
                raise no_image_error()
        return extras | {name: extras[name] | value if name in extras else value for name, value in content.items()}

    def _as_json(self, content: dict[str, Any], rows: int) -> Request:
        return Request(self.endpoint, lambda token: as_json(self._with_extras(content, token)), JSON, rows)


class TensorFlowServing(Protocol):
    datatypes = (*Protocol.datatypes, "BYTES")
    channels_last = True

    @property
    def endpoint(self) -> str:
        return self.url.rstrip("/").removesuffix(":predict") + ":predict"

    def request(self, images: NDArray[Any]) -> Request:
        instances: Any = images
        if self.datatype == "BYTES":
            instances = [{"b64": base64_png(image)} for image in images]
        if self.options.input:
            instances = [{self.options.input: instance} for instance in instances]
        return self._as_json({"instances": instances}, len(images))


class MLflow(Protocol):
    def request(self, images: NDArray[Any]) -> Request:
        return self._as_json({"inputs": {self.options.input: images} if self.options.input else images}, len(images))


class OnePng(Protocol):
    """The file is the body or, where `input` names one, a form's field."""

    datatypes: tuple[str, ...] = ("BYTES",)
    channels_last = True
    most_rows = 1

    def request(self, images: NDArray[Any]) -> Request:
        if not (field := self.options.input):
            return Request(self.url, png(images[0]), {"content-type": "image/png"}, 1)
        return self._as_form((self.options.body or {}) | {field: FILE}, png(images[0]))

    def outputs(self, reply: Reply, rows: int) -> Outputs:
        return outputs_of([reply.content], rows, self.options.label, self.classes)

    def _as_form(self, fields: dict[str, Any], image: Any) -> Request:
        kind = f"multipart/form-data; boundary={os.urandom(16).hex()}"
        return Request(
            self.endpoint, lambda token: as_form(filled(fields, image, token), kind), {"content-type": kind}, 1
        )


class OwnBody(OnePng):
    """One image in the user's `body`. At a known protocol's address, the reply is read in that protocol's way."""

    def __init__(self, url: str, options: Options, usual: Protocol) -> None:
        self._usual, found = usual, placeholders(options.body)
        self._is_form = FILE in found or options.protocol == "form"
        if PIXELS in found:
            self.datatypes, self.channels_last = Protocol.datatypes, usual.channels_last
        if options.datatype not in (None, *self.datatypes):
            raise InputError(f"`datatype` is {options.datatype}, but this `body` takes {', '.join(self.datatypes)}.")
        super().__init__(url, options, usual.classes)

    @property
    def endpoint(self) -> str:
        return self._usual.endpoint

    def request(self, images: NDArray[Any]) -> Request:
        image, body = png(images[0]) if self.datatype == "BYTES" else images[0], self.options.body
        if self._is_form:
            return self._as_form(body, image)
        return Request(self.endpoint, lambda token: as_json(filled(body, image, token)), JSON, 1)

    def outputs(self, reply: Reply, rows: int) -> Outputs:
        if self.options.protocol == "oip" and not (self.options.label or "").startswith(("outputs.", "outputs[")):
            return self._usual.outputs(reply, rows)
        return super().outputs(reply, rows)


def base64_png(levels: NDArray[np.uint8]) -> str:
    return base64.b64encode(png(levels)).decode()


def png(levels: NDArray[np.uint8]) -> bytes:
    if levels.shape[2] not in (1, 3, 4):
        raise InputError(f"A PNG cannot hold {levels.shape[2]} channels. Leave `layout` out, or send tensors.")
    buffer = io.BytesIO()
    Image.fromarray(levels[..., 0] if levels.shape[2] == 1 else levels).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()
