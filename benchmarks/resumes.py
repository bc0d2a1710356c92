"""How often an unchanged model is refused on resuming, and how often one whose boundary moved by 5 % is caught.

Every model hides its weights behind a function, so that no fingerprint helps. Exits with 1 if one resume is refused,
or if more than 1 % of the moved boundaries pass.
"""

from __future__ import annotations

import argparse
import itertools
import logging
import shutil
import statistics
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from robusteval.callbacks import RunWriter
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from robusteval import InputError, RobustnessModule, load_images, load_model

MOVE = 0.05
ATTACKS = ("sparse-drift", "hop-skip-jump", "sign-opt", "boundary")
NOISES = ("input noise", "hidden noise", "flaky labels", "rare slips")


class Stopped(Exception):
    pass


@dataclass
class Task:
    images: Tensor
    scores: Callable[[Tensor], Tensor]
    shift: Tensor
    """What moves a boundary by the median of the images' true distances, if it is added to the scores."""


def linear(random: np.random.Generator, count: int, classes: int) -> Task:
    """Of ten classes, only the boundaries of the first image's class move."""
    weights = torch.from_numpy(random.normal(size=(classes, 192))).float()
    images = torch.from_numpy(random.integers(60, 196, (count, 3, 8, 8))) / 255
    return with_shift(images, lambda rows: (rows.flatten(1) - 0.5) @ weights.T)


def network(random: np.random.Generator, count: int, classes: int) -> Task:
    """The demo's convolutional network; for two classes, even digits against odd."""
    digits, model = load_images("demo"), load_model("demo")
    images = torch.stack([digits[int(at)]["image"] for at in random.choice(len(digits), count, replace=False)])
    return with_shift(images, model if classes > 2 else lambda rows: model(rows).view(-1, 5, 2).logsumexp(1))


def with_shift(images: Tensor, scores: Callable[[Tensor], Tensor]) -> Task:
    """The distance to a boundary is the lead over its slope: exactly for a linear model, and else to first order."""
    rows = images.clone().requires_grad_()
    top = scores(rows).topk(2)
    leads = top.values[:, 0] - top.values[:, 1]
    slopes = torch.autograd.grad(leads.sum(), rows)[0].flatten(1).norm(dim=1)
    shift = torch.zeros_like(scores(images[:1])[0])
    shift[top.indices[0, 0]] = (leads / slopes).quantile(0.5) * slopes.quantile(0.5)
    return Task(images, scores, shift.detach())


class Hidden:
    __slots__ = ("by_label", "calls", "move", "noise", "random", "task")

    def __init__(self, task: Task, by_label: bool, noise: str = "", move: float = 0, calls: int = -1) -> None:
        self.task, self.by_label, self.noise, self.move, self.calls = task, by_label, noise, move, calls
        self.random = np.random.default_rng()

    def __call__(self, rows: Tensor) -> Tensor:
        self.calls -= 1
        if self.calls == 0:
            raise Stopped
        if self.noise == "input noise":
            rows = rows + 0.02 * torch.randn_like(rows)
        elif self.noise == "hidden noise":
            rows = rows + torch.from_numpy(self.random.normal(0, 0.004, rows.shape)).float()
        scores = self.task.scores(rows) + self.move * self.task.shift
        if self.noise in ("flaky labels", "rare slips"):
            top, chance = scores.topk(2), torch.from_numpy(self.random.random(len(rows)))
            is_near = top.values[:, 0] - top.values[:, 1] < 0.05 * self.task.shift.max()
            flips = (chance < 0.3) & is_near if self.noise == "flaky labels" else chance < 0.02
            return top.indices[:, 1].where(flips, top.indices[:, 0])
        return scores.argmax(1) if self.by_label else scores


def test(folder: str, model: Hidden, batch_size: int, **settings: Any) -> RunWriter | None:
    """None if it is refused."""
    with torch.no_grad():
        data = TensorDataset(model.task.images, model.task.scores(model.task.images).argmax(1))
    writer = RunWriter(folder, report=False)
    trainer = Trainer(
        accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False, callbacks=[writer]
    )
    try:
        trainer.test(RobustnessModule(model, **settings), DataLoader(data, batch_size), verbose=False)
    except InputError as error:
        if "another model" not in str(error):
            raise
        return None
    except Stopped:
        pass
    return writer


def trial(seed: int, counts: Counter[tuple[str, str]], rows: list[int]) -> None:
    random = np.random.default_rng(seed)
    make, classes, by_label = list(itertools.product((linear, linear, network), (2, 10), (True, False)))[seed % 12]
    count, is_killed = int(random.choice([4, 8, 32] if make is linear else [4, 8])), random.random() < 0.25
    task = make(random, count, classes)
    settings = {"attack": str(random.choice(ATTACKS)), "queries": 100, "seed": seed}
    settings["quantize"] = str(random.choice(["auto", "auto", "off", "queries"]))
    kind = f"{classes} classes, {'labels' if by_label else 'scores'}{', journal only' * is_killed}"

    def resumed(folder: str, noise: str = "") -> bool:
        torch.set_num_threads(int(random.integers(1, 3)))
        model = Hidden(task, by_label, noise)
        writer = test(folder, model, int(random.integers(3, 9)), query_batch_size=37, **settings)
        torch.set_num_threads(1)
        rows.extend([writer.recheck_rows] if writer else [])
        return writer is not None

    with tempfile.TemporaryDirectory() as parent:
        folder = f"{parent}/run"
        test(folder, Hidden(task, by_label, calls=50 if is_killed else -1), 8, query_batch_size=8, **settings)
        moved = Hidden(task, by_label, move=MOVE * random.choice([-1, 1]))
        copy = shutil.copytree(folder, f"{parent}/copy")
        counts[kind, "caught" if test(copy, moved, 8, **settings) is None else "missed"] += 1
        counts[kind, "resumed" if resumed(folder) else "refused"] += 1
    if make is linear and count < 32:
        with tempfile.TemporaryDirectory() as folder:
            noise = str(random.choice(NOISES))
            test(
                folder, Hidden(task, by_label, noise, calls=50 if is_killed else -1), 8, query_batch_size=8, **settings
            )
            counts[noise, "resumed" if resumed(folder, noise) else "refused"] += 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=100)
    parser.add_argument("--first_seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    counts: Counter[tuple[str, str]] = Counter()
    rows: list[int] = []
    for seed in range(options.first_seed, options.first_seed + options.models):
        trial(seed, counts, rows)
    outcomes = ("resumed", "refused", "caught", "missed")
    totals = {outcome: sum(count for key, count in counts.items() if key[1] == outcome) for outcome in outcomes}
    print(f"{'':36}", *(f"{outcome:>8}" for outcome in outcomes))
    for kind in sorted({kind for kind, _ in counts}):
        print(f"{kind:36}", *(f"{counts[kind, outcome]:8}" for outcome in outcomes))
    print(f"{'all':36}", *(f"{totals[outcome]:8}" for outcome in outcomes))
    print(f"Rows asked on resuming: median {statistics.median(rows):.0f}, most {max(rows)}")
    return int(totals["refused"] > 0 or totals["missed"] > options.models / 100)


if __name__ == "__main__":
    sys.exit(main())
