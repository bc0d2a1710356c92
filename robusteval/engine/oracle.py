"""The one place that calls the model, and that knows its device, type and mode."""

from __future__ import annotations

import contextlib
import itertools
import pickle
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robusteval.core.answers import UNDECLARED, Model, one_score_error, predicted_labels, scores_or_labels
from robusteval.core.facts import ModelFacts, facts_of
from robusteval.core.outputs import judged_output
from robusteval.core.reach import GENERATORS
from robusteval.engine.judge import Judge, Keys, key_of
from robusteval.engine.modes import EvalMode, default_dtype, full_precision
from robusteval.engine.modes import eval_mode as eval_mode
from robusteval.errors import InputError

Place = tuple[torch.device, torch.dtype]


def device_and_dtype(model: Model, images: Tensor) -> Place:
    """Where the model's weights are and their type; those of the images for a model without any."""
    if isinstance(model, nn.Module):
        for tensor in itertools.chain(model.parameters(), model.buffers()):
            if tensor.is_floating_point():
                return tensor.device, tensor.dtype
    return images.device, torch.float64 if images.dtype == torch.float64 else torch.float32


class Oracle:
    """Labels from a model. Under a decision they are 1 for a row that fools it, and 0 for one that does not."""

    def __init__(self, model: Model | ModelFacts, images: Tensor) -> None:
        self.facts = facts_of(model)
        if not callable(model := self.facts.model):
            raise InputError(f"The model is a {type(model).__name__}; give a callable from images to logits or labels.")
        self.model, self.conventions = model, self.facts.conventions
        self.device, self.dtype = device_and_dtype(model, images)
        """Where an attack runs. A function that cannot be fed there gets its rows where it can."""
        self.classes: int | None = None
        """Known once the model has returned scores, or has named its classes."""
        self.draws_random_numbers = False
        """Its first call moved a random generator on, so its answers may vary."""
        self.witnesses: list[float] | None = None
        """While it is a list, it gets each row's lowest score, or its label: a number to know the model again by."""
        decision = self.conventions.fooled
        self.judge = None if decision is None else Judge(decision, self.conventions.class_names)
        self.keys: Keys | None = None
        """Under a decision, those of the originals that are being attacked."""
        self._held, self._is_remote = self.facts.held, self.facts.bears_threads
        # torch.compile would trace the watcher, and compile again for every call.
        self._is_watched = not self._is_remote and not any(map(_is_compiled, [model, *self._held]))
        self._in_inference_mode = torch.is_inference_mode_enabled()
        self._default_dtype = torch.get_default_dtype()
        self._fed_at: Place | None = None
        self._mode: EvalMode | None = None

    @property
    def is_randomised(self) -> bool:
        """What is known; else, after a first call, whether it drew random numbers."""
        return self.draws_random_numbers if self.facts.randomised is None else self.facts.randomised

    @contextlib.contextmanager
    def ready(self) -> Iterator[None]:
        outer, self._mode = self._mode, EvalMode()
        try:
            self._mode.add(part for part in self._held if isinstance(part, nn.Module))
            # Lightning's "64-true" changes the default type, and attacks work in float32.
            with full_precision(self.device), default_dtype(torch.float32), torch.no_grad():
                yield
        finally:
            self._mode.restore()
            self._mode = outer

    def scores(self, rows: Tensor, model: Model | None = None) -> Tensor:
        """(N, K) scores or (N,) labels, on the rows' device."""
        if self.judge:
            raise InputError(f"This needs class scores, and the model is judged by fooled='{self.judge.decision}'.")
        values = self._answers(rows, model)
        if values.dtype == torch.float64 and values.device != rows.device:  # Apple's GPUs cannot hold it.
            values = values.float()
        return values.to(rows.device)

    def _output(self, rows: Tensor, model: Model | None) -> Any:
        model = self.model if model is None else model
        return self._first_call(model, rows) if self._fed_at is None else self._call(model, rows, self._fed_at)

    def _answers(self, rows: Tensor, model: Model | None) -> Tensor:
        output = self._output(rows, model)
        values = scores_or_labels(output, len(rows), UNDECLARED if self.facts.reads_answers else self.conventions)
        self.classes = values.shape[1] if values.ndim == 2 else len(self.conventions.class_names or ()) or None
        return values

    def _call(self, model: Model, rows: Tensor, place: Place) -> Any:
        with contextlib.ExitStack() as state:
            if self._mode is not None and model is self.model and self._is_watched:
                state.enter_context(self._mode.watching())
            if place[1] == self._default_dtype != torch.float32 and any(map(_has_weights, self._held)):
                state.enter_context(default_dtype(self._default_dtype))
            try:
                # A copy, because some models normalise their input in place.
                return model(rows.to(*place, copy=True))
            except StopIteration as error:  # Lightning would read it as the end of the data.
                raise RuntimeError("The model raised StopIteration.") from error

    def _first_call(self, model: Model, rows: Tensor) -> Any:
        """A function hides its device and type. If it fails in every place, its first failure is raised."""
        failures: list[Exception] = []
        before = self._random_state()
        for place in self._places(rows):
            try:
                output = self._call(model, rows, place)
            except (RuntimeError, TypeError) as error:
                if is_out_of_memory(error):
                    raise
                failures.append(error)
            else:
                self._fed_at, self.draws_random_numbers = place, self._random_state() != before
                return output
        raise failures[0]

    def _places(self, rows: Tensor) -> Iterator[Place]:
        if self._is_remote:  # Several threads ask it, and Apple's GPUs can be used from only one.
            yield torch.device("cpu"), self.dtype
            return
        yield self.device, self.dtype
        reached = [part for part in (self._mode.modules if self._mode else self._held) if _has_weights(part)]
        others = [device_and_dtype(module, rows) for module in reached]
        if not (isinstance(self.model, nn.Module) and next(self.model.parameters(), None) is not None):
            others += [(self.device, torch.float32), (torch.device("cpu"), torch.float32)]
        yield from (place for place in dict.fromkeys(others) if place != (self.device, self.dtype))

    def _random_state(self) -> list[bytes]:
        if self._is_remote:
            return []
        states: list[Any] = [torch.get_rng_state(), np.random.get_state(), random.getstate()]
        if hasattr(backend := getattr(torch, self.device.type, None), "get_rng_state"):
            states.append(backend.get_rng_state(self.device))  # type: ignore[union-attr]
        for part in self._held:
            if isinstance(part, GENERATORS) and not isinstance(part, random.SystemRandom):
                states.append(part.get_state() if isinstance(part, torch._C.Generator) else part)
        return [state.numpy().tobytes() if isinstance(state, Tensor) else pickle.dumps(state) for state in states]

    def labels(self, rows: Tensor, model: Model | None = None, of: Keys | None = None) -> Tensor:
        """Float labels on the rows' device, NaN where the model's output was. `model` is a faster copy.

        A decision compares each row with the original that `of` names. Without that, the rows are originals.
        """
        # In the caller's mode, not the scheduler's: whatever the model caches must stay fit for training.
        with torch.inference_mode(self._in_inference_mode), torch.no_grad():
            if self.judge and of is None:
                return torch.cat([self._judged(self.judge, row, None, None) for row in rows.split(1)])
            if self.judge:
                return self._judged(self.judge, rows, model, of)
            values = self._answers(rows, model)
            if self.witnesses is not None:
                self.witnesses += (values.amin(1) if values.ndim == 2 else values).tolist()
            return predicted_labels(values, self.conventions).to(rows.device)

    def _judged(self, judge: Judge, rows: Tensor, model: Model | None, of: Keys | None) -> Tensor:
        output = self._output(rows, model)
        if not self.facts.reads_answers:
            output = judged_output(output, len(rows), self.conventions)
        if of is None:
            of = np.array([key_of(rows[0])])
            judge.remember(int(of[0]), output)
            if self.witnesses is not None:
                self.witnesses.append(judge.witness(int(of[0])))
        labels = judge.labels(output, of, rows.device)
        if model is None and len(rows) == 1:  # An original or a confirmation, which a report may show.
            judge.describe(output, int(of[0]), key_of(rows[0]))
        return labels

    def keys_of(self, originals: Tensor) -> Keys:
        """For `labels`. The model is asked about each original that it has not yet been shown."""
        keys = [key_of(original) for original in originals]
        for key, original in zip(keys, originals, strict=True):
            if self.judge and key not in self.judge.originals:
                self.labels(original[None])
        return np.array(keys, np.int64)

    def described(self, image: Tensor, original: Tensor) -> str:
        """The model's answer in a few words. It is asked only if a journal answered in its place."""
        assert self.judge is not None
        of = self.keys_of(original[None])
        if (keys := (int(of[0]), key_of(image))) not in self.judge.described:
            self.labels(image[None], of=of)
        return self.judge.described[keys]

    def predict(self, images: Tensor, names: list[str], batch_size: int, of: Tensor | None = None) -> list[int]:
        """Checked labels of whole images. A shape that the model refuses is explained here, before any attack.

        `of` is the original of changed images, or one for each. Only a decision needs it.
        """
        labels: list[float] = []
        keys = None
        if self.judge and of is not None:
            keys = np.resize(self.keys_of(of.reshape(-1, *of.shape[-3:])), len(images))
        while len(labels) < len(images):
            rows = images[next_rows := slice(len(labels), len(labels) + batch_size)]
            try:
                labels += self.labels(rows, of=None if keys is None else keys[next_rows]).tolist()
            except (RuntimeError, MemoryError) as error:
                if is_out_of_memory(error) and len(rows) > 1:
                    batch_size = len(rows) // 2
                elif any(word in str(error) for word in ("shape", "size", "channels")):
                    raise InputError(
                        f"The model failed on images of shape {tuple(rows.shape)}: {error}\nGive images of the "
                        "model's own size and channels. If it takes channels last, set load_model's `layout`; if it "
                        "limits its batch, set query_batch_size."
                    ) from error
                else:
                    raise
        return [checked_label(label, name) for label, name in zip(labels, names, strict=True)]


def _has_weights(part: object) -> bool:
    return isinstance(part, nn.Module) and next(part.parameters(recurse=False), None) is not None


def _is_compiled(part: object) -> bool:
    own = getattr(part, "__dict__", {})
    return "_torchdynamo_orig_callable" in own or "dynamo_ctx" in own or own.get("_compiled_call_impl") is not None


def checked_label(label: float, name: str) -> int:
    if label != label:
        raise nan_error(name)
    if label % 1 != 0:
        raise one_score_error()
    return int(label)


def nan_error(name: str) -> InputError:
    return InputError(
        f"The model's output holds NaN for image {name}, or for a changed copy of it. Check the model's weights, "
        "and that it copes with every input in [0, 1], blank images included."
    )


def is_out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return (
        isinstance(error, (MemoryError, torch.OutOfMemoryError)) or "out of memory" in text or "can't allocate" in text
    )
