"""Foolbox, ART and robusteval behind one counting wrapper, on the same images and budget (the `benchmark` extra).

Each is credited with the closest adversarial image among its first `--queries` queries for an image.
Times are the processor's, so run it with OMP_NUM_THREADS=1.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from cases import Case, case_parser, load_case
from torch import Tensor, nn

from robusteval import run_attack
from robusteval.core.pixels import lengths
from robusteval.metrics import median, within_epsilon
from robusteval.verdict.statistics import median_interval

FIRST_BUDGET, GROWTH = 15, 1.4


class Spent(BaseException):
    """Not an Exception, so that no library swallows it."""


class Counter(nn.Module):
    """The peers know no budget, so this stops them. With several images, a call has one row for each."""

    def __init__(self, model: nn.Module, images: Tensor, labels: Tensor, budget: int, norm: str = "l2") -> None:
        super().__init__()
        self.model, self.images, self.labels, self.left, self.norm = model, images, labels, budget, norm
        self.closest = torch.full((len(images),), math.inf)

    @torch.no_grad()
    def forward(self, rows: Tensor) -> Tensor:
        if self.left <= 0:
            raise Spent
        stacks = rows.unflatten(0, (-1, len(self.images)))
        seen = stacks[: self.left].float().clamp(0, 1)
        scores = self.model(seen.flatten(0, 1))
        self.left -= len(stacks)
        fooled = scores.argmax(1).view(len(seen), -1) != self.labels
        self.closest = self.closest.minimum(lengths(seen - self.images, self.norm).where(fooled, math.inf).amin(0))
        if self.left < 0:
            raise Spent
        return scores


Runner = Callable[[Counter, Case], Any]


def foolbox(name: str, **options: Any) -> Runner:
    import foolbox as library

    def run(counter: Counter, case: Case) -> None:
        model = library.PyTorchModel(counter.eval(), bounds=(0, 1), device="cpu")
        attack = getattr(library.attacks, name)(**options)
        # It gives up a whole batch if noise finds no start for one image.
        starts = free_starts(case) if len(counter.images) > 1 else None
        with contextlib.suppress(ValueError):  # It raises where noise finds no start; that is a failure.
            attack.run(model, counter.images, counter.labels, starting_points=starts)

    return run


def free_starts(case: Case) -> Tensor:
    """For each image, noise that fools the model, as Foolbox would choose, or else a pool image."""
    offered = torch.cat([torch.rand(10, *case.images.shape[1:]), case.pool[0][:10]])
    return offered[(case.model(offered).argmax(1) != case.labels[:, None]).int().argmax(1)]


def art(name: str, **options: Any) -> Runner:
    from art.attacks import evasion
    from art.estimators.classification import PyTorchClassifier

    vars(np).setdefault("mat", np.asmatrix)  # Its GeoDA uses a name that NumPy 2 has dropped.

    def run(counter: Counter, case: Case) -> None:
        shape, classes = tuple(counter.images.shape[1:]), case.model(case.images[:1]).shape[1]
        model = PyTorchClassifier(counter, nn.CrossEntropyLoss(), shape, classes, clip_values=(0, 1), device_type="cpu")
        goal = {} if name == "GeoDA" else {"targeted": False}
        norm = {"norm": np.inf} if counter.norm == "linf" else {}
        getattr(evasion, name)(model, verbose=False, **goal, **norm, **options).generate(counter.images.numpy())

    return run


def ours(name: str) -> Runner:
    def run(counter: Counter, case: Case) -> None:
        seed, pool = int(torch.randint(2**31, ())), (case.images, case.labels)
        run_attack(
            counter,
            counter.images,
            counter.labels,
            name,
            counter.left,
            "linf" if counter.norm == "linf" else None,
            pool=pool,
            quantize="off",
            seed=seed,
        )

    return run


def contestants() -> dict[str, Runner]:
    return {
        "art/hop-skip-jump": art("HopSkipJump", max_iter=1000),
        "foolbox/hop-skip-jump": foolbox("HopSkipJumpAttack", steps=1000),
        "robusteval/hop-skip-jump": ours("hop-skip-jump"),
        "art/boundary": art("BoundaryAttack"),
        "foolbox/boundary": foolbox("BoundaryAttack"),
        "robusteval/boundary": ours("boundary"),
        "art/sign-opt": art("SignOPTAttack", query_limit=10**6),
        "robusteval/sign-opt": ours("sign-opt"),
        "art/geoda": art("GeoDA", bin_search_tol=1e-4),
        "robusteval/geoda": ours("geoda"),
        "foolbox/pointwise": foolbox("PointwiseAttack"),
        "robusteval/pointwise": ours("pointwise"),
    }


def geometric_mean(distances: Tensor) -> float:
    return float(distances.log().mean().exp())


def measure(
    runner: Runner, case: Case, budget: int, norm: str = "l2", *, together: bool = False
) -> tuple[Tensor, float]:
    torch.manual_seed(0)
    np.random.seed(0)
    distances, began, size = [], time.process_time(), len(case.images) if together else 1
    for images, labels in zip(case.images.split(size), case.labels.split(size), strict=True):
        counter = Counter(case.model, images, labels, budget, norm)
        with contextlib.suppress(Spent), torch.no_grad():
            runner(counter, case)
        distances.append(counter.closest)
    return torch.cat(distances), time.process_time() - began


def race(case: Case, attack: str, peers: dict[str, tuple[float, float]], most: int) -> None:
    """Budgets grow until the geometric mean of the attack's confirmed 8-bit examples is as low as each peer's."""
    budget, left = FIRST_BUDGET, dict(peers)
    while left:
        began = time.process_time()
        result = run_attack(case.model, case.images, case.labels, attack, budget, pool=case.pool, accelerate="on")
        reached, seconds = geometric_mean(result.l2), time.process_time() - began
        for name, (goal, theirs) in list(left.items()):
            if reached <= goal or budget >= most:
                print(
                    f"{attack}: {reached:.4g} with {budget} queries in {seconds:.1f} s; {name}: {goal:.4g} in "
                    f"{theirs:.1f} s; {seconds / theirs:.3f} of its time",
                    flush=True,
                )
                del left[name]
        budget = min(most, round(GROWTH * budget))


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("--only", nargs="+", help="contestants whose name holds one of these words")
    parser.add_argument("--norm", default="l2", choices=["l2", "linf", "l0"], help="HopSkipJump also searches in L∞")
    parser.add_argument("--epsilon", type=float, help="also count the images that are not fooled within it")
    parser.add_argument("--race", nargs="+", default=[], help="attacks of ours to time to each peer's result")
    parser.add_argument("--together", action="store_true", help="Foolbox takes all images at once: faster, but weaker")
    options = parser.parse_args()
    case, peers = load_case(options.case, options.images), {}
    for name, runner in contestants().items():
        if options.only and not any(word in name for word in options.only):
            continue
        together = options.together and name.startswith("foolbox")
        distances, seconds = measure(runner, case, options.queries, options.norm, together=together)
        middle, (low, high) = float(median(distances)), median_interval(distances)
        print(f"{name:26} median {middle:.4g} ({low:.4g} to {high:.4g}) in {seconds:.1f} s", flush=True)
        if options.epsilon:
            print(
                f"{int((~within_epsilon(distances, options.epsilon)).sum())} of {len(distances)} images hold within ε"
            )
        if not name.startswith("robusteval"):
            peers[name] = geometric_mean(distances), seconds
    for attack in options.race:
        race(case, attack, peers, options.queries)


if __name__ == "__main__":
    main()
