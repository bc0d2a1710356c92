"""The recount: ask the model about every saved image again, and recompute every figure."""

from __future__ import annotations

import os
from collections.abc import Iterator

import torch

from robusteval.engine.oracle import Oracle
from robusteval.engine.result import MISCLASSIFIED, measure
from robusteval.errors import InputError
from robusteval.forms.answers import Model
from robusteval.models.classifier import fingerprint
from robusteval.records import Record
from robusteval.runs.folder import Run, load_run
from robusteval.runs.stored_model import stored_model
from robusteval.runs.verify_tables import same_number, table_faults


def verify_run(folder: str | os.PathLike[str], model: Model | None = None) -> list[str]:
    """Every mismatch, as a sentence; none means that the run holds. By default the run's own model is loaded."""
    return faults_of(load_run(folder), model)


def faults_of(run: Run, model: Model | None) -> list[str]:
    if model is None:
        model = stored_model(run)
        changed = fingerprint(model) != run.manifest.model_fingerprint
    else:
        changed = False  # The caller may have wrapped it differently; its answers decide.
    faults = ["The model's weights are not those that were attacked."] if changed else []
    if not run.complete:
        faults.append("The run is unfinished. Run the same command again to finish it.")
    return faults + image_faults(run, model) + (list(table_faults(run)) if run.complete else [])


def image_faults(run: Run, model: Model) -> list[str]:
    faults = []
    for record in run.records:
        try:
            faults += [f"Image {record.name}: {fault}." for fault in _image_faults(run, record, model)]
        except InputError as error:
            faults.append(f"Image {record.name}: {error}")
    return faults


def _image_faults(run: Run, record: Record, model: Model) -> Iterator[str]:
    original = run.original(record.index)[None]
    example = run.example(record.index)[None] if record.found else original
    if example.shape != original.shape or not (example.min() >= 0 and example.max() <= 1):
        yield "the example is not a valid image of the original's shape"
        return
    oracle = Oracle(model, original)
    with oracle.ready():  # One at a time, as the example was confirmed.
        clean, fooled = oracle.predict(torch.cat([original, example]), [record.name] * 2, 1)
    if clean != record.prediction or (record.status == MISCLASSIFIED) != (clean != record.label):
        yield f"the original is class {clean}, but is recorded as {record.prediction} ({record.status})"
    if record.found and (fooled == record.label or record.target not in (None, fooled)):
        yield f"the example is not adversarial (class {fooled})"
    elif record.found and fooled != record.adversarial_label:
        yield f"the example is class {fooled}, but is recorded as {record.adversarial_label}"
    if record.queries > run.settings.queries:
        yield f"{record.queries} queries are over the budget"
    for name, value in measure(original, example, torch.tensor([record.found])).items():
        recorded = getattr(record, name)
        if (record.found or recorded is not None) and not same_number(recorded, float(value)):
            yield f"{name} is {float(value):.6g}, but is recorded as {recorded}"
