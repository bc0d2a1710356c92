"""Queries per second when the model is nearly free, as on a GPU: sparse-drift against Foolbox's Boundary attack.

Times are the processor's, so run it with OMP_NUM_THREADS=1.
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from robusteval import run_attack
from robusteval.cli.process import keep_freed_memory

IMAGES, QUERIES, REPEATS = 64, 4000, 5


class CountedLinear(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.linear, self.rows = nn.Linear(784, 10).requires_grad_(False), 0

    def forward(self, images: Tensor) -> Tensor:
        self.rows += len(images)
        return self.linear(images.flatten(1))


def rate(model: CountedLinear, attack: Callable[[], object]) -> float:
    model.rows, began = 0, time.process_time()
    attack()
    return model.rows / (time.process_time() - began)


def main() -> None:
    import foolbox

    keep_freed_memory()
    torch.manual_seed(0)
    model, images = CountedLinear().eval(), torch.randint(256, (IMAGES, 1, 28, 28)) / 255
    labels = model(images).argmax(1)
    wrapped = foolbox.PyTorchModel(model, bounds=(0, 1), device="cpu")
    attacks: dict[str, Callable[[], object]] = {
        "Foolbox's Boundary": lambda: foolbox.attacks.BoundaryAttack(steps=QUERIES).run(wrapped, images, labels),
        "sparse-drift": lambda: run_attack(model, images, labels, "sparse-drift", QUERIES),
    }
    turns = [[rate(model, attack) for attack in attacks.values()] for _ in range(REPEATS)]
    theirs, ours = map(statistics.median, zip(*turns, strict=True))
    ratios = sorted(second / first for first, second in turns)
    print(
        f"Foolbox's Boundary: {theirs:,.0f} queries/s; sparse-drift: {ours:,.0f}, "
        f"{statistics.median(ratios):.2f} times that ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    )


if __name__ == "__main__":
    main()
