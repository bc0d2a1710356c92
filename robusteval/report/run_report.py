"""The report of one run."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path
from typing import Any

from robusteval.report import wording
from robusteval.report.figures import standard_plots
from robusteval.report.gallery import SMALL_SIDE, panels, representative
from robusteval.report.pages import write_page
from robusteval.runs.findings import read_findings
from robusteval.runs.folder import Run, has_images, load_run

SHOWN_FAILURES = 24
SHOWN_CHANGES = 9
SHOWN_CLASSES = 1000


def write_report(run: Run | str | os.PathLike[str]) -> Path:
    """Write `report.html` and `figures/` into a run folder, finished or not."""
    run = run if isinstance(run, Run) else load_run(run)
    settings = run.settings
    measure = "first_success" if settings.fixed_epsilon else settings.norm
    on_disk = [record for record in run.records if has_images(run.path, record)]
    gallery = {
        title: [(record, panels(run.original(record.index), run.example(record.index))) for record in records]
        for title, records in representative(on_disk, measure).items()
    }
    failures = [record for record in on_disk if record.attacked and not record.found]
    changes: dict[int, Counter[int | None]] = {record.label: Counter() for record in run.records}
    for record in run.records:
        changes[record.label].update([record.adversarial_label] * record.found)
    return write_page(
        run.path,
        "run.html",
        standard_plots([(settings.attack, run)]),
        run=run,
        norm=wording.NORM_NAMES[settings.norm],
        headline=wording.headline(run),
        threat_model=wording.threat_model(settings),
        verdict=run.verdict,
        notes=run.verdict.notes,
        lines=wording.metric_lines(run),
        classes=list(run.verdict.by_class.items())[:SHOWN_CLASSES],
        changes={label: counts.most_common(SHOWN_CHANGES) for label, counts in changes.items()},
        gallery=gallery,
        crisp=bool(run.image_shape and max(run.image_shape[1:]) <= SMALL_SIDE),
        failures=[(record, run.original(record.index)) for record in failures[:SHOWN_FAILURES]],
        more_failures=max(0, len(failures) - SHOWN_FAILURES),
        settings=_shown_settings(run),
    )


def _shown_settings(run: Run) -> dict[str, Any]:
    settings, manifest = run.settings.stored(), run.manifest
    findings = read_findings(run.path)
    options = settings.pop("attack_options")
    del settings["fixed_epsilon"], settings["anytime"]
    settings["guides"] = (
        ", ".join(f"{guide['name']} ({guide['fingerprint']})" for guide in settings["guides"] or ()) or None
    )
    if won := Counter(record.search for record in run.records if record.search):
        settings["searches that won"] = ", ".join(f"{name}: {count}" for name, count in won.most_common())
    if isinstance(settings["targets"], list):
        settings["targets"] = "one per image"
    return {
        "model": manifest.model_name,
        "model fingerprint": manifest.model_fingerprint,
        "model conventions": ", ".join(
            f"{key} = {value}" for key, value in (manifest.conventions or {}).items() if value is not None
        )
        or "not stored",
        "opening check": f"{findings.check_rows} rows, which count as no queries",
        "other rows that count as none": f"{findings.recheck_rows} to know the model again, and "
        f"{sum(record.reference_rows for record in run.records):,} for the short reference",
        **{key: "none" if value is None else value for key, value in settings.items()},
        "attack options": ", ".join(f"{key} = {value}" for key, value in options.items() if value is not None)
        or "none",
        "versions": ", ".join(f"{name} {version}" for name, version in manifest.versions.items()),
    }
