"""A scikit-learn classifier as a model, and its labels as class numbers."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robusteval.core.conventions import Conventions
from robusteval.errors import InputError

_BY_FUNCTION = "give a function, and say what fools it: load_model(lambda x: model.predict(x.flatten(1)), fooled=...)."


def as_callable(model: Any) -> Any:
    for module in model.modules() if isinstance(model, nn.Module) else ():
        if not hasattr(module, "training"):  # torch.jit.freeze removes it, and Lightning reads it.
            module.training = False
    return Estimator(model) if not callable(model) and hasattr(model, "predict") and hasattr(model, "fit") else model


class Estimator:
    """Classes that are whole numbers from 0 up keep their numbers. Others are counted in the order of `classes_`."""

    def __init__(self, estimator: Any) -> None:
        self.estimator, self.__qualname__ = estimator, type(estimator).__name__
        classes = getattr(estimator, "classes_", None)
        if classes is None or any(np.ndim(entry) for entry in classes):
            raise InputError(
                f"The {self.__qualname__} has no list of `classes_`. Fit it first; or, if it is no classifier with one "
                f"label for each image, {_BY_FUNCTION}"
            )
        classes = np.asarray(classes).tolist()
        classes = [int(entry) if isinstance(entry, float) and entry.is_integer() else entry for entry in classes]
        are_numbers = all(type(entry) is int and entry >= 0 for entry in classes)
        self._numbers = {entry: entry if are_numbers else place for place, entry in enumerate(classes)}
        is_counted = list(self._numbers.values()) == list(range(len(classes)))
        self.conventions = Conventions(class_names=[str(entry) for entry in classes] if is_counted else None)

    def __call__(self, images: Tensor) -> Tensor:
        rows: Any = images.detach().cpu().flatten(1).double().numpy()
        if (width := getattr(self.estimator, "n_features_in_", rows.shape[1])) != rows.shape[1]:
            raise InputError(
                f"The {self.__qualname__} takes rows of {width} values, and images of shape {tuple(images.shape[1:])} "
                f"have {rows.shape[1]}. Give images of the size that it was fitted on, or set `input_shape`."
            )
        if (columns := getattr(self.estimator, "feature_names_in_", None)) is not None:
            rows = importlib.import_module("pandas").DataFrame(rows, columns=columns)
        answers = np.asarray(self.estimator.predict(rows))
        if answers.size != len(images):
            raise InputError(f"The {self.__qualname__} gives several labels for each image, so {_BY_FUNCTION}")
        return torch.tensor([self._numbers[answer] for answer in answers.ravel().tolist()], device="cpu")
