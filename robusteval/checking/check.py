"""The whole check."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch

from robusteval.checking.outcome import ModelCheck
from robusteval.checking.samples import sample_of
from robusteval.checking.timing import Stopwatch
from robusteval.checking.usual import Search
from robusteval.core.answers import Model
from robusteval.core.batch import Batch
from robusteval.core.decisions import OUTCOMES
from robusteval.core.facts import facts_of
from robusteval.engine.probing import observe
from robusteval.errors import InputError
from robusteval.harness.opening import warn_of
from robusteval.module import RobustnessModule
from robusteval.notes import Note, collecting

TIMED_IMAGES = 64


def check_model(model: Model, images: Any, labels: Any = None, **settings: Any) -> ModelCheck:
    """Look at a model and its images before a test. Print the result, or `write` it as a page with the pictures.

    Args:
        model: A model, or a `RobustnessModule` with its settings.
        images: A tensor or an array, a data set, a loader, or a source that `load_images` takes.
        labels: One class index for each image of a tensor or an array; for a source, as in `load_images`.
        settings: Those of `RobustnessModule`, such as `attack` and `queries`.
    """
    if isinstance(model, RobustnessModule) and settings:
        raise InputError(f"A RobustnessModule brings its own settings. Leave out {', '.join(settings)}.")
    module = model if isinstance(model, RobustnessModule) else RobustnessModule(model, **settings)
    sample, total = sample_of(images, labels, module.model, module.loader_statistics, module.settings.seed)
    return checked(module, sample, total)


def checked(
    module: RobustnessModule, sample: Batch, total: int | None, *, together: int = TIMED_IMAGES, most: int | None = None
) -> ModelCheck:
    """The test takes `total` images, `together` at a time, and stops once it has attacked `most`."""
    model, settings = module.model, module.settings
    if fault := facts_of(model).untrained:
        raise InputError(fault)
    with collecting(silent=True) as notes:  # They are the check's result, and so are not raised as well.
        seen = observe(model, sample, settings.query_batch_size)
        warn_of(seen, sample.labels, model, is_fair=True)
    if settings.decision:
        sample = dataclasses.replace(sample, labels=None)
    answers = [max(answer, 0) for answer in seen.predictions]  # An abstention is wrong under any label.
    right = [label == answer for label, answer in zip(sample.labels or answers, seen.predictions, strict=True)]
    facts = facts_of(model).having_seen(varies=seen.varies)
    search, stopwatch = Search(model, sample, right, settings.query_batch_size), Stopwatch(facts)
    with collecting(silent=True):
        better = search.clearly_better() if sample.labels else None
    if better:
        notes = [note for note in notes if note.code != "near-chance"]
        text = (
            f"It gets {sum(right)} of {len(right)} images right as it is, and {sum(better.right)} with {better.name}."
        )
        notes.insert(0, Note("wrongly-fed", "warning", f"The model seems to be fed wrongly. {text}"))
    rate = None
    if settings.method is not None:
        own = dataclasses.replace(sample, labels=answers)
        timed = own.only(list(range(min(together, TIMED_IMAGES, most or len(own), total or len(own), len(own)))))
        with collecting(silent=True) as later:
            rate = stopwatch.queries_a_second(timed, settings)
        notes += later
    notes = list(dict.fromkeys([*notes, *facts.notes]))
    attacked = total and min(most or total, total * (better.accuracy / 100 if better else sum(right) / len(right)))
    return ModelCheck(
        pictures=(facts.front_end or torch.clone)(sample.images.float()).cpu(),
        names=sample.names,
        labels=sample.labels,
        predictions=seen.predictions,
        conventions=dataclasses.replace(facts.conventions, class_names=OUTCOMES)
        if settings.decision
        else facts.conventions,
        classes=seen.classes,
        repeats=not seen.varies,
        depends_on_batch=seen.depends_on_batch,
        better=better,
        queries_a_second=rate,
        seconds=attacked * settings.queries / rate if rate and attacked is not None else None,
        rows=seen.rows + search.rows + stopwatch.rows,
        warnings=list(dict.fromkeys(note.text for note in notes if note.level == "warning")),
        notes=notes,
    )
