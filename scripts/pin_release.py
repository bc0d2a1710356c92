"""Save what a release promises to keep: python scripts/pin_release.py tests/released/COMMIT

Run it once, from the release's own commit. `tests/released/test_release.py` then holds all later code to it.
"""

from __future__ import annotations

import contextlib
import importlib
import inspect
import io
import json
import pickle
import pkgutil
import re
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import yaml
from torch import nn

import robusteval
from robusteval.attacks import ATTACKS
from robusteval.cli import COMMANDS, main
from robusteval.cli.grid import GRID_KEYS, PASSED_ON
from robusteval.runs.journal import FileJournal

CHECKOUT = Path(robusteval.__file__).parent.parent
PACKAGES = ("", ".attacks", ".callbacks", ".checking", ".data", ".engine", ".metrics", ".models", ".report", ".runs")
PACKAGES += (".whitebox",)
COMMON = ["--model.queries=120", "--model.epsilon=2", "--data.source=digits.npz", "--data.batch_size=2"]
TRAINING = {
    "model": {"source": "robusteval.models.SmallNet", "arguments": {"width": 2}},
    "data": {"source": "digits.npz", "batch_size": 2},
    "trainer": {
        "max_epochs": 1,
        "callbacks": [
            {"class_path": "robusteval.callbacks.AdversarialTraining", "init_args": {"queries": 20}},
            {"class_path": "robusteval.callbacks.RobustnessMonitor", "init_args": {"queries": 20, "count": 2}},
        ],
    },
}
RUNS = {
    "finished": ["test", "--model.source=demo", *COMMON],
    "unfinished": ["test", "--model.source=demo", "--model.attack=ttba", *COMMON],
    "journal": ["test", "--model.source=demo", "--model.attack=ttba", *COMMON],
    "onnx": ["test", "--model.source=model.onnx", "--model.mean=[0.13]", "--model.std=[0.31]", *COMMON],
    "fit": ["fit", "--config=fit.yaml"],
}


def parameters(target: object) -> list[list[str]] | None:
    try:
        return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(target).parameters.values()]
    except (TypeError, ValueError):
        return None


def public_names() -> dict[str, dict]:
    names = {}
    for package in (importlib.import_module(f"robusteval{name}") for name in PACKAGES):
        defined = [name for name, value in vars(package).items() if getattr(value, "__module__", 0) == package.__name__]
        for name in getattr(package, "__all__", [name for name in defined if not name.startswith("_")]):
            target = getattr(package, name)
            home = getattr(target, "__module__", "")
            names[f"{package.__name__}.{name}"] = {
                "home": home if home.startswith("robusteval") else package.__name__,
                "parameters": parameters(target) if inspect.isclass(target) or inspect.isfunction(target) else None,
            }
    return names


def flags(command: str) -> list[str]:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main([command, "--help_all"])
    # The Trainer's flags are Lightning's to keep.
    return sorted(set(re.findall(r"^  (?:-\w.*?, )?(--(?!trainer\.)[\w.]+)", text.getvalue(), re.MULTILINE)))


def config_keys() -> dict[str, list[str]]:
    keys = {"compare": [*GRID_KEYS, *PASSED_ON]}
    for command in ("test", "fit"):
        with contextlib.redirect_stdout(io.StringIO()) as text:
            main([command, "--print_config"])
        config = yaml.safe_load(text.getvalue())
        keys[command] = [*config, *(f"{section}.{key}" for section in ("model", "data") for key in config[section])]
    return keys


def import_paths() -> list[str]:
    """Every module, and every name that the docs or a stored config give by its path."""
    paths = {module.name for module in pkgutil.walk_packages(robusteval.__path__, "robusteval.")}
    for page in (*CHECKOUT.glob("*.md"), *CHECKOUT.glob("docs/*.md"), *CHECKOUT.glob("configs/**/*.yaml")):
        text = page.read_text(encoding="utf-8")
        paths.update(re.findall(r"\brobusteval(?:\.\w+)+", text))
        for module, names in re.findall(r"from (robusteval[\w.]*) import ([\w, ]+)", text):
            paths.update(f"{module}.{name.strip()}" for name in names.split(","))
    for config in Path().glob("*/config.yaml"):
        paths.update(re.findall(r"\brobusteval(?:\.\w+)+", config.read_text(encoding="utf-8")))
    return sorted(paths - {"robusteval.__main__"})


def interrupted(answers: int) -> contextlib.AbstractContextManager:
    """Ctrl-C, once the journal has been given this many answers."""
    keep = FileJournal.note

    def keep_and_stop(journal: FileJournal, keys: np.ndarray, labels: np.ndarray) -> None:
        nonlocal answers
        keep(journal, keys, labels)
        if (answers := answers - len(keys)) <= 0:
            raise KeyboardInterrupt

    return mock.patch.object(FileJournal, "note", keep_and_stop)


def write_inputs() -> None:
    digits = robusteval.load_images("demo")
    items = [digits[index] for index in range(6)]
    images, labels = torch.stack([item["image"] for item in items]), torch.tensor([item["label"] for item in items])
    np.savez_compressed("digits.npz", images=(images * 255).round().byte().numpy(), labels=labels.numpy())
    network = nn.Sequential(nn.AvgPool2d(4), nn.Flatten(), nn.Linear(49, 10)).eval()
    optimizer = torch.optim.Adam(network.parameters(), 0.05)
    for _ in range(30):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network((images - 0.13) / 0.31), labels).backward()
        optimizer.step()
    torch.onnx.export(network, images, "model.onnx", input_names=["x"], dynamic_axes={"x": {0: "n"}}, dynamo=False)


def make_unfinished(folder: Path) -> None:
    """As a kill after the first batch leaves it."""
    from robusteval.runs.folder import write_tables

    for path in sorted((folder / "batches").iterdir())[1:]:
        path.unlink()
    for path in [folder / "report.html", *folder.glob("*/00000[2-9].png")]:
        path.unlink()
    write_tables(robusteval.load_run(folder))


def pin(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with contextlib.chdir(folder):
        torch.manual_seed(0)
        write_inputs()
        Path("fit.yaml").write_text(json.dumps(TRAINING))
        for name, arguments in RUNS.items():
            with interrupted(400) if name == "journal" else contextlib.nullcontext():
                assert main([*arguments, f"--out={name}"]) == (130 if name == "journal" else 0)
        make_unfinished(Path("unfinished"))
        for path in [*Path().glob("*/report.html"), *Path().glob("*/.lock")]:
            path.unlink()
        for figures in Path().glob("*/figures"):
            shutil.rmtree(figures)
        manifest = Path("onnx/run.json")  # It names the model by an absolute path.
        manifest.write_text(manifest.read_text().replace(f"{Path.cwd()}/", ""))
        checkpoint = torch.load("fit/last.ckpt", weights_only=True)
        for state in checkpoint["callbacks"].values():
            state.update({key: "" for key, value in state.items() if str(value).startswith(str(Path.cwd()))})
        torch.save(checkpoint, "fit/last.ckpt")
        Path("attacks.pickle").write_bytes(pickle.dumps({name: kind() for name, kind in ATTACKS.items()}))
        pinned = {"runs": RUNS, "flags": {command: flags(command) for command in COMMANDS}, "names": public_names()}
        pinned |= {"config_keys": config_keys(), "imports": import_paths()}
        Path("release.json").write_text(json.dumps(pinned))


if __name__ == "__main__":
    pin(Path(sys.argv[1]).resolve())
