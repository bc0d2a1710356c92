"""How often `--baseline` errs, with 32 digits over 20 seeds: python benchmarks/baseline_gate.py

Each seed makes a baseline, and then tests, with another seed, the same model and one whose distances are 25 % shorter.
"""

from __future__ import annotations

import argparse
import warnings
from collections import Counter

import torch
from torch import Tensor, nn

import robusteval
from robusteval.verdict.baseline import against_baseline


class Shrunk(nn.Module):
    """Around each of `originals`, every distance of `model` times `share`."""

    def __init__(self, model: nn.Module, originals: Tensor, share: float) -> None:
        super().__init__()
        self.model, self.originals, self.share = model, originals, share

    def forward(self, rows: Tensor) -> Tensor:
        nearest = self.originals[torch.cdist(rows.detach().flatten(1), self.originals.flatten(1)).argmin(1)]
        return self.model(nearest + (rows - nearest) / self.share)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--queries", type=int, default=300)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    model, digits = robusteval.load_model("demo"), robusteval.load_images("demo")
    images, labels = (torch.stack([torch.as_tensor(digits[at][key]) for at in range(32)]) for key in ("image", "label"))
    failed: Counter[tuple[str, str]] = Counter()
    for seed in range(options.seeds):
        baseline, *others = (
            robusteval.evaluate(
                shown, images, labels, "sparse-drift", options.queries, seed=3 * seed + at, progress=False
            )
            for at, shown in enumerate((model, model, Shrunk(model, images, 0.75)))
        )
        for name, verdict in zip(("the same model", "25 % shorter"), others, strict=True):
            gates = [
                result.gate for result in against_baseline(baseline.evidence, verdict.evidence) if not result.passed
            ]
            failed.update((name, gate) for gate in gates + ["any"] * bool(gates))
        print(f"After {seed + 1} seeds, failed: {dict(failed)}", flush=True)


if __name__ == "__main__":
    main()
