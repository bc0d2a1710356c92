"""How images go into a request and answers come out of the reply: TensorFlow Serving, MLflow, and one PNG each."""

from __future__ import annotations

import abc
import base64
import io
import os
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray
from PIL import Image

from robusteval.errors import InputError
from robusteval.models.remote.connection import Connection, Reply, Request
from robusteval.models.remote.options import Options
from robusteval.models.remote.replies import Outputs, outputs_of

JSON = {"content-type": "application/json"}


class Protocol(abc.ABC):
    """Images come as an array in the service's layout, of the type that `datatype` names; for BYTES, as uint8."""

    datatypes: tuple[str, ...] = ("FP32", "FP64", "UINT8")
    channels_last = False
    most_rows: int | None = None
    input_shape: tuple[int, int, int] | None = None

    def __init__(self, url: str, options: Options) -> None:
        self.url, self.options = url, options
        self.datatype = options.datatype or self.datatypes[0]
        if self.datatype not in self.datatypes:
            raise InputError(
                f"`datatype` is {self.datatype}, but {options.protocol} takes only {', '.join(self.datatypes)}."
            )

    def introduce(self, connection: Connection) -> None:  # noqa: B027 - Only one protocol has metadata.
        """Learn what the service tells of itself."""

    @abc.abstractmethod
    def request(self, images: NDArray[Any]) -> Request: ...

    def outputs(self, reply: Reply, rows: int) -> Outputs:
        answers = reply.content.get("predictions") if isinstance(reply.content, dict) else reply.content
        return outputs_of(answers, rows, self.options.label)


class TensorFlowServing(Protocol):
    datatypes = (*Protocol.datatypes, "BYTES")
    channels_last = True

    def request(self, images: NDArray[Any]) -> Request:
        instances: Any = images
        if self.datatype == "BYTES":
            instances = [{"b64": base64.b64encode(png(image)).decode()} for image in images]
        if self.options.input:
            instances = [{self.options.input: instance} for instance in instances]
        url = self.url.rstrip("/").removesuffix(":predict") + ":predict"
        return Request(url, as_json({"instances": instances}), JSON, len(images))


class MLflow(Protocol):
    def request(self, images: NDArray[Any]) -> Request:
        inputs = {self.options.input: images} if self.options.input else images
        return Request(self.url, as_json({"inputs": inputs}), JSON, len(images))


class OnePng(Protocol):
    """The file is the body or, where `input` names one, a form's field."""

    datatypes = ("BYTES",)
    channels_last = True
    most_rows = 1

    def request(self, images: NDArray[Any]) -> Request:
        if not (field := self.options.input):
            return Request(self.url, png(images[0]), {"content-type": "image/png"}, 1)
        boundary = os.urandom(16).hex()
        head = (
            f'--{boundary}\r\nContent-Disposition: form-data; name="{field}"; filename="image.png"\r\n'
            "Content-Type: image/png\r\n\r\n"
        )
        body = head.encode() + png(images[0]) + f"\r\n--{boundary}--\r\n".encode()
        return Request(self.url, body, {"content-type": f"multipart/form-data; boundary={boundary}"}, 1)

    def outputs(self, reply: Reply, rows: int) -> Outputs:
        return outputs_of([reply.content], rows, self.options.label)


def as_json(content: Any) -> bytes:
    """The standard library would take longer to write the floats than most services take to answer."""
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)


def png(levels: NDArray[np.uint8]) -> bytes:
    if levels.shape[2] not in (1, 3, 4):
        raise InputError(f"A PNG cannot hold {levels.shape[2]} channels. Leave `layout` out, or send tensors.")
    buffer = io.BytesIO()
    Image.fromarray(levels[..., 0] if levels.shape[2] == 1 else levels).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()
