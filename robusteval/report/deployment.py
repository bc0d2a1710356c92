"""A report's notes on extending, on a service's traffic, on front ends and on JPEG."""

from __future__ import annotations

from collections.abc import Iterator

from robusteval.runs.folder import Run
from robusteval.runs.survival import read_survival
from robusteval.runs.traffic import read_traffic

_STEPS = {"resize": "resizing to {} pixels and back", "bits": "a depth of {} bits", "jpeg": "JPEG at quality {}"}


def notes(run: Run) -> Iterator[str]:
    if budgets := run.settings.extended_from:
        steps = " to ".join(f"{budget:,}" for budget in (*budgets, run.settings.queries))
        yield f"This run was extended from {steps} queries an image, by going on from the earlier examples."
    front_end = (run.manifest.model_spec or {}).get("front_end") or {}
    if in_front := [text.format(front_end[name]) for name, text in _STEPS.items() if front_end.get(name)]:
        yield f"In front of the model stood {', then '.join(in_front)}. Every example fools it through that."
    traffic, versions = read_traffic(run.path)
    if traffic.requests:
        version = f", as version {versions[0]}" if len(versions) == 1 else ""
        answered = f"The service answered for {traffic.rows:,} images in {traffic.requests:,} requests{version}."
        resent = f" Failed requests held {traffic.resent_rows:,} more, which were sent again and count as no queries."
        yield answered + (resent if traffic.resent_rows else "")
    if len(versions) > 1:
        yield f"The processes met versions {' and '.join(versions)} of the model, so the figures mix them. Run anew."
    if survival := read_survival(run):
        counts = " and ".join(f"{count} at quality {quality}" for quality, count in survival.survivors.items())
        yield (
            f"Of {survival.examples} examples saved as JPEG, {counts} still fool the model. That took "
            f"{survival.examples * len(survival.survivors)} extra rows, which count as no queries."
        )
