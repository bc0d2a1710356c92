"""A run's confirmed examples as a folder of pictures to train on."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from robusteval.core.checks import check_choice
from robusteval.errors import InputError
from robusteval.notes import warn
from robusteval.runs.folder import Run, load_run
from robusteval.runs.outputs import Output
from robusteval.verdict.records import Record

KINDS = ("returned", "closest", "reference")
_SAFE_NAME = re.compile(
    r"(?!(con|prn|aux|nul|com\d|lpt\d|train|val|valid|validation|test)$)\w([\w ,'()-]{0,98}[\w)])?", re.I
)


def export_run(run: Run | str | os.PathLike[str], out: str | os.PathLike[str], kind: str = "returned") -> list[Path]:
    """Write each confirmed example as a PNG into the folder of its true class, and return the files.

    Args:
        run: A run folder.
        out: The folder to write. An earlier export's files in it are replaced.
        kind: The attack's "returned" examples, its "closest" ones, or those of the white-box "reference".
    """
    run = run if isinstance(run, Run) else load_run(run)
    check_choice(kind, "kind", KINDS)
    if run.settings.decision:
        raise InputError(f"{run.path} attacked a decision and not a class, so it has no class folders. See examples/.")
    sources = {record: path for record in run.records if (path := _source(run, record, kind))}
    pictures = {record: path for record, path in sources.items() if path.suffix == ".png"}
    if not sources:
        raise InputError(f"{run.path} holds no {kind} example, so there is nothing to export.")
    floats = f"{len(sources) - len(pictures)} examples of {run.path} are no 8-bit grey or colour images, and as PNG "
    floats += "they might no longer fool the model. Test with `--model.quantize queries` to get 8-bit ones."
    if not pictures:
        raise InputError(floats)
    folders = _class_folders(run.manifest.class_names, sorted({record.label for record in pictures}))
    names = {f"{folders[record.label]}/{record.index:06d}.png": path for record, path in pictures.items()}
    output = Output(Path(out).expanduser(), "export", [run.path])
    if output.folder.resolve().is_relative_to(run.path.resolve()):
        raise InputError(f"{out} lies inside the run folder, which stays as it is. Choose a folder outside it.")
    output.check(*names)
    for stale in set(output.written()) - set(names):
        output.remove(stale)
        if not any((emptied := (output.folder / stale).parent).iterdir()):
            emptied.rmdir()  # ImageFolder refuses an empty class.
    files = [output.write(name, path.read_bytes()) for name, path in names.items()]
    if len(pictures) < len(sources):
        warn("floats-not-exported", floats)
    if not run.complete:
        warn("unfinished", f"{run.path} is unfinished, so only its first {len(run.records)} images are exported.")
    if sorted(folders, key=folders.__getitem__) != list(range(len(folders))):
        warn(
            "folder-order",
            "ImageFolder would number these folders otherwise than the model numbers its classes, so map its "
            "`classes` to the model's before you train. `robusteval fit` and `load_images` do that themselves.",
        )
    return files


def _source(run: Run, record: Record, kind: str) -> Path | None:
    if kind in run.other_examples(record):
        return run.example_path(record.index, kind)
    return run.example_path(record.index) if record.found and kind != "reference" else None


def _class_folders(names: Sequence[str] | None, labels: list[int]) -> dict[int, str]:
    """By name if every name is a plain folder name on any system, and names one class alone; else by number."""
    names, width = names or (), len(str(max(labels)))
    alike = [name.casefold() for name in names]
    if all(label < len(names) and _is_plain(names[label]) and alike.count(alike[label]) == 1 for label in labels):
        return {label: names[label] for label in labels}
    return {label: f"{label:0{width}d}" for label in labels}


def _is_plain(name: str) -> bool:
    return bool(_SAFE_NAME.fullmatch(name)) and len(name.encode()) < 200
