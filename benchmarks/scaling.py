"""Time and peak memory of `robusteval test` as the number of images grows, and on large images. Linux only."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

SMALL = ["--model.source=demo", "--model.queries=300"]
LARGE = [
    *("--model.source=torchvision.models.resnet18", "--model.input_shape=[3,224,224]"),
    *("--model.attack=lp-efficient", "--model.queries=160", "--model.attack_options={dense_options: {starts: 5}}"),
]
GUIDED = ["--model.source=timm/resnet18.a1_in1k", "--model.attack=guided-drift", "--model.reference=false"]
CHEAPLY_GUIDED = [
    *("--model.source=tests.toys.Mean", "--model.input_shape=[3,224,224]", *GUIDED[1:], "--model.queries=6"),
    "--model.attack_options={guide: tests.toys.tiny_guide}",
]


def cost(count: int, shape: tuple[int, ...], arguments: list[str]) -> tuple[float, float]:
    """Seconds and megabytes, on an unlabelled folder of noise."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "images").mkdir()
        random = np.random.default_rng(0)
        for index in range(count):
            Image.fromarray(random.integers(256, size=shape, dtype=np.uint8)).save(
                Path(folder, "images", f"{index}.png")
            )
        command = [sys.executable, "-m", "robusteval", "test", f"--data.source={folder}/images", f"--out={folder}/run"]
        began = time.perf_counter()
        process = subprocess.Popen(
            [*command, *arguments, "--trainer.enable_progress_bar=false"], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("The run failed.")
        return time.perf_counter() - began, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--guided", action="store_true", help="only the memory of guided-drift on large images")
    if parser.parse_args().guided:
        peak = cost(32, (224, 224, 3), [*GUIDED, "--model.queries=24"])[1]
        print(f"32 images of 224×224 in one batch, guided: {peak:.0f} MB", flush=True)
        few, many = (cost(count, (224, 224, 3), [*CHEAPLY_GUIDED, "--data.batch_size=32"])[1] for count in (32, 320))
        print(f"With a tiny model and guide: {few:.0f} MB, and {many / few:.2f} times that for 320 images")
        return
    few, many = (cost(count, (28, 28), SMALL) for count in (200, 2000))
    print(f"200 images: {few[0]:.0f} s, {few[1]:.0f} MB. 2,000: {many[0] / few[0]:.1f} times as long, ", end="")
    print(f"{many[1] / few[1]:.2f} times the memory", flush=True)
    print(f"32 images of 224×224 in one batch: {cost(32, (224, 224, 3), LARGE)[1]:.0f} MB")


if __name__ == "__main__":
    main()
