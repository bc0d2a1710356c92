"""Models from exported files: ONNX and `torch.export`."""

from __future__ import annotations

import hashlib
import mmap
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from robusteval.core.conventions import Conventions
from robusteval.core.outputs import OrderedOutputs
from robusteval.core.reach import check_exported_for_testing
from robusteval.errors import InputError, import_extra
from robusteval.models.contents import Contents, parsed
from robusteval.notes import inform, warn

_ONNX_TYPES = {
    "tensor(float)": np.float32,
    "tensor(double)": np.float64,
    "tensor(float16)": np.float16,
    "tensor(uint8)": np.uint8,
}
_CPU_PROVIDER = "CPUExecutionProvider"
# Protocol buffers' bytes for the entry that names a tensor's file: the key "location", then the name's length.
_EXTERNAL_FILE = re.compile(rb"\x0a\x08location\x12([\x00-\x7f]|[\x80-\xff][\x00-\x7f])")
_NO_MEMORY = re.compile(
    "failed to allocate|out of memory|bad.alloc|alloc_failed|smaller than requested bytes", re.IGNORECASE
)
_FORCE_SAFE_LOAD = "TORCH_FORCE_WEIGHTS_ONLY_LOAD"


def in_batches(forward: Callable[[Tensor], Any], images: Tensor, least: int, most: int | None) -> Any:
    """Feed a graph that accepts only some batch sizes. Padding repeats a row, and its answers are dropped."""
    if least <= len(images) <= (most or len(images)):
        return forward(images)
    size = most if most and len(images) > most else least
    outputs, counts = [], []
    for rows in images.split(size):
        counts.append(max(least, len(rows)))
        outputs.append(forward(torch.cat([rows, rows[-1:].expand(counts[-1] - len(rows), -1, -1, -1)])))

    def joined(*parts: Any) -> Any:
        if not isinstance(parts[0], (Tensor, np.ndarray)):
            return None
        # A graph for one image may have squeezed its batch axis away.
        whole = [part if part.shape[:1] == (count,) else part[None] for part, count in zip(parts, counts, strict=True)]
        return (torch.cat(whole) if isinstance(parts[0], Tensor) else np.concatenate(whole))[: len(images)]

    return tree_map(joined, *outputs)


def _digest(files: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    return digest.hexdigest()


def _model_files(path: Path) -> list[Path]:
    if not path.is_file():
        raise InputError(f"The model file {path} does not exist. Check the path.")
    return [part for part in (path, path.with_name(path.name + ".data")) if part.is_file()]


def _external_files(path: Path) -> list[Path]:
    """The weight files that an ONNX graph names, in subgraphs and attributes too."""
    names = set()
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        for end, length in [(match.end(), match[1]) for match in _EXTERNAL_FILE.finditer(content)]:
            size = sum((byte & 0x7F) << (7 * place) for place, byte in enumerate(length))
            names.add(content[end : end + size].decode(errors="replace"))
    return [path.parent / name for name in sorted(names) if os.path.isfile(path.parent / name)]


def providers_for(device: torch.device, available: Sequence[str]) -> list[Any]:
    """ONNX Runtime's providers for images on `device`, without TF32."""
    if device.type == "cuda" and "CUDAExecutionProvider" in available:
        # By default it times every convolution kernel for each new batch size, and an attack has many.
        options = {"device_id": device.index or 0, "use_tf32": 0, "cudnn_conv_algo_search": "HEURISTIC"}
        return [("CUDAExecutionProvider", options), _CPU_PROVIDER]
    return [_CPU_PROVIDER]


class FileNetwork(nn.Module):
    """A graph together with its weights."""

    conventions: Conventions
    _shape: list[int | None]

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self.file_digest = path.resolve(), _digest(_model_files(path))

    def name_the_rest(self, conventions: Conventions) -> None:
        """Tell the user of what the file holds beside its graph."""

    def _check_size(self, images: Tensor) -> None:
        if any(size not in (None, given) for size, given in zip(self._shape, images.shape[1:], strict=True)):
            raise InputError(
                f"{self._path.name} takes images of shape {tuple(self._shape)}, not {tuple(images.shape[1:])}. "
                "Give images of its size, and check `input_shape` and `layout`."
            )


class OnnxNetwork(FileNetwork):
    """Takes images as the graph does, in any batch size, and returns all of its outputs."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._sessions: dict[torch.device, Any] = {}
        session = self._session(torch.device("cpu"))
        external = [file for file in _external_files(path) if file not in _model_files(path)]
        self.data_digest = _digest(external) if external else ""
        inputs, self._outputs = session.get_inputs(), [entry.name for entry in session.get_outputs()]
        if len(inputs) != 1 or len(inputs[0].shape) != 4 or inputs[0].type not in _ONNX_TYPES:
            found = [(entry.name, entry.type, entry.shape) for entry in inputs]
            raise InputError(f"{path} takes {found}; export it with one 4-D float or uint8 image input.")
        self._input, self._dtype = inputs[0].name, _ONNX_TYPES[inputs[0].type]
        self._batch, *self._shape = (size if isinstance(size, int) and size > 0 else None for size in inputs[0].shape)
        self.conventions = declared(self._shape, takes_bytes=self._dtype is np.uint8)

    def _session(self, device: torch.device) -> Any:
        if device in self._sessions:
            return self._sessions[device]
        runtime = import_extra("onnxruntime", "onnx")
        providers = providers_for(device, runtime.get_available_providers())
        runtime.disable_telemetry_events()
        options = runtime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # It would starve torch's threads.
        try:
            session = runtime.InferenceSession(str(self._path), options, providers=providers)
        except Exception as error:  # onnxruntime's errors share no other base class.
            raise InputError(
                f"{self._path} is not an ONNX model that onnxruntime can run: {error}. Export it again."
            ) from error
        if device.type == "cuda" and session.get_providers() == [_CPU_PROVIDER]:
            message = "The ONNX model runs on the CPU. For the GPU, install onnxruntime-gpu in place of onnxruntime."
            warn("onnx-on-cpu", message)
        self._sessions = {device: session}  # One at a time, as each holds all the weights.
        return session

    def name_the_rest(self, conventions: Conventions) -> None:
        metadata = self._session(torch.device("cpu")).get_modelmeta().custom_metadata_map
        Contents(self._path.name, parsed(metadata)).name_the_rest(conventions)
        if self._dtype is np.float16:
            inform("half-precision", f"{self._path.name} runs in float16.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sessions": {}}

    def forward(self, images: Tensor) -> Any:
        self._check_size(images)
        outputs = in_batches(self._run, images, self._batch or 1, self._batch)
        tensors = [
            torch.from_numpy(part) if isinstance(part, np.ndarray) and part.dtype.kind in "biuf" else part
            for part in outputs
        ]
        return OrderedOutputs(zip(self._outputs, tensors, strict=True))

    def _run(self, images: Tensor) -> Any:
        values = images.round().clamp(0, 255) if self._dtype is np.uint8 else images
        array = np.ascontiguousarray(values.cpu().numpy(), self._dtype)
        try:
            return self._session(images.device).run(None, {self._input: array})
        except Exception as error:  # None of them is a RuntimeError, on which the engine would halve the batch.
            if _NO_MEMORY.search(str(error)):
                raise torch.OutOfMemoryError(f"ONNX Runtime is out of memory: {error}") from error
            raise


def declared(shape: Sequence[int | None], *, takes_bytes: bool) -> Conventions:
    """What an input's shape and type give away."""
    last = shape[2] in (1, 3) and shape[0] not in (1, 3)
    sizes: Any = (shape[2], *shape[:2]) if last else shape
    return Conventions(
        input_shape=None if None in sizes else sizes,
        layout="channels-last" if last else "channels-first",
        input_range=(0, 255 if takes_bytes else 1),
    )


class ExportedNetwork(FileNetwork):
    """A `torch.export` program. It moves from device to device, and keeps its own type."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        program = _load_program(path)
        check_exported_for_testing(program.graph_module, str(path))
        names = program.graph_signature.user_inputs
        inputs = [node.meta["val"] for node in program.graph.nodes if node.name in names]
        if len(inputs) != 1 or inputs[0].ndim != 4:
            shapes = [getattr(value, "shape", value) for value in inputs]
            raise InputError(f"{path} takes inputs of shape {shapes}; export it with one (N, C, H, W) input.")
        batch, *shape = inputs[0].shape
        self._least = self._most = batch
        if not isinstance(batch, int):
            bounds = program.range_constraints[batch.node.expr]
            self._least, self._most = max(1, int(bounds.lower)), int(bounds.upper) if bounds.upper < 2**31 else None
        self._device, self._dtype = inputs[0].device, inputs[0].dtype
        sizes = [size if isinstance(size, int) else None for size in shape]
        self.conventions = declared(sizes, takes_bytes=self._dtype == torch.uint8)
        self.graph = program.module()

    def name_the_rest(self, conventions: Conventions) -> None:
        with zipfile.ZipFile(self._path) as archive:
            extra = [name.partition("/extra/")[2] for name in archive.namelist() if "/extra/" in name]
        Contents(self._path.name, dict.fromkeys(extra)).name_the_rest(conventions)
        if self._dtype in (torch.float16, torch.bfloat16):
            inform("half-precision", f"{self._path.name} runs in {self._dtype}.")

    def train(self, mode: bool = True) -> ExportedNetwork:
        """An exported graph has its mode built in, and raises if asked to switch."""
        return self

    def _apply(self, change: Callable[[Tensor], Tensor], recurse: bool = True) -> ExportedNetwork:
        """What `to`, `cuda` and `double` call. A graph names its device and type in its nodes and constants too."""
        device = change(torch.empty(0, device=self._device)).device
        if device == self._device:
            return self
        self._device = device

        def moved(value: Any) -> Any:
            return device if isinstance(value, torch.device) else value

        for part in self.graph.to(device).modules():
            vars(part).update({name: value.to(device) for name, value in vars(part).items() if torch.is_tensor(value)})
            if isinstance(part, torch.fx.GraphModule):
                for node in part.graph.nodes:
                    node.args = tuple(map(moved, node.args))
                    node.kwargs = {key: moved(value) for key, value in node.kwargs.items()}
                part.recompile()
        return self

    def forward(self, images: Tensor) -> Any:
        images = images.round().clamp(0, 255) if self._dtype == torch.uint8 else images
        return in_batches(self.graph, images.to(self._device, self._dtype), self._least, self._most)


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
