"""The Open Inference Protocol v2, of KServe, Triton, MLServer and OpenVINO Model Server."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robusteval.errors import InputError
from robusteval.models.remote.bodies import as_json, holds_image, placeholders
from robusteval.models.remote.connection import Connection, Reply, Request
from robusteval.models.remote.protocols import Protocol, base64_png, png
from robusteval.models.remote.rankings import best_of_columns
from robusteval.models.remote.replies import Outputs, Unreadable, as_array, outputs_of

_KINDS = {"FP": "f", "INT": "i", "UINT": "u"}
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError)


class OpenInference(Protocol):
    datatypes = ("FP32", "FP16", "FP64", "UINT8", "BYTES")
    _name = "input"
    _row_shape: list[int] | None = None
    """One image as the metadata has it, with -1 for a free size."""
    _batched = True
    _least_rows = 1
    _binary = False
    _content_type = "base64"

    @property
    def endpoint(self) -> str:
        return self.url.rstrip("/").removesuffix("/infer") + "/infer"

    def introduce(self, connection: Connection) -> None:
        self.url = self.endpoint.removesuffix("/infer")
        metadata = connection.send(Request(self.url)).content
        root, found, _ = self.url.rpartition("/v2/models/")
        extensions = _looked_up(connection, f"{root}/v2", "extensions", list) if found else None
        # The length of the JSON goes into a header, so a token that may be renewed cannot stand in it.
        self._binary = "binary_tensor_data" in (extensions or ()) and not placeholders(self.options.body)
        has_config = extensions is None or "model_configuration" in extensions
        limit = _looked_up(connection, f"{self.url}/config", "max_batch_size", int) if has_config else None
        try:
            self._take_input(metadata["name"] and (metadata.get("inputs") or []), limit)
        except (KeyError, TypeError, IndexError, AttributeError, Unreadable) as error:
            reason = error if isinstance(error, Unreadable) else "is no model's metadata. Check the address"
            raise InputError(
                f"The reply of {self.url} {connection.quoted(reason)}. It said: {connection.quoted(metadata)}"
            ) from None

    def _take_input(self, inputs: list[dict[str, Any]], batch_limit: int | None) -> None:
        """Triton's `batch_limit` is 0 for a model that it does not batch, whose input may yet have a batch axis."""
        self._name, self.most_rows = self.options.input or self._name, batch_limit or None
        self.channels_last = self.datatype == "BYTES"
        if not inputs:
            return
        if len(named := [entry for entry in inputs if self.options.input in (None, entry["name"])]) != 1:
            raise Unreadable(f"lists the inputs {[entry['name'] for entry in inputs]}. Name the image's with `input`")
        self._name, shape = named[0]["name"], list(named[0]["shape"])
        self.datatype = self.options.datatype or named[0]["datatype"]
        is_file = self.channels_last = self.datatype == "BYTES"
        if self.datatype not in self.datatypes or len(shape) not in ((1, 2) if is_file else (2, 3, 4)):
            raise Unreadable(f"asks for {self.datatype} of shape {shape}, and images go as {', '.join(self.datatypes)}")
        if is_file:
            self._batched = shape != [1]
            self._content_type = (named[0].get("parameters") or {}).get("content_type") or self._content_type
        elif len(shape) == 3 and not batch_limit:  # Either grey images in a batch, or one image with its channels.
            self._batched = shape[0] in (-1, 1) and shape[2] not in (1, 3)
        rows, *row = shape if self._batched else (1, *shape)
        if rows > 0:
            self._least_rows = self.most_rows = rows
        self._row_shape = row
        if not is_file:
            self.channels_last = len(row) == 3 and row[2] in (1, 3) and row[0] not in (1, 3)
            image = [row[2], *row[:2]] if self.channels_last else [1, *row] if len(row) == 2 else row
            self.input_shape = (image[0], image[1], image[2]) if len(image) == 3 and min(image) > 0 else None

    def request(self, images: NDArray[Any]) -> Request:
        tensor = self._files(images) if self.datatype == "BYTES" else self._numbers(images)
        tensor |= {"name": self._name, "datatype": self.datatype}
        if not self._binary:
            return self._as_json({"inputs": [tensor]}, len(images))
        content = tensor.pop("data")
        inputs = [tensor | {"parameters": {"binary_data_size": len(content)}}]
        head = as_json(self._with_extras({"inputs": inputs, "parameters": {"binary_data_output": True}}, ""))
        headers = {"content-type": "application/octet-stream", "inference-header-content-length": str(len(head))}
        return Request(self.endpoint, head + content, headers, len(images))

    def _numbers(self, images: NDArray[Any]) -> dict[str, Any]:
        array = self._shaped(self._filled_up(images))
        if self._binary:
            return {"shape": list(array.shape), "data": array.astype(array.dtype.newbyteorder("<")).tobytes()}
        data = array.ravel().astype(np.float32) if self.datatype == "FP16" else array.ravel()
        return {"shape": list(array.shape), "data": data}

    def _files(self, images: NDArray[Any]) -> dict[str, Any]:
        """A PNG each. JSON cannot hold raw bytes, so there they go as base64, which MLServer must be told."""
        images = self._filled_up(images)
        shape = [len(images), *[1] * len(self._row_shape or ())] if self._batched else [1]
        if self._binary:
            return {
                "shape": shape,
                "data": b"".join(len(file).to_bytes(4, "little") + file for file in map(png, images)),
            }
        return {
            "shape": shape,
            "data": list(map(base64_png, images)),
            "parameters": {"content_type": self._content_type},
        }

    def _filled_up(self, images: NDArray[Any]) -> NDArray[Any]:
        """A fixed batch is filled up by repeating a row."""
        missing = self._least_rows - len(images)
        return np.concatenate([images, images[-1:].repeat(missing, 0)]) if missing > 0 else images

    def _shaped(self, array: NDArray[Any]) -> NDArray[Any]:
        if (wanted := self._row_shape) is None:
            return array
        if len(wanted) == 1:
            array = array.reshape(len(array), -1)
        elif len(wanted) == 2 and array.shape[1] == 1:
            array = array[:, 0]
        found = array.shape[1:]
        if len(found) != len(wanted) or any(size not in (-1, own) for size, own in zip(wanted, found, strict=True)):
            raise InputError(f"{self.url} takes images of shape {wanted}, not {list(found)}. Set `input_shape`.")
        return array if self._batched else array[0]

    def outputs(self, reply: Reply, rows: int) -> Outputs:
        label, outputs = self.options.label, self._tensors(reply, rows)
        first = {name: values[0].ravel().tolist() for name, values in outputs.items()} if len(outputs) > 1 else {}
        is_ranking = best_of_columns(first, by_name=self.classes is not None, asked=label) is not None
        if is_ranking or (label and outputs and label not in outputs and "." in label):
            answers = [{name: values[at].ravel().tolist() for name, values in outputs.items()} for at in range(rows)]
            return outputs_of(answers, rows, label, self.classes)
        if not (outputs := {name: values for name, values in outputs.items() if label in (None, name)}):
            raise Unreadable("has no output" + (f" named '{label}'" if label else ""))
        return outputs

    def _tensors(self, reply: Reply, rows: int) -> Outputs:
        outputs, offset = {}, 0
        try:
            for tensor in reply.content["outputs"]:
                size = (tensor.get("parameters") or {}).get("binary_data_size")
                binary = None if size is None else reply.binary[offset : offset + size]
                offset += size or 0
                is_asked_for = self.options.label in (None, tensor["name"])
                with contextlib.suppress(*([] if is_asked_for else [Unreadable, *_MALFORMED])):
                    outputs[tensor["name"]] = self._by_image(_values(tensor, binary), tensor["shape"], rows)
        except _MALFORMED:
            raise Unreadable("holds no well-formed `outputs`") from None
        return outputs

    def _by_image(self, values: NDArray[Any], shape: list[int], rows: int) -> NDArray[Any]:
        if values.size != math.prod(shape):
            raise Unreadable(f"has {values.size} values for an output of shape {shape}")
        # With a `body` of the user's own, the metadata is not read, and there is one image.
        values = values.reshape(shape if self._batched and shape and not holds_image(self.options.body) else [1, -1])
        if len(values) != (sent := max(rows, self._least_rows)):
            raise Unreadable(f"has {len(values)} predictions for {sent} images")
        return values[:rows]


def _looked_up(connection: Connection, url: str, field: str, kind: type) -> Any:
    """None where it is not told: a gateway may let only the model's own paths through."""
    with contextlib.suppress(InputError, KeyError, TypeError):
        if isinstance(value := connection.send(Request(url)).content[field], kind):
            return value
    return None


def _values(tensor: dict[str, Any], binary: bytes | None) -> NDArray[Any]:
    datatype = tensor["datatype"]
    if binary is not None and len(binary) != tensor["parameters"]["binary_data_size"]:
        raise Unreadable("ends within a tensor")
    if datatype == "BYTES":
        return as_array(tensor["data"] if binary is None else _strings(binary))
    kind = datatype.rstrip("0123456789")
    dtype = np.dtype("?" if kind == "BOOL" else f"<{_KINDS[kind]}{int(datatype.removeprefix(kind)) // 8}")
    values = np.array(tensor["data"]) if binary is None else np.frombuffer(binary, dtype)
    if values.dtype.kind not in ("biuf" if kind == "FP" else "biu"):
        raise Unreadable(f"has other values than {datatype} in an output of that type")
    return values.astype(np.float64 if kind == "FP" else np.int64)


def _strings(binary: bytes) -> list[str]:
    """Each has its length before it, in four bytes."""
    strings = []
    while binary:
        if (end := 4 + int.from_bytes(binary[:4], "little")) > len(binary):
            raise Unreadable("ends within a name")
        strings.append(binary[4:end].decode())
        binary = binary[end:]
    return strings
