"""What each release stored and named, held against today's code. `scripts/pin_release.py` makes the folders."""

import importlib
import inspect
import json
import pickle
import pkgutil
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from robusteval import load_model, load_run, verify_run
from robusteval.attacks import ATTACKS, Ttba
from robusteval.cli import main
from robusteval.models.classifier import fingerprint
from robusteval.notes import warn
from robusteval.report.wording import cautions
from robusteval.runs.journal import FileJournal
from scripts.pin_release import config_keys

from ..toys import read_rows

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/release.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    return json.loads(Path("release.json").read_text())


@pytest.mark.parametrize("name", ["finished", "onnx"])
def test_a_finished_folder_loads_verifies_reports_and_resumes(release, name):
    run, rows = load_run(name), read_rows(f"{name}/records.csv")
    assert run.complete
    assert [record.l2 for record in run.records] == [float(row["l2"]) for row in rows]
    assert fingerprint(load_model(**run.manifest.model_spec)) == run.manifest.model_fingerprint
    assert verify_run(name) == []
    assert main(["report", name]) == 0
    assert "Median L2" in Path(name, "report.html").read_text(encoding="utf-8")
    assert verify_run(name) == []
    assert main([*release["runs"][name], f"--out={name}"]) == 0
    assert load_run(name).records == run.records
    assert verify_run(name) == []


@pytest.mark.parametrize("revision", [1, 99])
def test_an_unfinished_folder_resumes_and_says_if_it_mixes_revisions(release, monkeypatch, revision):
    before = load_run("unfinished")
    assert (before.complete, len(before.records)) == (False, 2)
    monkeypatch.setattr(Ttba, "revision", revision + before.records[0].revision - 1)
    assert main([*release["runs"]["unfinished"], "--out=unfinished"]) == 0
    after = load_run("unfinished")
    assert (after.complete, len(after.records), after.records[:2]) == (True, 6, before.records)
    assert verify_run("unfinished") == []
    assert any("mixes revisions" in note for note in cautions(after)) == (revision != 1)


def test_an_open_journal_is_replayed(release, monkeypatch):
    if "journal" not in release["runs"]:
        pytest.skip("This release kept no journal.")
    recalled, recall = [], FileJournal.recall
    monkeypatch.setattr(FileJournal, "recall", lambda *given: recalled.append(recall(*given)) or recalled[-1])
    before = load_run("journal")
    assert main([*release["runs"]["journal"], "--out=journal"]) == 0
    after = load_run("journal")
    assert (after.complete, after.records[:2], verify_run("journal")) == (True, before.records, [])
    # Another CPU may round a probe otherwise, and the search then goes its own way.
    assert np.isfinite(np.concatenate(recalled)).sum() >= 10


def test_import_paths_and_config_keys_stay(release):
    for path in release.get("imports", ()):
        pkgutil.resolve_name(path)
    now = config_keys() if "config_keys" in release else {}
    assert {command: set(release["config_keys"][command]) - set(keys) for command, keys in now.items()} == {
        command: set() for command in now
    }


def test_a_moved_module_is_the_same_object_and_released_warning_classes_filter():
    from robusteval.forms.conventions import Conventions

    from robusteval.engine.batch import NearChanceWarning
    from robusteval.engine.repeats import RandomisedWarning

    assert Conventions is importlib.import_module("robusteval.core.conventions").Conventions
    for category, code in ((NearChanceWarning, "near-chance"), (RandomisedWarning, "randomised")):
        with warnings.catch_warnings(), pytest.raises(category):
            warnings.filterwarnings("error", category=category)
            warn(code, "text")


def test_the_checkpoint_resumes(release):
    before = torch.load("fit/last.ckpt", weights_only=True)
    assert main([*release["runs"]["fit"], "--out=fit", "--trainer.max_epochs=2"]) == 0
    after = torch.load("fit/last.ckpt", weights_only=True)
    assert (after["epoch"], after["global_step"]) == (1, 2 * before["global_step"])


def test_names_stay_where_they_were_and_calls_still_bind(release):
    for path, pinned in release["names"].items():
        package, _, name = path.rpartition(".")
        for module in (package, pinned["home"]):
            target = getattr(importlib.import_module(module), name)
            if pinned["parameters"] is None:
                continue
            now = inspect.signature(target)
            named = [entry for entry in pinned["parameters"] if not entry[1].startswith("VAR")]
            by_position = [key for key, kind, _ in named if kind != "KEYWORD_ONLY"]
            assert list(now.parameters)[: len(by_position)] == by_position, path
            now.bind(*by_position, **{key: key for key, kind, _ in named if kind == "KEYWORD_ONLY"})
            now.bind(
                *(key for key, kind, _ in named if kind == "POSITIONAL_ONLY"),
                **{key: key for key, kind, default in named if kind != "POSITIONAL_ONLY" and "_empty" in default},
            )
            changed = [
                key
                for key, _, default in named
                if "_empty" not in default
                and repr(now.parameters[key].default) != default
                and (key, default) not in [(name, repr(was)) for name, was in getattr(target, "former_defaults", ())]
            ]
            assert changed == [], path


def test_pickled_attacks_load(release):
    attacks = pickle.loads(Path("attacks.pickle").read_bytes())
    for name, attack in attacks.items():
        assert attack in (ATTACKS[name](), ATTACKS[name](**dict(ATTACKS[name].former_defaults))), name


def test_flags_stay(release, capsys):
    for command, flags in release["flags"].items():
        assert main([command, "--help_all"]) == 0
        words = set(capsys.readouterr().out.replace(",", " ").replace("=", " ").replace("[", " ").split())
        assert set(flags) - words == set(), command
