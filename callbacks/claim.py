"""One test's hold on one run folder."""

from __future__ import annotations

import contextlib
import dataclasses
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from robusteval.errors import InputError
from robusteval.harness.ranks import gather, together
from robusteval.models.remote.network import ServedNetwork
from robusteval.notes import warn
from robusteval.runs import folder as files
from robusteval.runs.files import discard_partial_files, locked
from robusteval.runs.findings import discard_findings
from robusteval.runs.folder import Manifest, Run
from robusteval.runs.journal import FileJournal, discard_journal, holds_answers
from robusteval.runs.outputs import Output, PathLike
from robusteval.runs.resume import OWN_NAMES, changed_values, check_resumable, check_writable
from robusteval.runs.traffic import TrafficLog, discard_traffic
from robusteval.runs.verify_tables import is_annotated
from robusteval.runs.witnesses import discard_witnesses, read_witnesses
from robusteval.verdict.records import Record

from .questioning import Questioning


class Claim:
    """Every process adds batches. The first also holds the lock, and writes what is made from them."""

    def __init__(self, folder: Path, first: bool, inputs: Sequence[PathLike], pages: Sequence[str]) -> None:
        self.folder, self._first, self._inputs, self._pages = folder, first, inputs, pages
        self._lock = contextlib.ExitStack()
        self._is_open = self._reads_as_finished = False
        self._stored: set[int] = set()
        self._journal: FileJournal | None = None
        self._traffic: TrafficLog | None = None

    def open(self, manifest: Manifest, config: dict[str, Any], questioning: Questioning) -> dict[int, Record]:
        """Proves that the folder is this run's and this model's, on every process, and returns its records."""
        _check_same_test(manifest)
        together(lambda: check_writable(self._output(), self._pages) if self._first else None)
        together(lambda: self._first and self._lock.enter_context(locked(self.folder)))
        self._prove_shared()
        together(lambda: self._begin(manifest, config, questioning) if self._first else None)
        return together(self._read)

    def _output(self) -> Output:
        return Output(self.folder, "run", self._inputs)

    def keep_answers(self, service: ServedNetwork | None) -> FileJournal:
        """From now on, what the model says is on disk at once."""
        self._traffic = together(lambda: TrafficLog(self.folder, service) if service else None)
        is_vouched_for = any(one.away is not None or one.scores is not None for one in read_witnesses(self.folder))
        self._journal = FileJournal(self.folder, is_vouched_for=is_vouched_for)
        return self._journal

    def _prove_shared(self) -> None:
        """A file that no earlier run or copy can hold. Its name is new too, which gets past NFS's caches."""
        tokens = gather(secrets.token_hex(8))
        if len(tokens) == 1:
            return
        proof = self.folder / f".{tokens[0]}.0.partial"
        together(lambda: proof.touch() if self._first else None)
        blind = [str(rank) for rank, sees in enumerate(gather(proof.is_file())) if not sees]
        if self._first:
            proof.unlink()
        if blind:
            raise InputError(
                f"Not every node sees the same {self.folder}: process {', '.join(blind)} has another, or none. "
                "Put the run folder on a shared file system."
            )

    def _begin(self, manifest: Manifest, config: dict[str, Any], questioning: Questioning) -> None:
        is_resumed = check_resumable(self.folder, manifest)
        if not is_resumed:
            self._output().check("config.yaml")
        records = list(files.read_records(self.folder).values())
        if records or holds_answers(self.folder):
            questioning.recheck(Run(self.folder, files.read_manifest(self.folder), records, complete=False))
        else:  # What is left may be another model's, and nothing rests on it.
            for discard in (discard_journal, discard_witnesses, discard_findings):
                discard(self.folder)
            if not is_resumed:
                discard_traffic(self.folder)
        if not is_resumed:
            discard_findings(self.folder)
            self._output().write("config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
            files.write_manifest(self.folder, manifest)
        for folder in (self.folder, *(self.folder / name for name in (*OWN_NAMES, "figures"))):
            discard_partial_files(folder)
        self._is_open = True

    def _read(self) -> dict[int, Record]:
        run = files.load_run(self.folder)
        stored = (
            files.read_records(self.folder) if run.manifest.met else {record.index: record for record in run.records}
        )
        records = {index: record for index, record in stored.items() if files.has_images(self.folder, record)}
        self._stored = set(records)
        # A stream shows only as it runs whether it is the stored one, and a refusal must leave that run as it was.
        self._reads_as_finished = run.manifest.images is None and run.complete
        if self._first and not (run.complete and (self._reads_as_finished or len(records) == len(stored))):
            files.write_tables(Run(self.folder, run.manifest, list(records.values()), complete=False))
        return records

    def add(self, outputs: dict[str, Any]) -> None:
        """What a test step returned."""
        self._reopen()
        parts = ("records", "originals", "examples", "masks", "other_examples")
        files.write_batch(self.folder, *(outputs.get(part) for part in parts))  # type: ignore[arg-type]
        if self._journal:
            self._journal.batch_saved()

    def _reopen(self) -> None:
        if self._reads_as_finished:
            run = files.load_run(self.folder)
            files.write_tables(dataclasses.replace(run, complete=False))
            files.write_manifest(self.folder, dataclasses.replace(run.manifest, met=None))
            self._reads_as_finished = False

    def finish(self, records: dict[int, Record]) -> Run:
        manifest = files.read_manifest(self.folder)
        if manifest.images is None and manifest.met != list(records):
            self._reopen()
            manifest = dataclasses.replace(manifest, met=list(records))
            files.write_manifest(self.folder, manifest)
        run = Run(self.folder, manifest, list(records.values()), complete=True)
        self._stop_keeping()  # First, since the verdict's notes tell the traffic.
        files.write_tables(run, keep_records=is_annotated(run))
        discard_journal(self.folder)
        if unmet := len(self._stored - records.keys()):
            message = f"{self.folder} also holds {unmet} images that this test did not meet. They are in no figure."
            warn("images-unmet", message)
        return run

    def abandon(self) -> None:
        if self._is_open:
            with contextlib.suppress(OSError, InputError):  # The disk may be what failed; the batches are safe.
                files.write_tables(run := files.load_run(self.folder), keep_records=is_annotated(run))

    def release(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._stop_keeping()

    def _stop_keeping(self) -> None:
        for keeper in (self._journal, self._traffic):
            if keeper is not None:
                keeper.close()


def _check_same_test(manifest: Manifest) -> None:
    """Each node reads its own config and model file."""
    first, *others = gather(manifest.settings.stored() | {"the model's fingerprint": manifest.model_fingerprint})
    for rank, other in enumerate(others, 1):
        if change := next(changed_values(first, other), None):
            raise InputError(
                f"Process {rank} runs another test than the first: {change}. Give every node the same config and files."
            )
