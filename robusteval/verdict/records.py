"""One row per image, and the summary that follows from the rows alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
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
    closest_distance: float | None = None
    reference_rounded: float | None = None
    reference_rows: int = 0
    reference_steadiness: float | None = None
    answer: str = ""
    adversarial_answer: str = ""
    guide: str = ""

    @property
    def attacked(self) -> bool:
        return self.status not in NOT_ATTACKED

    @property
    def found(self) -> bool:
        return self.status == FOUND

    def closest(self, norm: str) -> float:
        """The distance of the closest example that the attack confirmed."""
        return getattr(self, norm) if self.closest_distance is None else self.closest_distance

    def best_known(self, norm: str) -> float:
        """That of the closest example of any search, gradients included."""
        return min(self.closest(norm), math.inf if self.reference_distance is None else self.reference_distance)

    @property
    def like_reference(self) -> float | None:
        """The reference's distance in the attack's own form: in 8 bits where its examples are."""
        return self.reference_distance if self.reference_rounded is None else self.reference_rounded

    def other_examples(self, norm: str) -> dict[str, float]:
        """The kinds of example that are kept besides the returned one, with their distances."""
        kinds = {"closest": self.closest(norm)} if self.closest(norm) < getattr(self, norm) else {}
        if self.closest_distance is not None and self.like_reference not in (None, math.inf):  # From format 3 on.
            kinds["reference"] = self.like_reference or 0.0
        return kinds


@dataclass(frozen=True)
class Reference:
    """What gradients found for one image."""

    distance: float
    unaided: float
    """Before the search was given the label-only attack's example."""
    example: Tensor
    rounded: float | None = None
    """The distance of `example`, if that is an 8-bit image."""
    rows: int = 0
    steadiness: float | None = None


def clean_counts(records: Sequence[Record], named_classes: int) -> tuple[int, int, int]:
    """How many the model gets right, of how many, and the least number of classes that it can have."""
    classes = max([2, named_classes, *(1 + max(record.label, record.prediction) for record in records)])
    return sum(record.prediction == record.label for record in records), len(records), classes


def make_records(
    result: AttackResult, batch: Batch, settings: Settings, references: Mapping[int, Reference]
) -> list[Record]:
    """`references` go by row."""
    columns = {
        name: value.tolist() for name, value in vars(result).items() if isinstance(value, Tensor) and value.ndim == 1
    }
    curves = result.curve.cpu().numpy()
    records = []
    for at, (index, name, digest) in enumerate(zip(batch.indices, batch.names, batch.digests, strict=True)):
        found, has_dense = columns["found"][at], not math.isnan(columns["dense_distance"][at])
        reference = references.get(at)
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
            closest_distance=columns["closest_distance"][at],
            reference_distance=reference.distance if reference else None,
            unaided_distance=reference.unaided if reference else None,
            reference_rounded=reference.rounded if reference else None,
            reference_steadiness=reference.steadiness if reference else None,
            reference_rows=reference.rows if reference else 0,
            reason=result.reason[at],
            digest=digest,
            curve=curves[at].copy(),
            abstentions=columns["abstentions"][at],
            repeats=columns["repeats"][at],
            fooled_share=columns["fooled_share"][at] if columns["repeats"][at] else None,
            search=result.search[at] if result.search else "",
            guide=result.guide[at] if result.guide else "",
            answer=result.answers[at][0] if result.answers else "",
            adversarial_answer=result.answers[at][1] if result.answers else "",
            revision=settings.method.full_revision if settings.method else 1,
        )
        records.append(record)
    return records


def column(records: Sequence[Record], name: str) -> Tensor:
    """One field of the attacked images, without the blanks."""
    values = (getattr(record, name) for record in records if record.attacked)
    return _doubles([value for value in values if value is not None])


def closest_distances(records: Sequence[Record], norm: str) -> Tensor:
    """Of the attacked images. Rates and gates count these."""
    return _doubles([record.closest(norm) for record in records if record.attacked])


def known_groups(records: Sequence[Record], norm: str) -> list[Tensor]:
    """The best known distances of all attacked images, and of those that had the reference.

    The worse of the two counts, or the images without a reference would hide what it found.
    """
    attacked = [record for record in records if record.attacked]
    groups = [attacked, [record for record in attacked if record.reference_distance is not None] or attacked]
    return [_doubles([record.best_known(norm) for record in group]) for group in groups]


def best_known_median(records: Sequence[Record], norm: str) -> float:
    return min(float(median(group)) for group in known_groups(records, norm))


def _doubles(values: Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def curves(records: Sequence[Record]) -> Tensor:
    """(attacked images, T)."""
    rows = [record.curve for record in records if record.attacked]
    return torch.from_numpy(np.stack(rows) if rows else np.zeros((0, len(records[0].curve) if records else 0))).double()


def queries_to_success(records: Sequence[Record]) -> Tensor:
    counts = [(record.found and record.first_success) or math.inf for record in records if record.attacked]
    return _doubles(counts)


def summarise(records: Sequence[Record], settings: Settings) -> dict[str, float]:
    """The logged figures. Rates are percentages; a figure over no images is NaN."""
    distances = closest_distances(records, settings.norm)
    correct = sum(record.prediction == record.label for record in records)
    fooled = int(within_epsilon(distances, settings.epsilon).sum())
    # A fixed-ε attack's distance is its own setting, not a measurement.
    summary = {
        f"median_{norm}": math.nan if settings.fixed_epsilon else float(median(column(records, norm)))
        for norm in ("l2", "linf", "l0")
    }
    summary |= {
        "median_closest_distance": math.nan if settings.fixed_epsilon else float(median(distances)),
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
    if len(referenced := column(records, "reference_distance")) or settings.reference:
        summary["median_reference"] = float(median(referenced))
        summary["median_best_known"] = best_known_median(records, settings.norm)
    return summary
