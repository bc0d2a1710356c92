"""Which operators run on Apple's GPUs, by torch's own table of kernels."""

import functools
import re
from importlib import resources

# A kernel that is composed of other operators serves every device.
SERVES_MPS = re.compile(r"^    [\w, ]*\b(MPS|Composite\w+)\b[\w, ]*:", re.MULTILINE)


@functools.cache
def _table():
    text = resources.files("torchgen").joinpath("packaged/ATen/native/native_functions.yaml").read_text()
    return {entry.partition("(")[0]: entry for entry in text.split("\n- func: ")[1:]}


def has_mps_kernel(operator):
    entry = _table()[operator]
    if delegate := re.search(r"^  structured_delegate: (\S+)", entry, re.MULTILINE):
        return bool(SERVES_MPS.search(entry)) or has_mps_kernel(delegate[1])
    return bool(SERVES_MPS.search(entry)) or "\n  dispatch:" not in entry
