"""The model of a stored run. A folder may be a stranger's, so a URL in it is never called."""

from __future__ import annotations

from typing import Any

import torch

from robusteval.core.decisions import is_ready_made
from robusteval.core.facts import conventions_of
from robusteval.errors import InputError
from robusteval.models.classifier import Classifier
from robusteval.models.fingerprints import fingerprint, same_fingerprint
from robusteval.models.loading import load_model
from robusteval.models.remote.options import holds_url, is_url
from robusteval.runs.folder import Run
from robusteval.runs.recheck import Recheck


def stored_model(run: Run, source: str | None = None, weights: str | None = None) -> Classifier:
    """`source` and `weights` stand in for the stored ones."""
    spec: dict[str, Any] = dict(run.manifest.model_spec or {})
    if source and (is_url(source) or is_url(spec.get("source"))):
        spec["weights"] = None
        if is_url(source) != is_url(spec.get("source")):  # A class's arguments are not a service's.
            spec["arguments"] = None
    spec |= {name: value for name, value in (("source", source), ("weights", weights)) if value}
    if "source" not in spec:
        raise InputError(
            f"{run.path} was made in Python with a model that cannot be loaded by name. "
            "Give --model and --weights, or call robusteval.verify_run(folder, model)."
        )
    if not is_url(source) and holds_url([spec["source"], spec.get("arguments")]):
        raise InputError(
            f"{run.path} names a service, and an address that stands in a folder is never called. If the service is "
            "yours to test, name it yourself: --model URL, or load_model(URL) in Python. run.json has the address."
        )
    return judged_as_stored(run, load_model(**spec))


def judged_as_stored(run: Run, model: Any) -> Any:
    """With the run's `fooled`, where the model brings none."""
    stored = run.settings.decision
    if stored is None or conventions_of(model).fooled is not None:
        return model
    if not is_ready_made(stored):
        raise InputError(
            f"{run.path} was judged by the function {stored}, which a folder cannot hold. "
            "Give it again in Python: robusteval.verify_run(folder, load_model(model, fooled=function))."
        )
    return load_model(model, fooled=stored)


def check_attacked(run: Run, model: Classifier, *, named: bool) -> int:
    """Before more is asked for a run. Returns the rows that it took.

    A model that the user has `named` may be wrapped in another way.
    """
    is_alike = same_fingerprint(run.manifest.model_fingerprint, fingerprint(model))
    if not (named or is_alike):
        raise InputError(f"The model's weights are not those that {run.path} attacked. Give those as --weights.")
    recheck = Recheck(run, model, torch.device("cpu"), by_scores=is_alike)
    if difference := recheck.difference():
        raise InputError(
            f"{run.path} does not hold for this model: {difference}. Give the model that was attacked, "
            "or test this one afresh into another folder."
        )
    return recheck.rows
