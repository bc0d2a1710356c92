"""Small arrays go to the device without waiting for it."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

MOST_UNDER_WAY = 64

_HOST = torch.device("cpu")
_under_way: dict[torch.device, list[Tensor]] = {}


def sent(array: NDArray[Any], device: torch.device) -> Tensor:
    """`array` on the device, with float32 in place of float64, which Apple's GPUs cannot hold."""
    host = torch.from_numpy(array.astype(np.float32 if array.dtype == np.float64 else array.dtype, order="C"))
    if device == _HOST:
        return host
    # Apple's GPUs read the host's memory later, so it is kept until a copy that waits has shown that they are done.
    sources = _under_way.setdefault(device, [])
    if len(sources) >= MOST_UNDER_WAY:
        _under_way[device] = []
        return host.to(device)
    sources.append(host)
    return host.to(device, non_blocking=True)
