"""Queries per second of attacks under `trainer.test`, as ratios to the bare model's best rate in the same run."""

from __future__ import annotations

import time
from collections.abc import Callable

import torch
from cases import Case, case_parser, load_case
from pytorch_lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from robusteval import RobustnessModule
from robusteval.engine.accelerate import accelerated

BATCH_SIZES = (8, 16, 32, 64, 128, 256, 512)


@torch.inference_mode()
def best_rate(model: Callable[[Tensor], Tensor], images: Tensor, seconds: float = 1.0) -> float:
    rates = []
    for size in BATCH_SIZES:
        batch, rows = images[torch.arange(size) % len(images)], 0
        model(batch).cpu()
        began = time.perf_counter()
        while time.perf_counter() - began < seconds:
            rows += len(scores := model(batch))
        scores.cpu()  # A GPU has only been given the work so far.
        rates.append(rows / (time.perf_counter() - began))
    return max(rates)


def attack_rate(case: Case, attack: str, queries: int, accelerate: str) -> tuple[float, dict[str, float]]:
    module = RobustnessModule(case.model, attack, queries, accelerate=accelerate)
    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    began = time.perf_counter()
    trainer.test(module, DataLoader(TensorDataset(case.images, case.labels), len(case.images)), verbose=False)
    return sum(record.queries for record in module.records.values()) / (time.perf_counter() - began), module.summary


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("--attacks", nargs="+", default=["lp-efficient", "sparse-drift"])
    parser.add_argument("--accelerate", nargs="+", default=["auto"], help="auto, off or both")
    options = parser.parse_args()
    case = load_case(options.case, options.images)
    bare = best_rate(case.model, case.images)
    with torch.no_grad():
        fast = best_rate(accelerated(case.model, "auto", case.images[:2]), case.images)
    print(f"bare model: {bare:,.0f} rows/s; its faster copy: {fast / bare:.2f} times that")
    for attack in options.attacks:
        for mode in options.accelerate:
            rate, summary = attack_rate(case, attack, options.queries, mode)
            figures = ", ".join(f"{key} {summary[key]:.3f}" for key in ("median_l2", "pp"))
            print(
                f"{attack}, accelerate={mode}: {rate:,.0f} queries/s, {rate / bare:.2f} of the bare model ({figures})"
            )


if __name__ == "__main__":
    main()
