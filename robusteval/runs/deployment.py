"""A run's notes on extending, on a service's traffic, on front ends and on JPEG."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from robusteval.notes import Note
from robusteval.runs.survival import read_survival
from robusteval.runs.traffic import read_traffic

if TYPE_CHECKING:
    from robusteval.runs.folder import Run

_STEPS = {"resize": "resizing to {} pixels and back", "bits": "a depth of {} bits", "jpeg": "JPEG at quality {}"}


def notes(run: Run) -> Iterator[Note]:
    if budgets := run.settings.extended_from:
        steps = " to ".join(f"{budget:,}" for budget in (*budgets, run.settings.queries))
        text = f"This run was extended from {steps} queries an image, by going on from the earlier examples."
        yield Note("extended", "info", text)
    front_end = (run.manifest.model_spec or {}).get("front_end") or {}
    if in_front := [text.format(front_end[name]) for name, text in _STEPS.items() if front_end.get(name)]:
        text = f"In front of the model stood {', then '.join(in_front)}. Every example fools it through that."
        yield Note("front-end", "info", text)
    traffic, versions = read_traffic(run.path)
    if traffic.requests:
        version = f", as version {versions[0]}" if len(versions) == 1 else ""
        answered = f"The service answered for {traffic.rows:,} images in {traffic.requests:,} requests{version}."
        resent = f" Failed requests held {traffic.resent_rows:,} more, which were sent again and count as no queries."
        yield Note("traffic", "info", answered + (resent if traffic.resent_rows else ""))
    if len(versions) > 1:
        text = f"The processes met versions {' and '.join(versions)} of the model, so the figures mix them. Run anew."
        yield Note("versions-mixed", "warning", text)
    if survival := read_survival(run):
        counts = " and ".join(f"{count} at quality {quality}" for quality, count in survival.survivors.items())
        yield Note(
            "jpeg-survival",
            "info",
            f"Of {survival.examples} examples saved as JPEG, {counts} still fool the model. That took "
            f"{survival.examples * len(survival.survivors)} extra rows, which count as no queries.",
        )
