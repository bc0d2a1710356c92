"""What a TFLite file says beside its graph: the normalisation, and files of class names."""

from __future__ import annotations

import struct
import zipfile
from pathlib import Path
from typing import Any

from robusteval.errors import import_extra

MOST_BYTES = 2**22
# The positions of the fields in TFLite's metadata_schema.fbs. LiteRT has no reader for it.
_SUBGRAPHS, _INPUTS, _PROCESS_UNITS = 3, 2, 4
_OPTIONS_KIND, _OPTIONS, _NORMALISATION = 0, 1, 1
_STATISTICS = {"mean": 0, "std": 1}


def stored_statistics(content: bytes) -> dict[str, Any] | None:
    """`mean` and `std`, for pixels from 0 to 255."""
    model = import_extra("ai_edge_litert.schema_py_generated", "tflite").Model.GetRootAs(content)
    entries = [model.Metadata(at) for at in range(model.MetadataLength())]
    buffers = [model.Buffers(entry.Buffer()) for entry in entries if entry.Name() == b"TFLITE_METADATA"]
    if not (buffers and buffers[0].DataLength()):
        return None
    metadata = buffers[0].DataAsNumpy().tobytes()
    root = _Table(metadata, _follow(metadata, 0))
    inputs = [tensor for graph in root.tables(_SUBGRAPHS)[:1] for tensor in graph.tables(_INPUTS)[:1]]
    for unit in (unit for tensor in inputs for unit in tensor.tables(_PROCESS_UNITS)):
        if (kind := unit.place(_OPTIONS_KIND)) and metadata[kind] == _NORMALISATION:
            options = _Table(metadata, _follow(metadata, unit.place(_OPTIONS)))
            return {name: options.floats(field) for name, field in _STATISTICS.items()}
    return None


def packed_files(path: Path) -> dict[str, list[str]]:
    """The lines of each. They stand in a ZIP archive at the file's end."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {
                entry.filename: archive.read(entry).decode(errors="replace").strip().splitlines()
                if entry.file_size <= MOST_BYTES
                else []
                for entry in archive.infolist()
            }
    except zipfile.BadZipFile:
        return {}


class _Table:
    """Of a FlatBuffer."""

    def __init__(self, content: bytes, start: int) -> None:
        self._content, self._start = content, start

    def place(self, field: int) -> int:
        """0 for a field that is absent."""
        fields = self._start - struct.unpack_from("<i", self._content, self._start)[0]
        if 4 + 2 * field >= struct.unpack_from("<H", self._content, fields)[0]:
            return 0
        offset: int = struct.unpack_from("<H", self._content, fields + 4 + 2 * field)[0]
        return offset and self._start + offset

    def tables(self, field: int) -> list[_Table]:
        return [_Table(self._content, _follow(self._content, at)) for at in self._items(field)]

    def floats(self, field: int) -> list[float]:
        return [float(f"{struct.unpack_from('<f', self._content, at)[0]:.7g}") for at in self._items(field)]

    def _items(self, field: int) -> range:
        if not (place := self.place(field)):
            return range(0)
        start = _follow(self._content, place)
        return range(start + 4, start + 4 + 4 * struct.unpack_from("<I", self._content, start)[0], 4)


def _follow(content: bytes, place: int) -> int:
    return place + int(struct.unpack_from("<I", content, place)[0])
