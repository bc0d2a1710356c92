"""The recount: ask the model about every saved image again, and recompute every figure."""

from __future__ import annotations

import os
from collections.abc import Iterator

import torch
from torch import Tensor

from robusteval.core.answers import Model
from robusteval.core.facts import conventions_of
from robusteval.core.pixels import lengths
from robusteval.engine.oracle import Oracle
from robusteval.engine.result import MISCLASSIFIED, measure
from robusteval.errors import InputError
from robusteval.models.fingerprints import fingerprint, same_fingerprint
from robusteval.runs import verify_chance
from robusteval.runs.folder import Run, load_run
from robusteval.runs.stored_model import judged_as_stored, stored_model
from robusteval.runs.verify_tables import same_number, table_faults
from robusteval.verdict.records import Record


def verify_run(folder: str | os.PathLike[str], model: Model | None = None) -> list[str]:
    """Every mismatch, as a sentence; none means that the run holds. By default the run's own model is loaded."""
    return faults_of(load_run(folder), model)


def faults_of(run: Run, model: Model | None) -> list[str]:
    if model is None:
        model = stored_model(run)
        changed = not same_fingerprint(run.manifest.model_fingerprint, fingerprint(model))
    else:
        model = judged_as_stored(run, model)
        changed = False  # The caller may have wrapped it differently; its answers decide.
    faults = ["The model's weights are not those that were attacked."] if changed else []
    if not run.complete:
        faults.append("The run is unfinished. Run the same command again to finish it.")
    return faults + image_faults(run, model) + (list(table_faults(run)) if run.complete else [])


def image_faults(run: Run, model: Model) -> list[str]:
    faults = []
    by_chance = any(record.repeats for record in run.records) or bool(conventions_of(model).randomised)
    mispredicted = []
    for record in run.records:
        try:
            original = run.original(record.index)[None]
            with (oracle := Oracle(model, original)).ready():
                mispredicted += [
                    f"Image {record.name}: {fault}." for fault in _original_faults(record, original, oracle, by_chance)
                ]
                faults += [f"Image {record.name}: {fault}." for fault in _example_faults(run, record, original, oracle)]
        except InputError as error:
            faults.append(f"Image {record.name}: {error}")
    if not by_chance or verify_chance.are_too_many(len(mispredicted), len(run.records)):
        faults += mispredicted
    return faults


def _answers(oracle: Oracle, image: Tensor, record: Record, count: int, of: Tensor | None = None) -> Iterator[int]:
    """One at a time, as the example was confirmed."""
    return (oracle.predict(image, [record.name], 1, of)[0] for _ in range(count))


def _original_faults(record: Record, original: Tensor, oracle: Oracle, by_chance: bool) -> Iterator[str]:
    for clean in _answers(oracle, original, record, verify_chance.REPEATS if by_chance else 1):
        if clean == record.prediction:
            return
    yield f"the original is class {clean}, but is recorded as {record.prediction} ({record.status})"


def _example_faults(run: Run, record: Record, original: Tensor, oracle: Oracle) -> Iterator[str]:
    if (record.status == MISCLASSIFIED) != (record.prediction != record.label):
        yield f"the original is recorded as class {record.prediction}, and yet as {record.status}"
    example = run.example(record.index)[None] if record.found else original
    if example.shape != original.shape or not (example.min() >= 0 and example.max() <= 1):
        yield "the example is not a valid image of the original's shape"
        return
    if (mask := run.mask(record.index)) is not None and (
        mask.shape != original.shape[1:] or (example != original)[0][~mask].any()
    ):
        yield "the example changes entries outside its mask"
    if record.found and record.repeats:
        answers = list(_answers(oracle, example, record, verify_chance.REPEATS, original))
        yield from verify_chance.example_faults(record, answers, int(run.summary["found"]))
    elif record.found:
        (fooled,) = _answers(oracle, example, record, 1, original)
        if not verify_chance.is_fooled(record, fooled):
            yield f"the example is not adversarial (class {fooled})"
        elif fooled != record.adversarial_label:
            yield f"the example is class {fooled}, but is recorded as {record.adversarial_label}"
    yield from _other_example_faults(run, record, original, oracle)
    if record.queries > run.settings.queries:
        yield f"{record.queries} queries are over the budget"
    for name, value in measure(original, example, torch.tensor([record.found])).items():
        recorded = getattr(record, name)
        if (record.found or recorded is not None) and not same_number(recorded, float(value)):
            yield f"{name} is {float(value):.6g}, but is recorded as {recorded}"


def _other_example_faults(run: Run, record: Record, original: Tensor, oracle: Oracle) -> Iterator[str]:
    norm, mask = run.settings.norm, run.mask(record.index)
    if record.closest(norm) > getattr(record, norm) * (1 + 1e-6):
        yield "its closest example is recorded as farther than the returned one"
    # An extended run of an earlier format has the full reference's distances, and not its images.
    needed = {kind: value for kind, value in record.other_examples(norm).items() if kind == "closest"}
    is_complete = not (run.settings.reference and run.settings.extended_from)
    for kind, recorded in (record.other_examples(norm) if is_complete else needed | run.other_examples(record)).items():
        example = run.example(record.index, kind)[None]
        if example.shape != original.shape or (mask is not None and (example != original)[0][~mask].any()):
            yield f"the {kind} example has another shape, or changes entries outside its mask"
        elif not same_number(recorded, distance := float(lengths(example - original, norm))):
            yield f"the {kind} example is {distance:.6g} away, but is recorded as {recorded}"
        elif not record.repeats:
            (answer,) = _answers(oracle, example, record, 1, original)
            if not verify_chance.is_fooled(record, answer):
                yield f"the {kind} example is not adversarial (class {answer})"
