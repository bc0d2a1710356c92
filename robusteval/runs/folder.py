"""The run folder's layout and format. docs/run-folder.md describes it."""

from __future__ import annotations

import dataclasses
import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from robusteval.engine.ledger import curve_queries
from robusteval.errors import InputError
from robusteval.runs import deployment
from robusteval.runs.files import csv_text, json_text, read_json, write_json
from robusteval.runs.findings import read_findings
from robusteval.runs.images import image_path, load_image, save_image
from robusteval.runs.outputs import Output
from robusteval.settings import RunSettings
from robusteval.verdict.classes import class_name as class_name
from robusteval.verdict.evidence import Evidence
from robusteval.verdict.judge import Verdict, judge
from robusteval.verdict.records import Record, curves, summarise

FORMAT_VERSION = 3
COLUMNS = tuple(field.name for field in dataclasses.fields(Record) if field.name != "curve")
_DISTANCES = ("l2", "linf", "l0", "reference_distance", "unaided_distance", "closest_distance", "reference_rounded")


@dataclass(frozen=True)
class Manifest:
    """`run.json`: what was attacked, and how. It is written before the first query."""

    settings: RunSettings
    model_fingerprint: str
    model_name: str
    model_spec: dict[str, Any] | None
    class_names: list[str] | None
    self_labelled: bool
    selection: str
    pool_digest: str | None
    versions: dict[str, str]
    command: str | None
    images: dict[int, str] | None
    """The digest of every image to attack, by index; None for a stream."""
    met: list[int] | None = None
    """Where `images` is None, the indices that the last finished test met. Other stored records do not count."""
    conventions: dict[str, Any] | None = None
    """How the model was fed and read."""


@dataclass(frozen=True)
class Run:
    """A run folder, finished or not, as read from disk."""

    path: Path
    manifest: Manifest
    records: list[Record]
    complete: bool

    @property
    def settings(self) -> RunSettings:
        return self.manifest.settings

    @cached_property
    def summary(self) -> dict[str, float]:
        return summarise(self.records, self.settings)

    @cached_property
    def evidence(self) -> Evidence:
        manifest = self.manifest
        return Evidence(
            self.records,
            self.settings,
            self.image_shape,
            manifest.class_names,
            self_labelled=manifest.self_labelled,
            notes=(*read_findings(self.path).notes, *deployment.notes(self)),
            complete=self.complete,
            planned=len(manifest.images or ()),
            by_command=manifest.command is not None,
        )

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.evidence)

    def has_images(self, record: Record) -> bool:
        return has_images(self.path, record)

    @property
    def curve_queries(self) -> list[int]:
        return curve_queries(self.settings.queries) if self.settings.queries else []

    def original(self, index: int) -> Tensor:
        return load_image(_stem(self.path, "originals", index))

    def example(self, index: int, kind: str = "examples") -> Tensor:
        """The attack's own; or, of the kinds that `other_examples` names, the "closest" or the "reference" one."""
        return load_image(_stem(self.path, kind, index))

    def example_path(self, index: int, kind: str = "examples") -> Path:
        self.example(index, kind)  # For its clear refusal of a missing or damaged file.
        return image_path(_stem(self.path, kind, index)) or Path()

    def other_examples(self, record: Record) -> dict[str, float]:
        """The distances of the other examples that are stored for this image, by kind."""
        kinds = record.other_examples(self.settings.norm)
        return {kind: value for kind, value in kinds.items() if image_path(_stem(self.path, kind, record.index))}

    def mask(self, index: int) -> Tensor | None:
        """True where the image was allowed to change. None in a run without masks."""
        return load_image(_stem(self.path, "masks", index)) > 0.5 if self.settings.region else None

    @cached_property
    def image_shape(self) -> tuple[int, ...] | None:
        """That of the first original on disk."""
        first = next((record for record in self.records if has_images(self.path, record)), None)
        return None if first is None else tuple(self.original(first.index).shape)

    def class_name(self, label: int) -> str:
        return class_name(self.manifest.class_names, label)


def _stem(folder: Path, kind: str, index: int) -> Path:
    return folder / kind / f"{index:06d}"


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_json(
        folder / "run.json",
        {"format_version": FORMAT_VERSION, **vars(manifest), "settings": manifest.settings.stored()},
    )


def read_manifest(folder: Path) -> Manifest:
    path = folder / "run.json"
    if not path.is_file():
        raise InputError(f"{folder} is not a run folder: it has no run.json. Give the folder that a test wrote.")
    content = read_json(path)
    try:
        if (version := content.pop("format_version")) > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format {version}, and this robusteval reads up to {FORMAT_VERSION}. Upgrade it."
            )
        images = content["images"] and {int(index): digest for index, digest in content["images"].items()}
        return Manifest(**content | {"settings": RunSettings(**content["settings"]), "images": images})
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or run again into a new folder.") from error


def write_batch(
    folder: Path,
    records: list[Record],
    originals: Tensor,
    examples: Tensor,
    masks: Tensor | None = None,
    others: Mapping[tuple[str, int], Tensor] | None = None,
) -> None:
    """Images first: a batch counts as done only once its records are there."""
    for record, original, example in zip(records, originals, examples, strict=True):
        save_image(_stem(folder, "originals", record.index), original)
        if record.found:
            save_image(_stem(folder, "examples", record.index), example)
    for record, mask in zip(records, () if masks is None else masks, strict=False):
        save_image(_stem(folder, "masks", record.index), mask.float())
    for (kind, index), example in (others or {}).items():
        save_image(_stem(folder, kind, index), example)
    rows = [vars(record) | {"curve": record.curve.tolist()} for record in records]
    name = f"{records[0].index:06d}-{os.urandom(4).hex()}.json"  # A later batch may begin with the same image.
    write_json(folder / "batches" / name, rows, indent=None)


def read_records(folder: Path) -> dict[int, Record]:
    records = {}
    for path in sorted((folder / "batches").glob("[0-9]*.json"), key=lambda path: (path.stat().st_mtime_ns, path)):
        try:
            for row in read_json(path):
                row |= {name: float(row[name]) for name in _DISTANCES if row.get(name) is not None}
                records[row["index"]] = Record(**row | {"curve": np.array(row["curve"], dtype=np.float32)})
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is damaged. Delete it; running the same command again redoes that batch."
            ) from error
    return dict(sorted(records.items()))


def has_images(folder: Path, record: Record) -> bool:
    kinds = ("originals", "examples") if record.found else ("originals",)
    return all(image_path(_stem(folder, kind, record.index)) for kind in kinds)


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Read a run folder. Its `records`, `summary`, `original(index)` and `example(index)` hold the results."""
    path = Path(folder)
    manifest, records = read_manifest(path), read_records(path)
    if manifest.images is None:
        complete = (path / "summary.json").is_file() and read_json(path / "summary.json").get("complete") is True
        if manifest.met is not None:
            records = {index: records[index] for index in manifest.met if index in records}
            complete = complete and len(records) == len(manifest.met)
    else:
        complete = manifest.images.keys() <= records.keys()
    return Run(path, manifest, list(records.values()), complete)


def records_csv(records: Sequence[Record]) -> str:
    return csv_text(COLUMNS, ([getattr(record, name) for name in COLUMNS] for record in records))


def write_tables(run: Run, *, keep_records: bool = False) -> None:
    """The summary goes last, so that one marked complete has everything else beside it."""
    output = Output(run.path, "run")
    if not keep_records:
        output.restore("records.csv", records_csv(run.records))
    buffer = io.BytesIO()
    indices = np.array([record.index for record in run.records if record.attacked], dtype=np.int64)
    np.savez_compressed(
        buffer, indices=indices, queries=run.curve_queries, distances=curves(run.records).float().numpy()
    )
    output.restore("curves.npz", buffer.getvalue())
    summary = {**run.summary, **run.verdict.stored(), "complete": run.complete, "format_version": FORMAT_VERSION}
    output.restore("summary.json", json_text(summary))
