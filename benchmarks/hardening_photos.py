"""What does configs/fit/photos.yaml buy on flowers-tuned? Run benchmarks/flowers.py first. The training resumes."""

import argparse
import sys
import time
from pathlib import Path

import torch
from cases import CONFIGS, MODEL_KEYS
from hardening import ChannelsLast, print_table, run, with_interval  # noqa: F401 (the config names it)

from robusteval import load_images, load_model, run_reference
from robusteval.cli.configs import read_config
from robusteval.metrics import median
from robusteval.verdict.statistics import median_interval, rate_interval

OUT, PHOTOS = Path("build/flowers"), Path("data/flowers")
MODEL = {key: value for key, value in read_config(CONFIGS / "flowers-tuned.yaml")["model"].items() if key in MODEL_KEYS}


def train(options):
    config, began = read_config(Path(__file__).parents[1] / "configs/fit/photos.yaml"), time.process_time()
    config["report"] = False
    config["model"] |= MODEL | {"classes": str(PHOTOS / "train")}
    config["data"] |= {"source": str(PHOTOS / "train")}
    config["trainer"]["callbacks"][0]["init_args"]["attack_options"]["bf16"] = True
    config["trainer"]["callbacks"].append({"class_path": "__main__.ChannelsLast"})
    config["trainer"] |= {"precision": "bf16-mixed", "enable_progress_bar": False}
    run("fit", config, options.out / "fit")
    print(f"CPU minutes: {(time.process_time() - began) / 60:.1f}")


@torch.no_grad()
def row(name, arguments, options):
    model = load_model(**arguments).to(memory_format=torch.channels_last)
    items = [item for part in options.parts for item in load_images(OUT / f"{part}.npz", model)]
    images, labels = torch.stack([item["image"] for item in items]), torch.tensor([item["label"] for item in items])
    right = torch.cat([model(some).argmax(1) for some in images.split(10)]) == labels
    rows = right.nonzero()[: options.images, 0]
    distances = run_reference(model, images[rows], labels[rows], steps=options.steps, classes=2, restarts=0).l2
    accuracy = with_interval(100 * right.float().mean(), rate_interval(int(right.sum()), len(right)))
    return [name, accuracy, with_interval(float(median(distances)), median_interval(distances))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/hardening-photos"))
    parser.add_argument("--parts", nargs="+", default=["case", "pool"], help="of the test images; or tuning")
    parser.add_argument("--images", type=int, default=20, help="for the reference: the first that a model gets right")
    parser.add_argument("--steps", type=int, default=20, help="of the reference, towards each of two classes")
    options = parser.parse_args()
    sys.argv[1:] = []  # LightningCLI would warn of them.
    if not (weights := options.out / "fit" / "weights.pt").is_file():
        train(options)
    rows = [row("before", MODEL, options), row("after", MODEL | {"weights": str(weights)}, options)]
    print_table([["Weights", "Accuracy %", "White-box median L2"], *rows])


if __name__ == "__main__":
    main()
