"""A run in a few lines of Markdown, for a pull request or a CI job's summary."""

from __future__ import annotations

import re
from collections.abc import Sequence

from robusteval.report.wording import metric_lines
from robusteval.runs.folder import Run
from robusteval.verdict.gates import GateResult

SUMMARY_FILE = "summary.md"


def summary_markdown(run: Run, gates: Sequence[GateResult] = ()) -> str:
    verdict = run.verdict
    outcome = "" if not gates else ", gates passed" if all(gate.passed for gate in gates) else ", gates FAILED"
    lines = [f"### robusteval: {verdict.trust}{outcome}", "", _text(verdict.why), ""]
    lines += [f"- {'Passed' if gate.passed else '**Failed**'}: {_text(gate.text)}" for gate in gates]
    lines += ["", f"| {_text(run.settings.attack)} on {_text(run.manifest.model_name)} | | 95 % interval |"]
    lines += ["| --- | ---: | ---: |"]
    lines += [f"| {line.title} | {line.value} | {line.interval} |" for line in metric_lines(run)]
    lines += ["", _text(verdict.weakest), ""]
    lines += [f"- Warning: {_text(note.text)}" for note in verdict.notes if note.level == "warning"]
    lines += ["", "Next: " + verdict.next_step]  # Our own words alone, so its backticks may stay.
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)) + "\n"


def _text(text: str) -> str:
    """Names are the user's: none may become markup, a link or a mention."""
    escaped = re.sub(r"([\\|*_`\[\]<>&~$!#])", r"\\\1", " ".join(text.split()))
    return re.sub(r"(@|:(?=//)|(?<=www)\.)", "\\1\u2060", escaped)
