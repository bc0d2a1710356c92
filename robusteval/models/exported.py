"""Models from exported files: ONNX and `torch.export`."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robusteval.errors import InputError, import_extra
from robusteval.forms.answers import scores_or_labels
from robusteval.pixels import to_levels

_ONNX_TYPES = {
    "tensor(float)": np.float32,
    "tensor(double)": np.float64,
    "tensor(float16)": np.float16,
    "tensor(uint8)": np.uint8,
}
_FORCE_SAFE_LOAD = "TORCH_FORCE_WEIGHTS_ONLY_LOAD"


def _in_batches(forward: Callable[[Tensor], Any], images: Tensor, least: int, most: int | None) -> Tensor:
    """Feed a graph that accepts only some batch sizes. Padding repeats a row, and its answers are dropped."""
    outputs = []
    for rows in images.split(most or len(images)):
        padded = torch.cat([rows, rows[-1:].expand(least - len(rows), -1, -1, -1)]) if len(rows) < least else rows
        outputs.append(scores_or_labels(forward(padded), len(padded))[: len(rows)])
    return torch.cat(outputs)


def _file_digest(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"The model file {path} does not exist. Check the path.")
    digest = hashlib.sha256()
    # Large ONNX models keep their weights in a second file.
    for part in (path, path.with_name(path.name + ".data")):
        if part.is_file():
            with part.open("rb") as file:
                while block := file.read(2**20):
                    digest.update(block)
    return digest.hexdigest()


class OnnxNetwork(nn.Module):
    """Runs on onnxruntime's CPU provider, with a fixed or free batch size and channels first or last."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.file_digest = _file_digest(path)
        runtime = import_extra("onnxruntime", "onnx")
        runtime.disable_telemetry_events()
        options = runtime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # It would starve torch's threads.
        try:
            self._session = runtime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors share no other base class.
            raise InputError(
                f"{path} is not an ONNX model that onnxruntime can run: {error}. Export it again."
            ) from error
        inputs = self._session.get_inputs()
        if len(inputs) != 1 or len(inputs[0].shape) != 4 or inputs[0].type not in _ONNX_TYPES:
            found = [(entry.name, entry.type, entry.shape) for entry in inputs]
            raise InputError(f"{path} takes {found}; export it with one 4-D float or uint8 image input.")
        self._input, self._dtype = inputs[0].name, _ONNX_TYPES[inputs[0].type]
        self._batch, *shape = (size if isinstance(size, int) and size > 0 else None for size in inputs[0].shape)
        self._channels_last = shape[2] in (1, 3) and shape[0] not in (1, 3)
        shape = [shape[2], *shape[:2]] if self._channels_last else shape
        self.input_shape = None if None in shape else tuple(shape)

    def forward(self, images: Tensor) -> Tensor:
        return _in_batches(self._run, images, self._batch or 1, self._batch).to(images.device)

    def _run(self, images: Tensor) -> Any:
        images = to_levels(images) if self._dtype is np.uint8 else images
        array = (images.permute(0, 2, 3, 1) if self._channels_last else images).cpu().numpy()
        return self._session.run(None, {self._input: np.ascontiguousarray(array, self._dtype)})[0]


class ExportedNetwork(nn.Module):
    """A `torch.export` program, saved in eval mode."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.file_digest = _file_digest(path)
        program = _load_program(path)
        names = program.graph_signature.user_inputs
        shapes = [node.meta["val"].shape for node in program.graph.nodes if node.name in names]
        if len(shapes) != 1 or len(shapes[0]) != 4:
            raise InputError(f"{path} takes inputs of shape {shapes}; export it with one (N, C, H, W) input.")
        batch, *shape = shapes[0]
        self._least = self._most = batch
        if not isinstance(batch, int):
            bounds = program.range_constraints[batch.node.expr]
            self._least, self._most = max(1, int(bounds.lower)), int(bounds.upper) if bounds.upper < 2**31 else None
        self.input_shape = tuple(shape) if all(isinstance(size, int) for size in shape) else None
        self.graph = program.module()

    def train(self, mode: bool = True) -> ExportedNetwork:
        """An exported graph has its mode built in, and raises if asked to switch."""
        return self

    def forward(self, images: Tensor) -> Tensor:
        return _in_batches(self.graph, images, self._least, self._most)


def _load_program(path: Path) -> Any:
    # torch.export.load falls back to full unpickling unless this variable forbids it.
    before = os.environ.get(_FORCE_SAFE_LOAD)
    os.environ[_FORCE_SAFE_LOAD] = "1"
    try:
        return torch.export.load(path)
    except Exception as error:
        raise InputError(f"{path} is not a torch.export archive of plain tensors: {error}. Export it again.") from error
    finally:
        if before is None:
            del os.environ[_FORCE_SAFE_LOAD]
        else:
            os.environ[_FORCE_SAFE_LOAD] = before
