"""The paper's ImageNet row, with 4,000 queries on ResNet-50: python benchmarks/headline.py [--positions 0 2 4 6]

Each image's figures are added to `benchmarks/results/headline.csv` as they come, so several processes can share the
images. The network runs under ONNX Runtime, in float32, which is 1.7 times as fast on a CPU. `lp-efficient` begins
with Sign-OPT's very queries, so their answers are remembered; both attacks are charged for them.
"""

from __future__ import annotations

import argparse
import csv
import hashlib
import io
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from cases import load_case
from torch import Tensor, nn

import robusteval

RESULTS = Path(__file__).parent / "results" / "headline.csv"
ATTACKS, QUERIES, IMAGES, EPSILON = ("sign-opt", "lp-efficient"), 4000, 8, 3.0


class Remembering:
    def __init__(self, model: nn.Module, sample: Tensor) -> None:
        file, options = io.BytesIO(), onnxruntime.SessionOptions()
        torch.onnx.export(model, (sample,), file, dynamo=False, input_names=["x"], dynamic_axes={"x": {0: "rows"}})
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(file.getvalue(), options, ["CPUExecutionProvider"])
        self._labels: dict[bytes, int] = {}

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.tensor([self._label(row) for row in rows.contiguous().numpy()])

    def _label(self, row: np.ndarray) -> int:
        if (key := hashlib.sha256(row).digest()) not in self._labels:
            self._labels[key] = int(self._session.run(None, {"x": row[None]})[0].argmax())
        return self._labels[key]


def stored() -> list[dict[str, str]]:
    return list(csv.DictReader(RESULTS.read_text(encoding="utf-8").splitlines()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--positions", type=int, nargs="+", default=range(IMAGES), help="among the case's images")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if not RESULTS.is_file():
        RESULTS.write_text("attack,image,distance,pp,holds_in_torch\n", encoding="utf-8")
    case = load_case("photos", IMAGES)
    model = Remembering(case.model, case.images[:1])
    for at in options.positions:
        image, label, index = case.images[at : at + 1], case.labels[at : at + 1], case.indices[at]
        for attack in ATTACKS:
            if (attack, str(index)) not in {(row["attack"], row["image"]) for row in stored()}:
                result = robusteval.run_attack(model, image, label, attack, QUERIES, pool=case.pool, indices=[index])
                with torch.no_grad():
                    holds = int(case.model(result.adversarial).argmax(1) != label)
                with RESULTS.open("a", encoding="utf-8") as file:
                    print(f"{attack},{index},{result.l2[0]:.5g},{result.pp[0]:.2f},{holds}", file=file)
    for attack in ATTACKS:
        l2, pp = np.array([(row["distance"], row["pp"]) for row in stored() if row["attack"] == attack], float).T
        print(f"{attack}: {len(l2)} images, median L2 {np.median(l2):.2f}, ", end="")
        print(f"success {100 * np.mean(l2 <= EPSILON):.1f} %, PP {pp.mean():.1f} %")


if __name__ == "__main__":
    main()
