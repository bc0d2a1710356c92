"""The Open Inference Protocol v2, of KServe, Triton, MLServer and OpenVINO Model Server."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robusteval.errors import InputError
from robusteval.models.remote.connection import Connection, Refused, Reply, Request
from robusteval.models.remote.protocols import JSON, Protocol, as_json
from robusteval.models.remote.replies import Outputs, Unreadable, as_array

_KINDS = {"FP": "f", "INT": "i", "UINT": "u"}


class OpenInference(Protocol):
    datatypes = ("FP32", "FP16", "FP64", "UINT8")
    _name = "input"
    _row_shape: list[int] | None = None
    """One image as the metadata has it, with -1 for a free size."""
    _batched = True
    _least_rows = 1
    _binary = False

    def introduce(self, connection: Connection) -> None:
        self.url = self.url.rstrip("/").removesuffix("/infer")
        metadata = connection.send(Request(self.url)).content
        try:
            self._take_input(metadata["name"] and (metadata.get("inputs") or []))
        except (KeyError, TypeError, IndexError, Unreadable) as error:
            reason = error if isinstance(error, Unreadable) else "is no model's metadata. Check the address"
            raise InputError(
                f"The reply of {self.url} {connection.quoted(reason)}. It said: {connection.quoted(metadata)}"
            ) from None
        root, found, _ = self.url.rpartition("/v2/models/")
        try:
            self._binary = (
                bool(found) and "binary_tensor_data" in connection.send(Request(f"{root}/v2")).content["extensions"]
            )
        except (Refused, KeyError, TypeError):  # A gateway may let only the model's own paths through.
            self._binary = False

    def _take_input(self, inputs: list[dict[str, Any]]) -> None:
        self._name = self.options.input or self._name
        if not inputs:
            return
        if len(named := [entry for entry in inputs if self.options.input in (None, entry["name"])]) != 1:
            raise Unreadable(f"lists the inputs {[entry['name'] for entry in inputs]}. Name the image's with `input`")
        self._name, shape = named[0]["name"], list(named[0]["shape"])
        self.datatype = self.options.datatype or named[0]["datatype"]
        if self.datatype not in self.datatypes or not 2 <= len(shape) <= 4:
            raise Unreadable(f"asks for {self.datatype} of shape {shape}, and images go as {', '.join(self.datatypes)}")
        self._batched = len(shape) != 3 or shape[0] < 0 or (shape[0] == 1 and shape[2] not in (1, 3))
        rows, *row = shape if self._batched else (1, *shape)
        if rows > 0:
            self._least_rows = self.most_rows = rows
        self._row_shape = row
        self.channels_last = len(row) == 3 and row[2] in (1, 3) and row[0] not in (1, 3)
        image = [row[2], *row[:2]] if self.channels_last else [1, *row] if len(row) == 2 else row
        self.input_shape = (image[0], image[1], image[2]) if len(image) == 3 and min(image) > 0 else None

    def request(self, images: NDArray[Any]) -> Request:
        array = self._shaped(images)
        tensor = {"name": self._name, "shape": list(array.shape), "datatype": self.datatype}
        url = f"{self.url}/infer"
        if not self._binary:
            data = array.ravel().astype(np.float32) if self.datatype == "FP16" else array.ravel()
            return Request(url, as_json({"inputs": [tensor | {"data": data}]}), JSON, len(images))
        content = array.astype(array.dtype.newbyteorder("<")).tobytes()
        inputs = [tensor | {"parameters": {"binary_data_size": len(content)}}]
        head = as_json({"inputs": inputs, "parameters": {"binary_data_output": True}})
        headers = {"content-type": "application/octet-stream", "inference-header-content-length": str(len(head))}
        return Request(url, head + content, headers, len(images))

    def _shaped(self, array: NDArray[Any]) -> NDArray[Any]:
        """A fixed batch is filled up by repeating a row."""
        if (missing := self._least_rows - len(array)) > 0:
            array = np.concatenate([array, array[-1:].repeat(missing, 0)])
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
        outputs, offset, sent = {}, 0, max(rows, self._least_rows)
        try:
            for tensor in reply.content["outputs"]:
                size = (tensor.get("parameters") or {}).get("binary_data_size")
                binary = None if size is None else reply.binary[offset : offset + size]
                offset += size or 0
                if self.options.label not in (None, tensor["name"]):
                    continue
                values, shape = _values(tensor, binary), tensor["shape"]
                if values.size != math.prod(shape):
                    raise Unreadable(f"has {values.size} values for an output of shape {shape}")
                values = values.reshape(shape if self._batched and shape else [1, -1])
                if len(values) != sent:
                    raise Unreadable(f"has {len(values)} predictions for {sent} images")
                outputs[tensor["name"]] = values[:rows]
        except (KeyError, TypeError, ValueError, AttributeError):
            raise Unreadable("holds no well-formed `outputs`") from None
        if not outputs:
            raise Unreadable("has no output" + (f" named '{self.options.label}'" if self.options.label else ""))
        return outputs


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
