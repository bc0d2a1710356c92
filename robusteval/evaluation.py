"""One batch, attacked as the settings say and turned into records."""

from __future__ import annotations

import dataclasses

from torch import Tensor

from robusteval.engine.oracle import Oracle
from robusteval.engine.pool import Pool
from robusteval.engine.run import attack_batch
from robusteval.engine.scheduler import Progress
from robusteval.forms.answers import Model
from robusteval.forms.batch import Batch
from robusteval.records import Record, make_records
from robusteval.settings import Settings
from robusteval.whitebox.reference import reference_batch


def evaluate(
    model: Model, batch: Batch, settings: Settings, pool: Pool | None, progress: Progress | None
) -> tuple[list[Record], Tensor]:
    """The batch's records, and its examples as floats. Without labels, the model's own predictions stand in."""
    if not len(batch):
        return [], batch.images
    batch = dataclasses.replace(batch, labels=batch.labels or _own_labels(model, batch), given_as_bytes=False)
    if settings.method is None:
        result = reference_batch(model, batch, settings)
        reference = result if settings.reference else None
    else:
        # First, so that a model without gradients is refused before hours of queries.
        reference = reference_batch(model, batch, settings) if settings.reference else None
        result = attack_batch(model, batch, settings, pool, progress)
    return make_records(result, batch, settings, reference), result.adversarial


def _own_labels(model: Model, batch: Batch) -> list[int]:
    oracle = Oracle(model, batch.images)
    with oracle.ready():
        return oracle.predict(batch.images, batch.names, len(batch))
