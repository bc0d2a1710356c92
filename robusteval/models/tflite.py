"""A TFLite file under Google's LiteRT, with the scales of its 8-bit inputs and outputs."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robusteval.core.conventions import Conventions
from robusteval.core.outputs import OrderedOutputs
from robusteval.errors import InputError, import_extra
from robusteval.models.classifier import Classifier
from robusteval.models.contents import Contents
from robusteval.models.exported import FileNetwork, declared, in_batches
from robusteval.models.tflite_metadata import packed_files, stored_statistics
from robusteval.notes import inform, warn

_PIXEL_RANGES = ((0, 1), (-1, 1), (0, 255), (-128, 127))
SLACK = 0.02
"""As a share of an input's range. The converter measures that range on sample images."""


class TfliteNetwork(FileNetwork):
    """Takes and returns real numbers, whatever the file's own types. It runs in the file's batch size, as deployed."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._interpreter: Any = None
        interpreter = self._started()
        inputs, self._outputs = interpreter.get_input_details(), interpreter.get_output_details()
        if len(inputs) != 1 or len(inputs[0]["shape"]) not in (3, 4) or np.dtype(inputs[0]["dtype"]).kind not in "fiu":
            found = [(entry["name"], entry["shape"].tolist()) for entry in inputs]
            raise InputError(f"{path} takes {found}; convert it with one input, a batch of images.")
        self._input, self._batch = inputs[0], int(inputs[0]["shape"][0])
        # A Keras model for grey images often has no axis of channels.
        self._shape = [size if size > 0 else None for size in [*self._input["shape_signature"][1:].tolist(), 1][:3]]
        self._dtype = np.dtype(self._input["dtype"])
        self.rounds_input = self._dtype.itemsize == 1
        self._names = [entry["name"] for entry in self._outputs]
        signatures = list(interpreter.get_signature_list())
        if signatures and (named := _named_outputs(interpreter, signatures[0])):
            self._names = [named.get(entry["index"], entry["name"]) for entry in self._outputs]
        self._held: dict[str, Any] = dict.fromkeys(f"signature {name}" for name in signatures[1:])
        self.conventions = self._with_classes(self._fed(declared(self._shape, takes_bytes=False)))

    def _started(self) -> Any:
        if self._interpreter is None:
            runtime = import_extra("ai_edge_litert.interpreter", "tflite")
            try:
                interpreter = runtime.Interpreter(
                    model_content=self._path.read_bytes(), num_threads=torch.get_num_threads()
                )
                interpreter.allocate_tensors()
            except (ValueError, RuntimeError) as error:
                raise InputError(
                    f"{self._path} is no TFLite model that LiteRT can run: {error} Convert it with built-in operators."
                ) from error
            self._interpreter, self._allocated = interpreter, tuple(interpreter.get_input_details()[0]["shape"])
        return self._interpreter

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_interpreter": None}

    def _ends(self) -> tuple[float, float] | None:
        """The real numbers that an input of integers can stand for."""
        if self._dtype.kind == "f":
            return None
        (scale, zero), levels = self._input["quantization"], np.iinfo(self._dtype)
        low, high = (float(f"{(end - zero) * (scale or 1):.7g}") for end in (levels.min, levels.max))
        return low, high

    def _fed(self, conventions: Conventions) -> Conventions:
        ends, statistics = self._ends(), stored_statistics(self._path.read_bytes())
        usual = [known for known in _PIXEL_RANGES if ends and np.allclose(ends, known, 0, SLACK * np.ptp(known))]
        if usual and self.rounds_input:  # One step of the input is one level of a pixel.
            self._held |= {"metadata": str(statistics)} if statistics else {}
            return dataclasses.replace(conventions, input_range=(0, 1) if usual[0] == (0, 1) or not ends else ends)
        if statistics:
            conventions = dataclasses.replace(conventions, input_range=(0, 255), **statistics)
            inform("normaliser-applied", f"As {self._path.name} says, images are fed {conventions.input_text()}.")
            return conventions
        return dataclasses.replace(conventions, input_range=(0, 255) if ends and ends[1] > 64 else (0, 1))

    def _with_classes(self, conventions: Conventions) -> Conventions:
        widths = {int(entry["shape"][-1]) for entry in self._outputs if len(entry["shape"])} - {1}
        files = packed_files(self._path)
        if name := next((name for name, lines in files.items() if len(lines) in widths), None):
            conventions = dataclasses.replace(conventions, class_names=files.pop(name))
        self._held |= files
        return conventions

    def name_the_rest(self, conventions: Conventions) -> None:
        Contents(self._path.name, self._held).name_the_rest(conventions)
        if not (self.rounds_input and (ends := self._ends())):
            return
        black_and_white = torch.tensor([0.0, 1.0]).view(2, 1, 1, 1).expand(2, len(conventions.mean or [0]), 1, 1)
        fed = Classifier(torch.nn.Identity(), conventions).network_input(black_and_white)
        low, high, width = float(fed.min()), float(fed.max()), ends[1] - ends[0]
        text = f"The {self._dtype} input of {self._path.name} stands for {ends[0]:.4g} to {ends[1]:.4g}"
        if max(abs(low - ends[0]), abs(high - ends[1])) > 5 * SLACK * width:
            warn(
                "range-differs",
                f"{text}, but images are fed as {low:.4g} to {high:.4g}. "
                "Give the `input_range`, or the `mean` and `std`, that the model was trained with.",
            )
        else:
            inform("input-quantised", f"{text}, and images are fed as {low:.4g} to {high:.4g}.")

    def forward(self, images: Tensor) -> Any:
        self._check_size(images)
        outputs = in_batches(self._run, images.detach().cpu().float(), self._batch, self._batch)
        return OrderedOutputs(zip(self._names, map(torch.from_numpy, outputs), strict=True))

    def _run(self, images: Tensor) -> list[Any]:
        interpreter, (scale, zero) = self._started(), self._input["quantization"]
        values = images.numpy().reshape(images.shape[: len(self._input["shape"])])
        if self._dtype.kind != "f":
            values = np.rint(values / (scale or 1) + zero).clip(np.iinfo(self._dtype).min, np.iinfo(self._dtype).max)
        if values.shape != self._allocated:
            interpreter.resize_tensor_input(self._input["index"], values.shape)
            interpreter.allocate_tensors()
            self._allocated = values.shape
        interpreter.set_tensor(self._input["index"], np.ascontiguousarray(values, self._dtype))
        interpreter.invoke()
        return [_real(interpreter.get_tensor(entry["index"]), *entry["quantization"]) for entry in self._outputs]


def _real(values: Any, scale: float, zero: int) -> Any:
    return (values.astype(np.float32) - zero) * scale if scale else values


def _named_outputs(interpreter: Any, signature: str) -> dict[int, str]:
    """A tensor's own name is the converter's, such as StatefulPartitionedCall:0."""
    details = interpreter.get_signature_runner(signature).get_output_details()
    return {entry["index"]: name for name, entry in details.items()}
