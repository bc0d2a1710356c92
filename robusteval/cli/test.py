"""`robusteval test`, and its gates."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning.callbacks import LambdaCallback

from robusteval.cli import terminal
from robusteval.cli.lightning import Command, run_test, with_configs_read
from robusteval.core.textfiles import MAX_YAML_BYTES, read_text
from robusteval.errors import InputError
from robusteval.report.markdown import SUMMARY_FILE, summary_markdown
from robusteval.runs.folder import Run, load_run
from robusteval.runs.outputs import Output
from robusteval.verdict.baseline import against_baseline, check_same_images, check_same_test
from robusteval.verdict.gates import THRESHOLDS, GateResult, Gates

THRESHOLD_MISSED = 3


def test_command(arguments: list[str]) -> int:
    given = with_configs_read(arguments)
    for path in getattr(given, "config_files", ()):
        _refuse_blank_gates(Path(path))
    command = Command("test", given)
    config = command.config
    gates = Gates({key: config[key] for key in THRESHOLDS if config[key] is not None}, config.gate_on)
    gates.check(command.model.settings, only_correct=config.data.only_correct)
    baseline = None if config.baseline is None else _baseline(command)
    if command.out.is_dir():
        Output(command.out, "run", command.inputs).check(SUMMARY_FILE)
    run = run_test(command, shlex.join(["robusteval", "test", *arguments]))
    if run is None:
        return 0
    results = gates.results(run.evidence) + (against_baseline(baseline.evidence, run.evidence) if baseline else [])
    if results and run.verdict.trust == "void":
        results = [GateResult("evidence", False, f"The run is void, so no gate passes. {run.verdict.why}")]
    Output(run.path, "run").write(SUMMARY_FILE, summary_markdown(run, results))
    terminal.print_run(run)
    terminal.print_gates(results)
    if results and gates.on == "attack" and not baseline and run.verdict.trust == "loose":
        terminal.paragraph("These gates judged the label-only figure, which is loose. See `--gate_on closest`.")
    print(f"\nReport: {run.path / 'report.html'}")
    if not run.summary["attacked"]:
        raise InputError(f"{run.verdict.why} {run.verdict.next_step}")
    for result in results:
        if not result.passed:
            print(f"robusteval: threshold missed: {result.text}", file=sys.stderr)
    return THRESHOLD_MISSED * any(not result.passed for result in results)


def _refuse_blank_gates(path: Path) -> None:
    """As a template leaves it when its variable is unset. `null` is a choice, and switches a gate off."""
    root: Any = yaml.compose(read_text(path, MAX_YAML_BYTES), yaml.SafeLoader)
    for key, value in root.value:
        if (name := str(key.value).strip().lower()) in (*THRESHOLDS, "baseline") and value.value == "":
            raise InputError(f"{path}: `{name}` has no value, so it would check nothing. Give one, or write null.")


def _baseline(command: Command) -> Run:
    """Whatever would keep the two runs from being compared is refused before the first query."""
    if not command.config.baseline.strip():
        raise InputError("--baseline is empty. Give the folder of a finished run, or leave it out.")
    run = load_run(Path(command.config.baseline).expanduser())
    if command.out.exists() and command.out.samefile(run.path):
        raise InputError("--baseline is this test's own folder, and a run always equals itself. Give another --out.")
    if not run.complete:
        raise InputError(f"The baseline {run.path} is unfinished. Run its command again to finish it.")
    if run.verdict.trust == "void":
        raise InputError(f"The baseline {run.path} is void. {run.verdict.why} Make a new baseline.")
    if command.config.data.only_correct:
        raise InputError("data.only_correct hides the images that this model gets wrong from --baseline. Leave it out.")
    check_same_test(run.settings, command.model.settings, run.path)

    def check_images(trainer: Any, module: Any) -> None:
        planned = module.evaluations()[0].plan.digests().values()
        check_same_images(run.evidence, [entry.partition(":")[0] for entry in planned], run.path)

    command.trainer.callbacks.append(LambdaCallback(on_test_start=check_images))  # type: ignore[attr-defined]
    return run
