"""Rendering a page with its figures."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import jinja2

from robusteval.report import wording
from robusteval.report.figures import Plot
from robusteval.report.gallery import data_uri
from robusteval.runs.files import write_atomically

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("robusteval.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {
    "number": wording.number,
    "percent": wording.percent,
    "whole": wording.whole,
    "span": wording.span,
    "picture": data_uri,
    "svg": lambda svg: "data:image/svg+xml;base64," + base64.b64encode(svg.encode(errors="replace")).decode(),
}


def rendered(template: str, **context: Any) -> str:
    return _TEMPLATES.get_template(template).render(**context)


def write_page(folder: Path, template: str, plots: list[Plot], **context: Any) -> Path:
    """`report.html`, and each plot again in `figures/` for use in papers."""
    for plot in plots:
        write_atomically(folder / "figures" / f"{plot.name}.svg", plot.svg)
    page = folder / "report.html"
    write_atomically(page, rendered(template, plots=plots, **context))
    return page
