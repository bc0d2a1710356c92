"""Rendering a page with its figures."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from robusteval.report import wording
from robusteval.report.figures import Plot
from robusteval.report.gallery import data_uri
from robusteval.runs.outputs import Output
from robusteval.verdict.judge import COLOURS, as_html

_PLOTS = ("distance", "success", "accuracy", "sparsity")
_STUDIES = ("study-distance", "study-l0", "study-success", "study-pp")
RUN_PAGES = ("report.html", *(f"figures/{name}.svg" for name in _PLOTS))
"""What a run's report may write, to be checked before the work."""
COMPARISON_PAGES = (
    *RUN_PAGES,
    *(f"figures/{name}.svg" for name in _STUDIES),
    *("table.md", "table.csv", "table.tex", "comparison.json"),
)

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
    "prose": lambda text: Markup(as_html(text)),
    "colour": COLOURS.__getitem__,
    "svg": lambda svg: "data:image/svg+xml;base64," + base64.b64encode(svg.encode(errors="replace")).decode(),
}


def rendered(template: str, **context: Any) -> str:
    return _TEMPLATES.get_template(template).render(**context)


def write_page(folder: Path, template: str, plots: list[Plot], **context: Any) -> Path:
    """`report.html`, and each plot again in `figures/` for use in papers."""
    output = Output(folder, Path(template).stem)
    files = {f"figures/{plot.name}.svg": plot.svg for plot in plots}
    files["report.html"] = rendered(template, plots=plots, **context)
    output.check(*files)
    for name, content in files.items():
        output.write(name, content)
    return folder / "report.html"
