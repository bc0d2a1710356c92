"""What a run folder asks of the model besides the attack: witnesses for later, and whether stored work is its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from robusteval.engine.probing import Behaviour
from robusteval.harness.evaluation import Evaluation
from robusteval.runs.folder import Manifest, Run
from robusteval.runs.recheck import Recheck, other_model_error
from robusteval.runs.witnesses import (
    MOST_PAIRS,
    Asker,
    Witness,
    of_examples,
    of_opening,
    read_witnesses,
    save_witnesses,
)
from robusteval.verdict.records import Record

CATCHING_UP = 16
"""The most rows for the witnesses of records that have none, as those of formats 1 and 2."""


class Questioning:
    """One process's, for one loader. Witnesses take only what the opening check leaves of its `rows`."""

    def __init__(
        self, folder: Path, manifest: Manifest, evaluation: Evaluation, device: torch.device, rows: int
    ) -> None:
        self._folder, self._manifest, self._evaluation = folder, manifest, evaluation
        self._device, self._rows = device, rows
        self._paired: set[int] = set()
        self.recheck_rows = 0

    def recheck(self, stored: Run) -> None:
        recheck = Recheck(stored, self._evaluation.facts.model, self._device)
        if difference := recheck.difference():
            raise other_model_error(self._folder, difference)
        self.recheck_rows = recheck.rows

    def begin(self) -> None:
        """Once the folder is known to be this model's."""
        evaluation = self._evaluation
        evaluation.after_opening = self._after_opening
        self._paired = {witness.index for witness in read_witnesses(self._folder)} - {-1}
        if self.recheck_rows and not self._paired:
            self.recheck_rows += self._pair(list(evaluation.records.values()), min(CATCHING_UP, self._rows))
        evaluation.findings.note_rows(recheck=self.recheck_rows)

    def after_batch(self, records: Sequence[Record]) -> None:
        self._evaluation.findings.note_rows(check=self._pair(records, self._rows_left))

    @property
    def _rows_left(self) -> int:
        return self._rows - self._evaluation.findings.own.check_rows

    def _after_opening(self, seen: Behaviour) -> None:
        blends = self._manifest.settings.region is None
        rows = self._keep(lambda asker: of_opening(asker, seen, self._rows_left, blends=blends))
        self._evaluation.findings.note_rows(check=rows)

    def _pair(self, records: Sequence[Record], rows: int) -> int:
        if rows <= 0 or len(self._paired) >= MOST_PAIRS:
            return 0
        run = Run(self._folder, self._manifest, list(self._evaluation.records.values()), complete=False)
        return self._keep(lambda asker: of_examples(asker, run, records, self._paired, rows))

    def _keep(self, make: Callable[[Asker], list[Witness]]) -> int:
        asker = Asker(self._evaluation.facts, self._device, rounded=self._manifest.settings.quantize == "queries")
        with asker.ready():
            witnesses = make(asker)
        save_witnesses(self._folder, witnesses)
        self._paired |= {witness.index for witness in witnesses} - {-1}
        return asker.rows
