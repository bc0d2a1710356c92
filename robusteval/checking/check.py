"""The whole check."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from robusteval.checking.outcome import ModelCheck
from robusteval.checking.samples import sample_of
from robusteval.checking.timing import Stopwatch
from robusteval.checking.usual import Convention, Search
from robusteval.engine.batch import NearChanceWarning
from robusteval.engine.probing import observe
from robusteval.errors import InputError, RobustevalWarning
from robusteval.forms.answers import Model
from robusteval.forms.batch import Batch
from robusteval.forms.conventions import conventions_of
from robusteval.module import RobustnessModule
from robusteval.opening import warn_of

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
    with _collected() as notes:
        seen = observe(model, sample, settings.query_batch_size)
        warn_of(seen, sample.labels, model, is_fair=True)
    answers = [max(answer, 0) for answer in seen.predictions]  # An abstention is wrong under any label.
    right = [label == answer for label, answer in zip(sample.labels or answers, seen.predictions, strict=True)]
    search, stopwatch = Search(model, sample, right, settings.query_batch_size), Stopwatch(model)
    with _collected():
        better = search.clearly_better() if sample.labels else None
    if better:
        notes = [note for note in notes if not isinstance(note, NearChanceWarning)]
    rate = None
    if settings.method is not None:
        own = dataclasses.replace(sample, labels=answers)
        timed = own.only(list(range(min(together, TIMED_IMAGES, most or len(own), total or len(own), len(own)))))
        with _collected() as later:
            rate = stopwatch.queries_a_second(timed, dataclasses.replace(settings, seen_to_vary=seen.varies))
        notes += [note for note in later if not isinstance(note, NearChanceWarning)]
    attacked = total and min(most or total, total * (better.accuracy / 100 if better else sum(right) / len(right)))
    return ModelCheck(
        pictures=_as_the_model_gets_them(model, sample.images),
        names=sample.names,
        labels=sample.labels,
        predictions=seen.predictions,
        conventions=conventions_of(model),
        classes=seen.classes,
        repeats=not seen.varies,
        depends_on_batch=seen.depends_on_batch,
        better=better,
        queries_a_second=rate,
        seconds=attacked * settings.queries / rate if rate and attacked is not None else None,
        rows=seen.rows + search.rows + stopwatch.rows,
        warnings=list(dict.fromkeys([*_wrongly_fed(better, right), *map(str, notes)])),
    )


def _wrongly_fed(better: Convention | None, right: list[bool]) -> Iterator[str]:
    if better:
        yield (
            f"The model seems to be fed wrongly. It gets {sum(right)} of {len(right)} images right as it is, and "
            f"{sum(better.right)} with {better.name}."
        )


def _as_the_model_gets_them(model: Model, images: Tensor) -> Tensor:
    front_end = getattr(model, "front_end", None) if getattr(model, "reads_answers", False) else None
    pictures: Tensor = images.float() if front_end is None else front_end(images.float())
    return pictures.cpu()


@contextlib.contextmanager
def _collected() -> Iterator[list[RobustevalWarning]]:
    """They are the check's result, and so are not raised as well."""
    notes: list[RobustevalWarning] = []
    RobustevalWarning.listeners.append(listener := lambda warning: notes.append(warning))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RobustevalWarning)
            yield notes
    finally:
        RobustevalWarning.listeners.remove(listener)
