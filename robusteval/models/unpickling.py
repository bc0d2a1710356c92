"""Reading a file of weights without running any code that it holds."""

from __future__ import annotations

import argparse
import collections
import datetime
import pickle
import re
import types
import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import load_file

from robusteval.errors import InputError


class _Dtype:
    """Stands in for NumPy's own, which a file could make describe pointers."""

    def __init__(self, code: str, *_: Any) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = state[1] + self.code

    def values(self, content: Any) -> Any:
        is_plain = re.fullmatch(r"[<>|=]?[biufcSU]\d+", self.code)
        return np.frombuffer(content, self.code) if is_plain and content else np.zeros(0)


class NumpyArray:
    values: Any = np.zeros(0)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, is_fortran, content = state[-4:]
        values = np.array(content, object) if isinstance(content, list) else dtype.values(content)
        self.values = values.reshape(shape, order="F" if is_fortran else "C") if values.size else values


def _scalar(dtype: _Dtype, content: bytes) -> Any:
    return next(iter(dtype.values(content).tolist()), None)


def _path(*parts: str) -> str:
    return str(PurePosixPath(*parts))


_PLAIN = (argparse.Namespace, types.SimpleNamespace, datetime.date, datetime.datetime, datetime.timedelta)
_PLAIN_DATA: dict[str, Any] = {
    **{f"{kind.__module__}.{kind.__name__}": kind for kind in (*_PLAIN, dict, list, int, float, range, slice)},
    "collections.defaultdict": lambda *_: {},
    "numpy.dtype": _Dtype,
    "numpy.ndarray": NumpyArray,
    **{f"numpy.{core}.multiarray.scalar": _scalar for core in ("core", "_core")},
    **{f"numpy.{core}.multiarray._reconstruct": lambda *_: NumpyArray() for core in ("core", "_core")},
    **{f"{home}.{kind}Path": _path for home in ("pathlib", "pathlib._local") for kind in ("Posix", "Windows")},
    **dict.fromkeys(
        ("easydict.EasyDict", *(f"lightning{sign}fabric.utilities.data.AttributeDict" for sign in "._")),
        collections.OrderedDict,
    ),
}
"""What a training script saves beside its weights, by the name in the file, and what is built in its place."""


def read_checkpoint(path: Path) -> Mapping[str, Any]:
    if not path.is_file():
        raise InputError(f"The weights file {path} does not exist. Check the path, or train it with `robusteval fit`.")
    refuse_torchscript(path)
    try:
        content = load_file(path) if path.suffix.lower() == ".safetensors" else _unpickled(path)
    except MemoryError:
        raise
    except Exception as error:  # A damaged file fails in a dozen ways.
        named = re.search(r"GLOBAL ([\w.]+)", str(error))
        cause = f"holds a {named[1]}, which is no tensor or plain value" if named else "is damaged, or is no checkpoint"
        raise InputError(
            f"{path} {cause}; loading such a file could run code. "
            "If you trust it, load it yourself and save `model.state_dict()` alone."
        ) from error
    if not isinstance(content, Mapping):
        raise InputError(f"{path} holds a {type(content).__name__}; it must hold a state dict.")
    return content


def metadata_of(path: Path) -> dict[str, str]:
    if path.suffix.lower() != ".safetensors":
        return {}
    with safe_open(path, "pt") as file:
        return {name: text for name, text in (file.metadata() or {}).items() if name != "format"}


def _unpickled(path: Path) -> Any:
    try:
        return torch.load(path, "cpu", weights_only=True)
    except pickle.UnpicklingError:
        with torch.serialization.safe_globals([(built, name) for name, built in _PLAIN_DATA.items()]):
            return torch.load(path, "cpu", weights_only=True)


def refuse_torchscript(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            is_program = any(name.endswith("/constants.pkl") for name in archive.namelist())
    except (zipfile.BadZipFile, OSError):
        return
    if is_program:
        raise InputError(
            f"{path} is a TorchScript program, and loading one runs its code. If you trust it, give "
            "torch.jit.load(path) as the model in Python, or name a function that returns it as `source`."
        )
