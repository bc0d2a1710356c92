"""Several runs on the same images, as cells of one table."""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from robusteval.errors import InputError
from robusteval.metrics import median, success_rate, within_epsilon
from robusteval.notes import Note
from robusteval.report.wording import number
from robusteval.runs.folder import Run
from robusteval.verdict.cautions import masking_notes
from robusteval.verdict.records import closest_distances, column
from robusteval.verdict.statistics import UNKNOWN, Interval, holm, median_interval, rate_interval, sign_test
from robusteval.whitebox.reference import WHITE_BOX

BEST = "best per image"
NOTABLE_GAIN = 1.1
SIGNIFICANT = 0.05


@dataclass(frozen=True)
class Cell:
    model: str
    attack: str
    queries: int
    epsilon: float | None
    run: Run | None
    """None for the best result over all attacks."""
    by_image: dict[int, float]
    """The distance of every attacked image."""
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, model: str, attack: str, run: Run, queries: int, epsilon: float | None, options: dict[str, Any]
    ) -> Cell:
        """A budget under the run's own is read from its curve; `reads_from_curve` says when that is sound."""
        attacked = [record for record in run.records if record.attacked]
        if queries < run.settings.queries:
            at = run.curve_queries.index(queries)
            by_image = {record.index: float(record.curve[at]) if record.found else math.inf for record in attacked}
        else:
            by_image = {record.index: getattr(record, run.settings.norm) for record in attacked}
        return cls(model, attack, queries, epsilon, run, by_image, options)

    @property
    def distances(self) -> Tensor:
        return torch.tensor(list(self.by_image.values()), dtype=torch.float64)

    @property
    def closest_by_image(self) -> dict[int, float]:
        return dict(zip(self.by_image, self._closest.tolist(), strict=True))

    @property
    def _closest(self) -> Tensor:
        if self.run is None or self.from_curve:
            return self.distances
        return closest_distances(self.run.records, self.run.settings.norm)

    @property
    def trust(self) -> str:
        """A curve has none of its own, unless the whole run already falls short."""
        grade = self.run.verdict.trust if self.run and not self.white_box else ""
        return "" if self.from_curve and grade == "tight" else grade

    @property
    def tightest(self) -> Cell:
        """With each image's best known distance, if gradients searched them all."""
        attacked = [record for record in self.run.records if record.attacked] if self.run else []
        if not self.run or any(record.reference_distance is None for record in attacked):
            return self
        norm = self.run.settings.norm
        return dataclasses.replace(self, by_image={record.index: record.best_known(norm) for record in attacked})

    @property
    def from_curve(self) -> bool:
        return self.run is not None and self.queries < self.run.settings.queries

    @property
    def minimises(self) -> bool:
        return self.run is None or not self.run.settings.fixed_epsilon

    @property
    def white_box(self) -> bool:
        return self.run is not None and self.run.settings.attack == WHITE_BOX

    @property
    def median(self) -> float:
        return float(median(self.distances)) if self.minimises else math.nan

    @property
    def median_interval(self) -> Interval:
        return median_interval(self.distances) if self.minimises else UNKNOWN

    @property
    def success_rate(self) -> float:
        return float(success_rate(self._closest, self.epsilon))

    @property
    def success_interval(self) -> Interval:
        return rate_interval(int(within_epsilon(self._closest, self.epsilon).sum()), len(self.by_image))

    def figure(self, key: str) -> float:
        """A figure of the whole run, which a curve cannot give."""
        return math.nan if self.run is None or self.from_curve else self.run.summary.get(key, math.nan)

    def paired(self, other: Cell) -> tuple[Tensor, Tensor]:
        shared = sorted(self.by_image.keys() & other.by_image.keys())
        first, second = (
            torch.tensor([cell.by_image[at] for at in shared], dtype=torch.float64) for cell in (self, other)
        )
        return first, second


@dataclass(frozen=True)
class Difference:
    context: str
    first: str
    second: str
    ratio: float
    """The second's median over the first's, on the images that both attacked."""
    first_closer: int
    second_closer: int
    p_value: float

    @property
    def verdict(self) -> str:
        return "larger than chance" if self.p_value < SIGNIFICANT else "could be chance"


def reads_from_curve(anytime: bool, quantize: str) -> bool:
    """Not for an attack that plans around its budget, nor under "auto", whose curve holds unrounded images."""
    return anytime and quantize != "auto"


def check_pairable(runs: Sequence[Run]) -> None:
    first = runs[0]
    for run in runs:
        if not run.complete:
            raise InputError(f"{run.path} is unfinished. Run its command again, then compare.")
        fault = ""
        if [(r.index, r.digest) for r in run.records] != [(r.index, r.digest) for r in first.records]:
            fault = "attacked different images"
        elif [record.target for record in run.records] != [record.target for record in first.records]:
            fault = "have different targets"
        elif run.settings.norm != first.settings.norm:
            fault = "are measured in different norms"
        elif run.settings.region != first.settings.region:
            fault = "have different masks, or only one has a mask"
        elif run.settings.decision != first.settings.decision:
            fault = "attack different decisions"
        if fault:
            raise InputError(
                f"{first.path} and {run.path} {fault}, so they cannot be paired. Run both with the same settings."
            )


class Comparison:
    def __init__(self, title: str, cells: Sequence[Cell]) -> None:
        self.title = title
        self.runs = list({cell.run.path: cell.run for cell in cells if cell.run}.values())
        check_pairable(self.runs)
        self.norm = self.runs[0].settings.norm
        self.models = list(dict.fromkeys(cell.model for cell in cells))
        self.columns = sorted(
            {(cell.queries, cell.epsilon) for cell in cells}, key=lambda pair: (pair[0], pair[1] or 0)
        )
        self.cells = list(cells)
        for model in self.models:
            for queries, epsilon in self.columns:
                rivals = [cell for cell in self._group(model, queries, epsilon) if not cell.white_box]
                if len(rivals) > 1:
                    closest = [cell.closest_by_image for cell in rivals]
                    best = {at: min(one.get(at, math.inf) for one in closest) for at in closest[0]}
                    self.cells.append(Cell(model, BEST, queries, epsilon, None, best))

    def _group(self, model: str, queries: int, epsilon: float | None) -> list[Cell]:
        return [cell for cell in self.cells if (cell.model, cell.queries, cell.epsilon) == (model, queries, epsilon)]

    def rows(self) -> list[tuple[str, str, list[Cell | None]]]:
        placed = {(cell.model, cell.attack, cell.queries, cell.epsilon): cell for cell in self.cells}
        return [
            (model, attack, [placed.get((model, attack, *heading)) for heading in self.columns])
            for model in self.models
            for attack in dict.fromkeys(cell.attack for cell in self.cells if cell.model == model)
        ]

    def reference(self, cell: Cell) -> Cell | None:
        """The white-box result for the cell's model: a run of its own, or one that the cell's run made."""
        own = next((other for other in self.cells if other.white_box and other.model == cell.model), None)
        if own or not (cell.run and cell.run.settings.reference):
            return own
        distances = column(cell.run.records, "reference_distance").tolist()
        return dataclasses.replace(cell, run=None, by_image=dict(zip(cell.by_image, distances, strict=True)))

    def ratio_to_reference(self, cell: Cell) -> float:
        reference = self.reference(cell)
        return cell.median / reference.median if reference and reference.median else math.nan

    def _measured(self) -> list[Cell]:
        """One cell for each distinct set of distances: ε changes none of them."""
        return list(
            {(c.model, c.attack, c.queries): c for c in self.cells if c.run and c.minimises and c.by_image}.values()
        )

    def differences(self) -> list[Difference]:
        """Each attack against the strongest at its budget, and each model against the first."""
        cells, pairs = self._measured(), []
        for cell in cells:
            rivals = [c for c in cells if (c.model, c.queries) == (cell.model, cell.queries) and not c.white_box]
            if not cell.white_box and (leader := min(rivals, key=lambda rival: rival.median)) is not cell:
                where = f"{cell.model}, " * (len(self.models) > 1) + f"{cell.queries:,} queries"
                pairs.append((where, leader.attack, cell.attack, leader, cell))
        for before, after in self._model_pairs():
            where = after.attack + ("" if after.white_box else f", {after.queries:,} queries")
            pairs.append((where, before.model, after.model, before, after))
        tests = [sign_test(*first.paired(second)) for *_, first, second in pairs]
        return [
            Difference(where, one, other, _gain(first, second), wins, losses, p_value)
            for (where, one, other, first, second), (wins, losses, _), p_value in zip(
                pairs, tests, holm([test[2] for test in tests]), strict=True
            )
        ]

    def _model_pairs(self) -> list[tuple[Cell, Cell]]:
        cells = [cell for cell in self._measured() if not cell.white_box or cell.queries == self.columns[-1][0]]
        first = {(cell.attack, cell.queries): cell for cell in cells if cell.model == self.models[0]}
        others = [cell for cell in cells if cell.model != self.models[0] and (cell.attack, cell.queries) in first]
        return [(first[cell.attack, cell.queries], cell) for cell in others]

    @property
    def collapsed_models(self) -> list[str]:
        return list(dict.fromkeys(cell.model for cell in self.cells if cell.run and cell.run.evidence.is_collapsed))

    def cautions(self) -> list[str]:
        return [note.text for note in self.notes()]

    def notes(self) -> list[Note]:
        """Its own, then each run's under the names of the runs that have it."""
        holders: dict[Note, dict[str, None]] = defaultdict(dict)
        for cell in self.cells:
            name = f"{cell.model}, " * (len(self.models) > 1) + cell.attack
            for note in cell.run.verdict.notes if cell.run else ():
                holders[note][name] = None
            if cell.run and cell.trust in ("loose", "void") and not cell.from_curve:
                level: Any = "warning" if cell.trust == "void" else "info"
                holders[Note(cell.trust, level, cell.run.verdict.why)][name] = None
        everyone = len({(cell.model, cell.attack) for cell in self.cells if cell.run})
        of_runs = [
            note if len(names) == everyone else dataclasses.replace(note, text=f"{'; '.join(names)}: {note.text}")
            for note, names in holders.items()
        ]
        return sorted(self._own_notes() + of_runs, key=lambda note: note.level != "warning")

    def _own_notes(self) -> list[Note]:
        notes = []
        for cell in self._measured():
            if not cell.white_box and (reference := self.reference(cell)) and reference.white_box:
                notes += masking_notes(f"{cell.attack} on {cell.model}", *cell.paired(reference))
        pairs = self._model_pairs()
        for before, after in pairs:
            gain = _gain(before, after)
            # Of a real gain, the white-box reference sees at least half, on a log scale.
            checks = [_gain(*pair) for pair in pairs if pair[1].model == after.model and pair[1].white_box]
            if gain > NOTABLE_GAIN and checks and checks[0] < math.sqrt(gain):
                text = (
                    f"Masking: {after.model} looks {number(gain)} times as robust as {before.model} to {after.attack}, "
                )
                text += f"but only {number(checks[0])} times to the white-box reference. Trust the smaller gain."
                notes.append(Note("masked-gain", "warning", text))
        if len({run.settings.quantize for run in self.runs if run.settings.attack != WHITE_BOX}) > 1:
            text = "The runs differ in their rounding to 8 bits, which itself changes the distances."
            notes.append(Note("rounding-differs", "warning", text))
        return notes


def _gain(before: Cell, after: Cell) -> float:
    first, second = before.paired(after)
    return float(median(second) / median(first))
