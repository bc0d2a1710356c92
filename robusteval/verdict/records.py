"""One row per image, and the summary that follows from the rows alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robusteval.core.batch import Batch
from robusteval.engine.result import FOUND, NOT_ATTACKED, AttackResult
from robusteval.metrics import median, success_rate, within_epsilon
from robusteval.settings import Settings as Settings


@dataclass(frozen=True)
class Record:
    """docs/run-folder.md describes each field."""

    index: int
    name: str
    label: int
    prediction: int
    target: int | None
    status: str
    adversarial_label: int | None
    queries: int
    free_queries: int
    first_success: int | None
    l2: float
    linf: float
    l0: float
    pp: float | None
    pp_pixel: float | None
    dense_distance: float | None
    dense_pp: float | None
    reference_distance: float | None
    reason: str
    digest: str
    curve: NDArray[np.float32] = field(compare=False, repr=False)
    # Format 1 has none of the fields below, so each needs a default.
    revision: int = 1
    abstentions: int = 0
    repeats: int = 0
    fooled_share: float | None = None
    search: str = ""
    unaided_distance: float | None = None

    @property
    def attacked(self) -> bool:
        return self.status not in NOT_ATTACKED

    @property
    def found(self) -> bool:
        return self.status == FOUND


def clean_counts(records: Sequence[Record], named_classes: int) -> tuple[int, int, int]:
    """How many the model gets right, of how many, and the least number of classes that it can have."""
    classes = max([2, named_classes, *(1 + max(record.label, record.prediction) for record in records)])
    return sum(record.prediction == record.label for record in records), len(records), classes


def make_records(
    result: AttackResult, batch: Batch, settings: Settings, references: Sequence[AttackResult]
) -> list[Record]:
    """The first of `references` is the white-box attack on its own."""
    columns = {
        name: value.tolist() for name, value in vars(result).items() if isinstance(value, Tensor) and value.ndim == 1
    }
    curves = result.curve.cpu().numpy()
    records = []
    for at, (index, name, digest) in enumerate(zip(batch.indices, batch.names, batch.digests, strict=True)):
        found, has_dense = columns["found"][at], not math.isnan(columns["dense_distance"][at])
        white_box = [float(reference.distance[at]) for reference in references if columns["attacked"][at]]
        record = Record(
            index=index,
            name=name,
            label=columns["labels"][at],
            prediction=columns["predictions"][at],
            target=columns["targets"][at] if "targets" in columns else None,
            status=result.status[at],
            adversarial_label=columns["adversarial_labels"][at] if found else None,
            queries=columns["queries"][at],
            free_queries=columns["free_queries"][at],
            first_success=columns["first_success"][at] or None,
            l2=columns["l2"][at],
            linf=columns["linf"][at],
            l0=columns["l0"][at],
            pp=columns["pp"][at] if found else None,
            pp_pixel=columns["pp_pixel"][at] if found else None,
            dense_distance=columns["dense_distance"][at] if has_dense else None,
            dense_pp=columns["dense_pp"][at] if has_dense else None,
            reference_distance=min(white_box, default=None),
            unaided_distance=white_box[0] if white_box else None,
            reason=result.reason[at],
            digest=digest,
            curve=curves[at].copy(),
            abstentions=columns["abstentions"][at],
            repeats=columns["repeats"][at],
            fooled_share=columns["fooled_share"][at] if columns["repeats"][at] else None,
            search=result.search[at] if result.search else "",
            revision=settings.method.full_revision if settings.method else 1,
        )
        records.append(record)
    return records


def column(records: Sequence[Record], name: str) -> Tensor:
    """One field of the attacked images, without the blanks."""
    values = (getattr(record, name) for record in records if record.attacked)
    return torch.tensor([value for value in values if value is not None], dtype=torch.float64, device="cpu")


def curves(records: Sequence[Record]) -> Tensor:
    """(attacked images, T)."""
    rows = [record.curve for record in records if record.attacked]
    return torch.from_numpy(np.stack(rows) if rows else np.zeros((0, len(records[0].curve) if records else 0))).double()


def queries_to_success(records: Sequence[Record]) -> Tensor:
    counts = [(record.found and record.first_success) or math.inf for record in records if record.attacked]
    return torch.tensor(counts, dtype=torch.float64, device="cpu")


def summarise(records: Sequence[Record], settings: Settings) -> dict[str, float]:
    """The logged figures. Rates are percentages; a figure over no images is NaN."""
    distances = column(records, settings.norm)
    correct = sum(record.prediction == record.label for record in records)
    fooled = int(within_epsilon(distances, settings.epsilon).sum())
    # A fixed-ε attack's distance is its own setting, not a measurement.
    summary = {
        f"median_{norm}": math.nan if settings.fixed_epsilon else float(median(column(records, norm)))
        for norm in ("l2", "linf", "l0")
    }
    summary |= {
        "success_rate": float(success_rate(distances, settings.epsilon)),
        "pp": float(column(records, "pp").mean()),
        "pp_pixel": float(column(records, "pp_pixel").mean()),
        "clean_accuracy": 100 * correct / len(records) if records else math.nan,
        "robust_accuracy": 100 * (correct - fooled) / len(records) if records else math.nan,
        "mean_queries": float(column(records, "queries").mean()),
        "images": len(records),
        "attacked": len(distances),
        "found": sum(record.found for record in records),
    }
    if settings.fixed_epsilon:
        summary["median_queries_to_success"] = float(median(queries_to_success(records)))
    if len(dense := column(records, "dense_distance")):
        summary |= {
            "median_dense_distance": float(median(dense)),
            "dense_pp": float(column(records, "dense_pp").mean()),
        }
    if settings.reference:
        summary["median_reference"] = float(median(column(records, "reference_distance")))
    return summary
