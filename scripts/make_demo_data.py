"""Remake the demo's digits and network: python scripts/make_demo_data.py [--root data]"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from safetensors.torch import save_file
from torchvision.datasets import MNIST

from robusteval.cli import main
from robusteval.data.sources import DEMO_DIGITS
from robusteval.models import load_model
from robusteval.models.loading import DEMO_WEIGHTS

DIGITS = slice(2000, 2300)  # Test digits that no benchmark uses. The network sees only training digits.
CONFIG = Path(__file__).parent.parent / "configs" / "fit" / "demo.yaml"


def remake(root: str) -> int:
    test = MNIST(root, train=False, download=True)
    np.savez_compressed(DEMO_DIGITS, images=test.data[DIGITS].numpy(), labels=test.targets[DIGITS].numpy())
    with tempfile.TemporaryDirectory() as folder:
        if status := main(["fit", "--config", str(CONFIG), "--data.root", root, "--out", folder]):
            return status
        trained = load_model("demo", Path(folder, "last.ckpt"))
    save_file({name.removeprefix("network."): value for name, value in trained.state_dict().items()}, DEMO_WEIGHTS)
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", default="data", help="where torchvision keeps MNIST")
    sys.exit(remake(parser.parse_args().root))
