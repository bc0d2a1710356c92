"""What do sparse examples buy? The pretrained ResNet-20 is fine-tuned with crop and flip in four ways, and judged.

    python benchmarks/hardening.py train sparse-gradient
    python benchmarks/hardening.py judge

Both resume. `--minutes` is turned into a number of steps, so the result does not depend on the machine's speed or load,
and the arms that are compared take the same steps. `judge` takes the arms that are finished.
"""

import argparse
import contextlib
import json
import math
import os
import sys
import time
from pathlib import Path

import torch
from cases import CONFIGS, MODEL_KEYS
from pytorch_lightning import Callback
from torch.utils.data import DataLoader, Subset

from robusteval import load_images, load_model, load_run
from robusteval.cli import main as robusteval
from robusteval.cli.configs import read_config
from robusteval.report.comparison import Cell
from robusteval.verdict.statistics import rate_interval, sign_test
from robusteval.whitebox.reference import CLASSES, RESTARTS, STEPS

CASE = read_config(CONFIGS / "cifar10.yaml")
MODEL = {key: value for key, value in CASE["model"].items() if key in MODEL_KEYS}
BATCH, VALIDATED, TRAINING_IMAGES = 64, 200, 24_800
# On one core of the machine in docs/benchmarks.md, with validation.
GRADIENT_STEPS_A_MINUTE = 100
SECONDS_AN_IMAGE, SECONDS_A_QUERY = 0.13, 0.0022
"""For a hard-label arm: all visits of one image, and one query of its budget, refreshing included."""
ARMS = {
    "sparse-gradient": {"attack": "gradient", "epsilon": 0.5, "attack_options": {"steps": 2, "keep": 0.15}},
    "dense-gradient": {"attack": "gradient", "epsilon": 0.5, "attack_options": {"steps": 2, "keep": 1.0}},
    "hard-label": {"attack": "sparse-drift", "epsilon": 1.0, "refresh": 0.03},
    "noise": {"attack": "noise", "epsilon": 1.0},
}
JUDGES = ("white-box", "auto", "sparse-evo")
PAIRS = (*((arm, "start") for arm in ARMS), ("sparse-gradient", "dense-gradient"), ("hard-label", "noise"))


class ChannelsLast(Callback):
    """A CPU convolves faster this way."""

    def on_fit_start(self, trainer, pl_module):
        pl_module.to(memory_format=torch.channels_last)


def training(arm, minutes):
    examples = ARMS[arm]
    if examples["attack"] == "gradient":
        steps = minutes * GRADIENT_STEPS_A_MINUTE
        epochs = max(6, math.ceil(steps * BATCH / TRAINING_IMAGES))
        rate, count, examples = 0.002, TRAINING_IMAGES, examples | {"ramp_epochs": 1}
        length = {"max_epochs": epochs, "limit_train_batches": math.ceil(steps / epochs)}
    else:  # Attacking an image once costs more than all its visits, so the time sets the number of images.
        queries = 100 if minutes < 20 else 300
        batches = math.ceil(60 * minutes / (SECONDS_AN_IMAGE + queries * SECONDS_A_QUERY) / BATCH)
        rate, count, examples = 0.0005, min(TRAINING_IMAGES, BATCH * batches), examples | {"queries": queries}
        length = {"max_epochs": 12}
    watched = {"queries": 150, "count": 12, "every_n_epochs": 2}
    callbacks = [
        {"class_path": "robusteval.callbacks.AdversarialTraining", "init_args": examples},
        {"class_path": "robusteval.callbacks.RobustnessMonitor", "init_args": watched},
        {"class_path": "__main__.ChannelsLast"},
    ]
    return {
        "model": MODEL | {"learning_rate": rate},
        "data": {"source": "cifar10", "augment": True, "batch_size": BATCH}
        | {"train_count": count, "val_count": VALIDATED},
        "trainer": length | {"callbacks": callbacks, "log_every_n_steps": 10},
    }


def run(command, config, folder, *flags):
    folder.parent.mkdir(parents=True, exist_ok=True)
    (path := folder.with_suffix(".yaml")).write_text(json.dumps(config))
    if status := robusteval([command, f"--config={path}", f"--out={folder}", *flags]):
        sys.exit(status)


def train(options):
    folder, began = options.out / options.arm, time.process_time()
    try:
        run("fit", training(options.arm, options.minutes), folder / "fit", *["--wandb"] * options.wandb)
    finally:
        with open(folder / "cpu-seconds", "a") as log:
            print(time.process_time() - began, file=log)
    print(f"CPU minutes: {cpu_minutes(folder):.1f}")


def cpu_minutes(folder):
    log = folder / "cpu-seconds"
    return sum(map(float, log.read_text().split())) / 60 if log.is_file() else 0


def attacked(name, model, folder, attack, options):
    if attack == "white-box":
        own = {"steps": options.steps, "classes": options.classes, "restarts": options.restarts}
        count, effort = options.images, {"attack_options": own}
        out = folder / "-".join(map(str, (attack, count, *own.values())))
    else:
        count, effort = options.attacked, {"queries": options.queries}
        out = folder / f"{attack}-{count}-{options.queries}"
    config = {
        "model": model | effort | {"attack": attack},
        "data": {"source": "cifar10", "count": count, "batch_size": 30},
    }
    print(out, file=sys.stderr, flush=True)
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
        run("test", config, out)
    return Cell.of(name, attack, load_run(out), options.queries, None, {})


@torch.no_grad()
def accuracy(arguments, count):
    model = load_model(**arguments).to(memory_format=torch.channels_last)
    loader = DataLoader(Subset(load_images("cifar10", model), range(count)), 100)
    hits = sum(int(model(batch["image"]).argmax(1).eq(batch["label"]).sum()) for batch in loader)
    return with_interval(100 * hits / count, rate_interval(hits, count))


def with_interval(value, interval):
    return f"{value:.3g} ({interval[0]:.3g} to {interval[1]:.3g})"


def judge(options):
    models = {"start": (MODEL, options.out / "start")} | {
        arm: (MODEL | {"weights": str(weights)}, options.out / arm)
        for arm in ARMS
        if (weights := options.out / arm / "fit" / "weights.pt").is_file()
    }
    cells = {(name, by): attacked(name, *models[name], by, options) for by in options.by for name in models}
    medians = [f"`{by}`, median {cells['start', by].run.settings.norm.upper()}" for by in options.by]
    rows = [["Trained on", "CPU minutes", f"Accuracy % on {options.classified:,}", *medians]]
    for name, (model, folder) in models.items():
        own = [with_interval(cells[name, by].median, cells[name, by].median_interval) for by in options.by]
        rows.append([name, f"{cpu_minutes(folder):.1f}", accuracy(model, options.classified), *own])
    print_table(rows)
    pairs = [pair for pair in PAIRS if set(pair) <= models.keys()]
    ratios = [
        [f"{one} / {other}", *(ratio(cells[one, by], cells[other, by]) for by in options.by)] for one, other in pairs
    ]
    print_table([["Ratio of medians", *medians], *ratios])


def ratio(one, other):
    """Each model's median is over the images that it gets right; the sign test is over those that both do."""
    closer, farther, p_value = sign_test(*one.paired(other))
    return f"{one.median / other.median:.2f} (farther on {farther}, closer on {closer}; p = {p_value:.1g})"


def print_table(rows):
    print("", *("| " + " | ".join(row) + " |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for work in (train, judge):
        own = commands.add_parser(work.__name__)
        own.set_defaults(work=work)
        own.add_argument("--out", type=Path, default=Path("runs/hardening"))
    commands.choices["train"].add_argument("arm", choices=ARMS)
    commands.choices["train"].add_argument("--minutes", type=float, default=45, help="on one core")
    commands.choices["train"].add_argument("--wandb", action="store_true")
    add = commands.choices["judge"].add_argument
    add("--by", nargs="+", default=JUDGES, help="white-box, or any attack")
    add("--images", type=int, default=200, help="for the white-box reference")
    add("--steps", type=int, default=STEPS, help="of the reference, whose cost is steps × (classes + restarts)")
    add("--classes", type=int, default=CLASSES)
    add("--restarts", type=int, default=RESTARTS)
    add("--attacked", type=int, default=30, help="of those, for the attacks")
    add("--queries", type=int, default=2000)
    add("--classified", type=int, default=5000, help="test images for the accuracy")
    options = parser.parse_args()
    sys.argv[1:] = []  # LightningCLI would warn of them.
    options.work(options)


if __name__ == "__main__":
    main()
