"""A few queries that show how a model behaves: its predictions, whether they repeat, whether the batch matters."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.pixels import round_to_levels
from robusteval.engine.chunks import default_rows
from robusteval.engine.oracle import Oracle, is_out_of_memory

PROBE_ROWS = 32
REPEATS, HALVINGS, COMPANY = 12, 7, 3
# As a share of the largest score. Kernels, and with them the rounding, change with the batch size.
TOLERANCE, HALF_PRECISION_TOLERANCE = 2e-3, 3e-2


@dataclass
class Behaviour:
    predictions: list[int]
    classes: int | None
    rows: int
    """All that the model was shown."""
    varies: bool | None = None
    """The same image got different answers. None where the queries could not tell."""
    depends_on_batch: bool | None = None
    sample: Batch | None = None
    crossing: list[tuple[Tensor, int]] | None = None
    """Two blends of the first image, close together, with their labels: its own, and another."""


def rows_per_pass(images: Tensor, device: torch.device, query_batch_size: int | str | None) -> int:
    return query_batch_size if isinstance(query_batch_size, int) else default_rows(images[0].numel(), device)


def observe(
    model: Model,
    sample: Batch,
    query_batch_size: int | str | None = None,
    probe_rows: int = PROBE_ROWS,
    *,
    blends: bool = True,
) -> Behaviour:
    """One row for each image, and at most `probe_rows` more. `blends` lets it mix two images, as a mask would not."""
    oracle = Oracle(model, sample.images)
    images = sample.images.to(oracle.device, torch.float32).contiguous()
    per_pass = rows_per_pass(images, oracle.device, query_batch_size)
    with oracle.ready():
        predictions = oracle.predict(images, sample.names, per_pass)
        seen = Behaviour(predictions, oracle.classes, len(images), sample=sample)
        if probe_rows >= 4:
            others = [at for at, label in enumerate(predictions) if label != predictions[0] and blends]
            others = list(range(1, len(images))) if oracle.judge and blends else others
            probe = _Probe(oracle, images[1 : min(1 + COMPANY, per_pass)], sample.names[0], probe_rows)
            seen.varies, seen.depends_on_batch = probe.run(images[:1], images[others[0]][None] if others else None)
            seen.rows, seen.crossing = seen.rows + probe_rows - probe.left, probe.crossing
    return seen


class _Probe:
    def __init__(self, oracle: Oracle, company: Tensor, name: str, rows: int) -> None:
        self._oracle, self._company, self._name, self.left = oracle, company, name, rows
        self._repeats, self._halvings = max(1, min(REPEATS, rows * 3 // 8)), min(HALVINGS, rows // 4)
        self.crossing: list[tuple[Tensor, int]] | None = None

    def run(self, image: Tensor, of_other_class: Tensor | None) -> tuple[bool | None, bool | None]:
        self._original = image
        first = None if self._oracle.judge else self._scores(image)
        if first is not None and first.ndim == 2 and float((first.float() - first.float().round()).abs().max()) > 0.01:
            if any(_differ(self._scores(image), first) for _ in range(self._repeats)):
                return True, None
            return False, self._moves_in_company([image])
        # Labels, votes and a sure softmax change only near the boundary.
        points = [image] if of_other_class is None else self._around_boundary(image, of_other_class)
        if len({self._label(points[0]) for _ in range(self._repeats)}) > 1:
            return True, None
        return None, self._moves_in_company(points[1:] or points, by_label=True)

    def _around_boundary(self, image: Tensor, other: Tensor) -> list[Tensor]:
        """A blend at the boundary; then one on each side, too far off for rounding errors to flip."""

        def blend(share: float) -> Tensor:
            return round_to_levels(image.lerp(other, min(max(share, 0.0), 1.0)))

        own, low, high = self._label(image), 0.0, 1.0
        labels = {low: own}
        for _ in range(self._halvings):
            middle = (low + high) / 2
            labels[middle] = self._label(blend(middle))
            low, high = (middle, high) if labels[middle] == own else (low, middle)
        if low > 0 and high < 1:
            self.crossing = [(blend(share)[0], labels[share]) for share in (low, high)]
        return [blend(share) for share in ((low + high) / 2, low - 2 * (high - low), high + 2 * (high - low))]

    def _moves_in_company(self, points: list[Tensor], *, by_label: bool = False) -> bool | None:
        if not len(self._company):
            return None
        for point in points:
            if self.left < 2 + len(self._company):
                return None
            rows = torch.cat([self._company, point])
            try:
                if by_label:
                    self.left -= len(rows)
                    of = self._oracle.keys_of(self._original).repeat(len(rows))
                    moves = float(self._oracle.labels(rows, of=of)[-1]) != self._label(point)
                else:
                    moves = _differ(self._scores(rows)[-1:], self._scores(point))
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                return None
            if moves:
                return True
        return False

    def _scores(self, rows: Tensor) -> Tensor:
        self.left -= len(rows)
        return self._oracle.scores(rows).clone()  # A model may write every answer into one buffer.

    def _label(self, image: Tensor) -> int:
        self.left -= 1
        return self._oracle.predict(image, [self._name], 1, of=self._original)[0]


def _differ(scores: Tensor, expected: Tensor) -> bool:
    tolerance = TOLERANCE if expected.element_size() > 2 else HALF_PRECISION_TOLERANCE
    scores, expected = (values.float().nan_to_num(0, 0, 0) for values in (scores, expected))
    return bool((scores - expected).abs().max() > tolerance * expected.abs().max())
