"""The standard cases: the first N test images that the model gets right. docs/benchmarks.md lists the files."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from robusteval import load_images, load_model
from robusteval.cli.configs import read_config
from robusteval.cli.process import keep_freed_memory
from robusteval.core.pixels import image_digest
from robusteval.data import select_images
from robusteval.models import Classifier

CONFIGS = Path(__file__).parent / "cases"
MODEL_KEYS = ("source", "weights", "arguments", "mean", "std", "input_shape", "resize")
POOL_SIZE = 70
FLOWERS = Path("build/flowers")


@dataclass(frozen=True)
class Case:
    model: Classifier
    images: Tensor
    labels: Tensor
    indices: list[int]
    pool: tuple[Tensor, Tensor]
    """The data set's first images, with their labels. The flower cases have 100 set apart."""


def case_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--case", default="mnist", choices=[path.stem for path in CONFIGS.glob("*.yaml")])
    parser.add_argument("--images", type=int, help="by default the case's own number")
    parser.add_argument("--queries", type=int, default=4000)
    return parser


def load_case(name: str, count: int | None) -> Case:
    keep_freed_memory()  # As the command line does; here the bare model and the peers get it too.
    config = read_config(CONFIGS / f"{name}.yaml")
    model = load_model(**{key: value for key, value in config["model"].items() if key in MODEL_KEYS})
    source = load_images(config["data"]["source"], model)
    # A defended case is all of its file, of which only the images that the model gets right can be attacked.
    wanted = count or (config["data"]["count"] if config["data"].get("only_correct") else None)
    chosen = select_images(source, model, wanted, only_correct=True)
    items = [chosen[position] for position in range(len(chosen))]
    if (listed := CONFIGS / f"{name}-digests.txt").is_file():
        named = dict(enumerate(listed.read_text(encoding="utf-8").split()))
        if any(image_digest(item["image"]) != named[item["index"]] for item in items if item["index"] in named):
            raise SystemExit(f"These are not the {name} case's images. Run python scripts/prepare_data.py")
    if name.startswith("flowers"):
        first = select_images(load_images(FLOWERS / "pool.npz", model), model, None)
    else:
        first = select_images(source, model, POOL_SIZE)
    pool = _stacked([first[position] for position in range(len(first))])
    return Case(model, *_stacked(items), [int(item["index"]) for item in items], pool)


def _stacked(items: list[dict]) -> tuple[Tensor, Tensor]:
    return torch.stack([item["image"] for item in items]), torch.tensor([item["label"] for item in items])
