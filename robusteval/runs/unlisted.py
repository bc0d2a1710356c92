"""Recognising our files in a folder that does not list them, as those of formats 1 and 2 do not."""

from __future__ import annotations

import zipfile
from pathlib import Path

import torch

from robusteval.errors import InputError
from robusteval.models.weights import read_checkpoint

_PAGE_MARK = " · robusteval</title>".encode()
_MARKERS = {"run": "run.json", "comparison": "comparison.json"}
_ALWAYS_WRITTEN = {
    "run": ("config.yaml", "records.csv", "curves.npz", "summary.json"),
    "comparison": ("table.md", "table.csv", "table.tex", "comparison.json"),
}


def was_written_by(kind: str, folder: Path, name: str) -> bool:
    if name == "check.html":
        return _is_our_page(folder / name)
    if kind == "fit":
        return _is_from_fit(folder, name)
    if kind not in _MARKERS or not _begins_with(folder / _MARKERS[kind], b'"format_version"', b'"cells"'):
        return False
    if name == "report.html":
        return _is_our_page(folder / name)
    if name == "summary.md":
        return _begins_with(folder / name, b"### robusteval: ")
    if name == "survival.json":
        return _begins_with(folder / name, b'"example"') or (folder / name).read_bytes().strip() == b"{}"
    if name.startswith("figures/"):
        return _is_our_page(folder / "report.html") and _begins_with(folder / name, b"matplotlib")
    return name in _ALWAYS_WRITTEN[kind]


def _begins_with(path: Path, *marks: bytes) -> bool:
    """Whether one of the marks stands near the file's start."""
    try:
        with path.open("rb") as file:
            start = file.read(4096).lower()
    except OSError:
        return False
    return any(mark in start for mark in marks)


def _is_our_page(path: Path) -> bool:
    return _begins_with(path, _PAGE_MARK)


def _is_from_fit(folder: Path, name: str) -> bool:
    try:
        with zipfile.ZipFile(folder / "last.ckpt") as archive:
            pickles = [archive.read(entry) for entry in archive.namelist() if entry.endswith("data.pkl")]
    except (OSError, zipfile.BadZipFile):
        return False
    if not any(b"_LastCheckpoint" in content for content in pickles):
        return False
    if name == "weights.pt" or name.startswith("model/"):
        return _holds_the_last_weights(folder)
    return name in ("config.yaml", "last.ckpt", "fit.json")


def _holds_the_last_weights(folder: Path) -> bool:
    """Then the checkpoint has all that the file has."""
    try:
        exported = read_checkpoint(folder / "weights.pt")
        last = torch.load(folder / "last.ckpt", "cpu", weights_only=True)["state_dict"]
        return all(torch.equal(tensor, last[f"model.network.{key}"]) for key, tensor in exported.items())
    except (InputError, KeyError, TypeError, AttributeError):
        return False
