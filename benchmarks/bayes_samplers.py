"""Can the Bayes attack choose its points better than at random? Each variant against random sampling, image by image.

The published process has length scales of about 1/3 between points that lie several units apart, and a fitted mean
that absorbs its equal answers, so it learns nothing. `Repelled` mends both. It runs on tuning images.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass

import torch
from cases import CONFIGS, MODEL_KEYS
from scipy import stats
from tabulate import tabulate
from torch import Tensor

from robusteval import load_images, load_model, run_attack
from robusteval.attacks import Bayes, Task
from robusteval.attacks.families.gaussian_process import ExpectedImprovement
from robusteval.cli.configs import read_config
from robusteval.data import select_images

FIRST_TUNING_IMAGE = 1000
STEPS, STEP_LENGTH, NOISE = 5, 0.3, 0.1


class Repelled(ExpectedImprovement):
    """A process on the sphere, with the radius as its length scale and a prior mean above that of a failure."""

    def propose(self, failed: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            points = torch.nn.functional.normalize(failed.clone())
            inverse = torch.linalg.inv((points @ points.T - 1).exp() + NOISE * torch.eye(len(points)))
            point = self._task.randn(points.shape[1]).clone()
            for _ in range(STEPS):
                point = (point / point.norm()).detach().requires_grad_()
                likeness = (points @ (point / point.norm()) - 1).exp()
                weights = inverse @ likeness
                deviation = (1 - weights @ likeness).clamp_min(1e-6).sqrt()
                lead = (1 - weights.sum()) / deviation
                improvement = deviation * (lead * torch.special.ndtr(lead) + (-lead.square() / 2).exp() * 0.3989)
                (slope,) = torch.autograd.grad(improvement, point)
                point = point + STEP_LENGTH * slope / slope.norm().clamp_min(1e-12)
        return (point / point.norm()).detach() * failed[0].norm()


class Mirrored(ExpectedImprovement):
    """Every second point is the opposite of the last: at a flat boundary, no other is likelier to succeed."""

    def propose(self, failed: Tensor) -> Tensor | None:
        return -failed[-1] if len(failed) % 2 else None


@dataclass(frozen=True, kw_only=True)
class RepelledBayes(Bayes):
    def proposer(self, task: Task) -> ExpectedImprovement:
        return Repelled(task)


@dataclass(frozen=True, kw_only=True)
class MirroredBayes(Bayes):
    def proposer(self, task: Task) -> ExpectedImprovement:
        return Mirrored(task)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=150)
    parser.add_argument("--queries", type=int, default=100)
    parser.add_argument("--epsilon", type=float, default=1.5, help="in L2")
    options = parser.parse_args()
    config = read_config(CONFIGS / "cifar10.yaml")
    model = load_model(**{key: value for key, value in config["model"].items() if key in MODEL_KEYS})
    source = load_images(config["data"]["source"], model)
    chosen = select_images(source, model, options.images, only_correct=True, offset=FIRST_TUNING_IMAGE)
    items = [chosen[position] for position in range(len(chosen))]
    images, labels = torch.stack([item["image"] for item in items]), [item["label"] for item in items]
    size = {"epsilon": options.epsilon}
    variants = {
        "random": (Bayes(**size), 0),
        "random, another seed": (Bayes(**size), 1),
        "a process that learns": (RepelledBayes(**size), 0),
        "mirrored pairs": (MirroredBayes(**size), 0),
        "random, side 6": (Bayes(side=6, **size), 0),
        "random, side 16": (Bayes(side=16, **size), 0),
    }
    rows, usual = [], None
    for name, (attack, seed) in variants.items():
        found = run_attack(model, images, labels, attack, options.queries, quantize="off", seed=seed).found
        usual = found if usual is None else usual
        won, lost = int((found & ~usual).sum()), int((usual & ~found).sum())
        chance = stats.binomtest(won, won + lost).pvalue if won + lost else 1
        rows.append([name, f"{int(found.sum())} of {len(found)}", won, lost, f"{chance:.2g}"])
    print(tabulate(rows, ["Sampler", "Fooled", "Won", "Lost", "p (sign test)"], "github"))


if __name__ == "__main__":
    main()
