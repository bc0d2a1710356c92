"""Runs the device tests and the throughput benchmark on your GPU, and prints a table for a bug report.

It needs the `dev` extra, and downloads nothing.
"""

from __future__ import annotations

import argparse
import contextlib
import copy
import os
import platform
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import torch
from overhead import CountedLinear
from tabulate import tabulate
from throughput import best_rate
from torch import Tensor, nn
from torchvision.models import resnet18

from robusteval import load_model, run_attack
from robusteval.attacks import Attack, GuidedDrift
from robusteval.cli.process import keep_freed_memory

ROOT = Path(__file__).parent.parent
sys.path.append(str(ROOT))
from tests.devices import simulated  # noqa: E402

Trial = tuple[str, nn.Module, Tensor, Attack | str, int]
"""A model's name, the model, its images, an attack, and its queries."""


def trials(count: int) -> list[Trial]:
    """Speed does not depend on the weights, so these are random."""
    torch.manual_seed(0)
    digits, photos = torch.randint(256, (count, 1, 28, 28)) / 255, torch.randint(256, (count // 4, 3, 64, 64)) / 255
    free, demo, network = CountedLinear(), load_model("demo"), resnet18(num_classes=10).eval()
    with torch.no_grad():
        network.fc.bias -= network(photos).mean(0)  # So that the images fall into several classes.
    return [
        ("one linear layer", free, digits, "sparse-drift", 2000),
        ("the demo's", demo, digits, "sparse-drift", 500),
        ("the demo's", demo, digits, "lp-efficient", 500),
        ("ResNet-18, 64×64", network, photos, GuidedDrift(guide=resnet18().eval()), 50),
    ]


def rates(trial: Trial, device: str) -> tuple[float, float]:
    """Queries a second, and the bare model's rows a second."""
    _, model, images, attack, queries = trial
    with simulated.second_device() if device == simulated.DEVICE else contextlib.nullcontext():
        model, images = copy.deepcopy(model).to(device), images.to(device)
        with torch.no_grad():
            labels = model(images).argmax(1)
        bare, began = best_rate(model, images, seconds=0.1), time.perf_counter()
        spent = int(run_attack(model, images, labels, attack, queries).queries.sum())
        return spent / (time.perf_counter() - began), bare


def row(trial: Trial, device: str) -> list[str]:
    here, _ = rates(trial, "cpu")
    cells = [trial[0], getattr(trial[3], "label", trial[3]), f"{here:,.0f}"]
    try:
        there, bare = rates(trial, device)
    except Exception as error:  # It belongs in the report.
        return [*cells, f"{type(error).__name__}: {error}".splitlines()[0][:100]]
    return [*cells, f"{there:,.0f}", f"{there / here:.2f}", f"{there / bare:.2f}"]


def tested(device: str) -> tuple[int, list[str]]:
    """pytest's status, and its lines for the failures and the total."""
    command = [sys.executable, "-m", "pytest", "tests/devices", "-q", "-rfE", "--tb=no", "--disable-warnings"]
    environment = os.environ | {"ROBUSTEVAL_TEST_DEVICE": device}
    ended = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)
    *lines, total = ended.stdout.splitlines() or ended.stderr.splitlines()
    return ended.returncode, [total, *(line for line in lines if line.startswith(("FAILED", "ERROR")))]


def main() -> int:
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default=found, help="cuda, cuda:1, mps, cpu or simulated. By default your GPU")
    parser.add_argument("--images", type=int, default=32, help="at least 8")
    options = parser.parse_args()
    if (name := options.device) is None:
        parser.error("torch finds no GPU. Give --device cpu or --device simulated to run without one.")
    if options.images < 8:
        parser.error("--images must be at least 8.")
    if name != simulated.TYPE:
        try:
            torch.empty(0, device=name)
        except (RuntimeError, AssertionError, ImportError) as error:
            parser.error(f"torch cannot use the device '{name}': {error}")
    keep_freed_memory()
    hardware = torch.cuda.get_device_name(name) if name.startswith("cuda") else platform.machine()
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in ("robusteval", "torch"))
    print(f"{name} ({hardware}), {platform.system()}, {torch.get_num_threads()} CPU threads, {versions}", flush=True)
    status, lines = tested(name)
    print("Device tests:", "\n".join(lines), flush=True)
    rows = [row(trial, simulated.DEVICE if name == simulated.TYPE else name) for trial in trials(options.images)]
    headers = ["Model", "Attack", "Queries/s, CPU", f"Queries/s, {name}", "Against the CPU", "Against the bare model"]
    print("", tabulate(rows, headers, "github", disable_numparse=True), sep="\n")
    return int(bool(status) or any(len(cells) < len(headers) for cells in rows))


if __name__ == "__main__":
    sys.exit(main())
