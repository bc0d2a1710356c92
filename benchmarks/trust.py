"""Each verdict's grade beside the truth, as far as that is known: python benchmarks/trust.py

The truth is a plane's own distance, or else each image's closest example of any search in its family of set-ups, a long
gradient search on the undisguised network included. Rows go to `benchmarks/results/trust.csv` as they come. The
thresholds of `robusteval/verdict/trust.py` were chosen with `--tuning`, which has other models, images and budgets.
"""

from __future__ import annotations

import argparse
import csv
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from cases import CONFIGS, MODEL_KEYS, load_case
from tabulate import tabulate
from torch import Tensor, nn

import robusteval
from robusteval.cli.configs import read_config
from robusteval.core.pixels import round_to_levels
from robusteval.engine.oracle import Oracle
from robusteval.whitebox.short import ShortDescent

COLUMNS = ("family", "disguise", "attack", "queries", "trust", "gap", "short_over_long", "fall", "gradients")
DISGUISES: dict[str, Callable[[nn.Module], Callable[[Tensor], Tensor]]] = {
    "": lambda model: model,
    "labels only": lambda model: lambda rows: model(rows).argmax(1),
    "rounding masks gradients": lambda model: lambda rows: model(round_to_levels(rows.clone()).detach() + 0 * rows),
    "saturated softmax": lambda model: lambda rows: (1000 * model(rows)).softmax(1),
    # The answers stay as they are, and only the gradient is spoilt.
    "noisy gradients": lambda model: (
        lambda rows: model(rows + 0.002 * (wave := (2000 * rows).sin()) - 0.002 * wave.detach())
    ),
}


@dataclass(frozen=True)
class Family:
    """Set-ups that share one decision boundary, and so one truth."""

    case: str
    count: int
    runs: tuple[tuple[str, str, int], ...]
    """Disguise, attack and queries."""
    norm: str = "l2"
    jpeg: int | None = None

    @property
    def name(self) -> str:
        return self.case + " L∞" * (self.norm == "linf") + f" behind JPEG {self.jpeg}" * bool(self.jpeg)


def drift(*budgets: int, disguise: str = "") -> tuple[tuple[str, str, int], ...]:
    return tuple((disguise, "sparse-drift", queries) for queries in budgets)


def disguised(*budgets: int) -> tuple[tuple[str, str, int], ...]:
    return tuple(run for disguise in DISGUISES if disguise for run in drift(*budgets, disguise=disguise))


REPORTED = (
    Family("plane-16", 8, drift(50, 400, 3000)),
    Family("plane-16", 8, drift(50, 3000), "linf"),
    Family("mnist", 8, (*drift(100, 1000, 4000), ("", "lp-efficient", 1000), *disguised(150, 2000))),
    Family("mnist", 8, drift(100, 3000), "linf"),
    Family("mnist", 6, drift(150, 2000), jpeg=75),
    Family("cifar10", 6, drift(200, 4000)),
    Family("defended-mnist", 8, drift(150, 4000)),
    Family("defended-cifar10", 8, drift(200, 6000)),
    Family("flowers-tuned", 6, (*drift(50), ("", "auto", 100), ("labels only", "sparse-drift", 300))),
    Family("flowers-head", 4, (*drift(50), ("", "auto", 100))),
)
TUNING = (
    Family("plane-10", 8, drift(30, 100, 250, 600, 1500)),
    Family("plane-10", 8, drift(80, 400, 1500), "linf"),
    Family("demo", 8, (*drift(60, 300, 700, 2500), ("", "hop-skip-jump", 2000), *disguised(100, 500))),
    Family("demo", 8, drift(200, 1500), "linf"),
)


def images_of(family: Family) -> tuple[nn.Module, Tensor, Tensor, tuple[Tensor, Tensor] | None]:
    if family.case.startswith("plane"):
        side = int(family.case.partition("-")[2])
        torch.manual_seed(side)
        model = nn.Sequential(nn.Flatten(), nn.Linear(side * side, 4, bias=False)).requires_grad_(False)
        model[1].weight -= model[1].weight.mean(1, True)
        images = 0.3 + 0.4 * torch.rand(family.count, 1, side, side)
        return model, images, model(images).argmax(1), None
    if family.case == "demo":
        digits = robusteval.load_images("demo")
        images, labels = (
            torch.stack([torch.as_tensor(digits[at][key]) for at in range(200, 260)]) for key in ("image", "label")
        )
        return robusteval.load_model("demo"), images[: family.count], labels[: family.count], (images, labels)
    case = load_case(family.case, family.count)
    if family.jpeg:
        spec = {
            key: value
            for key, value in read_config(CONFIGS / f"{family.case}.yaml")["model"].items()
            if key in MODEL_KEYS
        }
        return robusteval.load_model(**spec, front_end={"jpeg": family.jpeg}), case.images, case.labels, case.pool
    return case.model, case.images, case.labels, case.pool


def long_search(family: Family, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    """In 8 bits where the images are. Behind JPEG there are no gradients."""
    if family.jpeg:
        return torch.full((len(images),), torch.inf)
    if family.case.startswith("plane"):
        weight, scores = model[1].weight, model(images)
        slopes = (weight[None] - weight[labels, None]).norm(p=2 if family.norm == "l2" else 1, dim=2)
        return ((scores.gather(1, labels[:, None]) - scores) / slopes).nan_to_num(torch.inf).amin(1)
    floats = robusteval.run_reference(model, images, labels, family.norm, restarts=0 if "flowers" in family.case else 4)
    with (oracle := Oracle(model, images)).ready():
        descent = ShortDescent(oracle, images, labels, None, norm=family.norm, targeted=False, eight_bit=True)
        descent.from_examples(floats.adversarial)
        descent.from_examples(descent.best)
    return descent.distance


def measured(family: Family) -> list[tuple]:
    model, images, labels, pool = images_of(family)
    long, verdicts = long_search(family, model, images, labels).double().numpy(), []
    for disguise, attack, queries in family.runs:
        shown = DISGUISES[disguise](model)
        verdicts.append(
            robusteval.evaluate(shown, images, labels, attack, queries, family.norm, pool=pool, progress=False)
        )
    best = np.min([long, *([record.best_known(family.norm) for record in verdict.records] for verdict in verdicts)], 0)
    rows = []
    for run, verdict in zip(family.runs, verdicts, strict=True):
        attacked = [record for record in verdict.records if record.attacked]
        gap = verdict.summary["median_closest_distance"] / np.median([best[record.index] for record in attacked])
        ratios = [record.like_reference / long[record.index] for record in attacked if record.like_reference]
        has_gradients = not (run[0] or family.jpeg)
        short = f"{np.exp(np.mean(np.log(ratios))):.3f}" if has_gradients else ""
        rows.append(
            (family.name, *run, verdict.trust, f"{gap:.3f}", short, f"{verdict.evidence.fall:.2f}", int(has_gradients))
        )
    return rows


def report(rows: list[dict[str, str]]) -> None:
    print(tabulate(rows, "keys", disable_numparse=True))
    far = [row["trust"] for row in rows if float(row["gap"]) > 2]
    near = [row["trust"] for row in rows if float(row["gap"]) <= 1.2 and row["gradients"] == "1"]
    print(f"\n{len(rows)} set-ups. Over 2 times from the truth: {len(far)}, of which tight: {far.count('tight')}.")
    print(f"Within 1.2 times, with gradients: {len(near)}, of which tight: {near.count('tight')}.")
    print(f"Short over long search: at most {max(float(row['short_over_long'] or 0) for row in rows):.2f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--out", type=Path, help="the file to write, or to resume")
    options = parser.parse_args()
    path = options.out or Path("build/trust-tuning.csv" if options.tuning else "benchmarks/results/trust.csv")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if not path.is_file():
        path.parent.mkdir(exist_ok=True)
        path.write_text(",".join(COLUMNS) + "\n", encoding="utf-8")

    def stored() -> list[dict[str, str]]:
        return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))

    for family in TUNING if options.tuning else REPORTED:
        if family.name not in {row["family"] for row in stored()}:
            rows = measured(family)
            with path.open("a", encoding="utf-8", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(rows)
    report(stored())


if __name__ == "__main__":
    main()
