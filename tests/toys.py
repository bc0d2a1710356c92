"""Models whose answers are known, and small helpers."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

ROOT = Path(__file__).parent.parent
CHILD_ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}


class Mean(nn.Module):
    """Class 1 above a mean of 0.5. In float64, so that the batch size cannot change an answer."""

    def forward(self, images):
        lead = images.double().flatten(1).mean(1) - 0.5
        return torch.stack([-lead, lead], 1)


class Bands(nn.Module):
    """Three classes, by the mean: under 0.4, up to 0.6, and above."""

    def forward(self, images):
        mean = images.double().flatten(1).mean(1)
        return torch.stack([0.4 - mean, torch.zeros_like(mean), mean - 0.6], 1)


class Constant(nn.Module):
    def forward(self, images):
        return images.new_tensor([1.0, 0.0]).expand(len(images), 2)


class Flaky(nn.Module):
    """The mean model, with labels that flip at random near the boundary."""

    def __init__(self, width=0.004, chance=0.3):
        super().__init__()
        self.random, self.width, self.chance = np.random.default_rng(0), width, chance

    def forward(self, images):
        lead = Mean()(images)[:, 1]
        flips = torch.from_numpy(self.random.random(len(images)) < self.chance) & (lead.abs() < self.width)
        return (lead > 0).logical_xor(flips).long()


class Linear(nn.Module):
    """Two classes, split by a plane at a known distance from each of `images`."""

    def __init__(self, shape=(1, 6, 6), count=3):
        super().__init__()
        generator = torch.Generator().manual_seed(1)
        self.register_buffer("normal", torch.randn(shape, generator=generator).double())
        images = 0.4 + 0.2 * torch.rand(count, *shape, generator=generator).double()
        leads = -torch.linspace(0.15, 0.25, count).double() * self.normal.norm()
        self.images = (
            images + (leads - self.lead(images)).view(-1, 1, 1, 1) * self.normal / self.normal.norm() ** 2
        ).float()
        self.labels = torch.zeros(count, dtype=torch.long)

    def lead(self, images):
        return ((images.double() - 0.5) * self.normal).flatten(1).sum(1)

    def forward(self, images):
        return torch.stack([-self.lead(images), self.lead(images)], 1)

    def true_distance(self, norm):
        return self.lead(self.images).abs() / (self.normal.norm() if norm == "l2" else self.normal.abs().sum())


class Spy(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model, self.batches, self.answers, self.modes = model, [], [], set()

    def forward(self, images):
        self.batches.append(images.detach().clone())
        self.modes.add(any(module.training for module in self.modules()))
        self.answers.append(self.model(images))
        return self.answers[-1]

    @property
    def rows(self):
        return torch.cat(self.batches)

    @property
    def count(self):
        return sum(map(len, self.batches))


def stateful(classes=2):
    return nn.Sequential(
        nn.Conv2d(1, 3, 3, padding=1), nn.BatchNorm2d(3), nn.ReLU(), nn.Dropout(), nn.Flatten(), nn.Linear(48, classes)
    )


def tiny_guide(side=8, seed=0):
    with torch.inference_mode(False), torch.device("cpu"), torch.random.fork_rng([]):
        torch.manual_seed(seed)
        guide = nn.Sequential(nn.Conv2d(3, 12, 3, padding=1), nn.ReLU(), nn.Conv2d(12, 16, 3, 2, 1), nn.ReLU())
    guide.input_shape = (3, side, side)
    return guide


def dark_and_light(count, shape=(1, 4, 4), seed=0):
    """8-bit images that the mean model gets right, alternating between its classes."""
    labels = torch.arange(count) % 2
    levels = torch.randint(60, 120, (count, *shape), generator=torch.Generator().manual_seed(seed))
    return (levels + 76 * labels.view(-1, 1, 1, 1)) / 255, labels


def loader_of(images, labels, batch_size=4, **options):
    return DataLoader(TensorDataset(images, labels), batch_size, **options)


def quiet_trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return Trainer(**{"accelerator": "cpu", **quiet, **options})


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def toy_arguments(count=6, queries=60):
    """The command line for the mean model, on images that it writes into the working folder."""
    images, labels = dark_and_light(count)
    np.savez("toy.npz", images=(images * 255).round().byte().numpy(), labels=labels.numpy())
    return [
        "--model.source=tests.toys.Mean",
        f"--model.queries={queries}",
        "--model.reference=false",  # It takes longer than these attacks do.
        "--data.source=toy.npz",
        "--data.batch_size=2",
    ]


def saved_run(folder, model=None, data=None, batch_size=4, report=False, trainer=None, **settings):
    from robusteval.callbacks import RunWriter

    from robusteval import RobustnessModule

    writer = RunWriter(folder, report=report)
    module = RobustnessModule(model or Mean(), **{"queries": 60, "epsilon": 0.6, **settings})
    loader = loader_of(*(data or dark_and_light(8)), batch_size)
    quiet_trainer(callbacks=[writer], **(trainer or {})).test(module, loader, verbose=False)
    return writer.run
