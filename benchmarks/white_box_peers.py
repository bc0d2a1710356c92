"""The white-box reference beside adv-lib's FMN and AutoAttack, on a defended case.

It needs the `benchmark` extra and `pip install --no-deps adv-lib`, whose plotting dependency no longer builds.
"""

from __future__ import annotations

import math
import sys
import time
import types
from collections.abc import Callable
from fractions import Fraction

import torch
from cases import CONFIGS, Case, case_parser, load_case
from pyautoattack import AutoAttack
from torch import Tensor

from robusteval import load_run, run_reference
from robusteval.cli.configs import read_config
from robusteval.core.pixels import lengths
from robusteval.metrics import median, within_epsilon


def distances(case: Case, examples: Tensor, norm: str) -> Tensor:
    with torch.no_grad():
        fooled = case.model(examples).argmax(1) != case.labels
    return lengths(examples - case.images, norm).where(fooled, math.inf)


def examples_of(folder: str, case: Case) -> Tensor:
    run = load_run(folder)
    found = {record.index for record in run.records if record.found}
    return torch.stack([run.example(index) if index in found else run.original(index) for index in case.indices])


def main() -> None:
    sys.modules.setdefault("visdom", types.ModuleType("visdom"))
    from adv_lib.attacks import fmn

    parser = case_parser(__doc__)
    parser.add_argument("--norm", default="linf", choices=["l2", "linf"])
    parser.add_argument("--only", nargs="+", default=["robusteval", "fmn", "autoattack"])
    parser.add_argument("--run", help="a label-only run folder of the case, whose examples `refined` starts from")
    parser.set_defaults(case="defended-mnist")
    options = parser.parse_args()
    torch.set_num_threads(1)
    case, norm, config = (
        load_case(options.case, options.images),
        options.norm,
        read_config(CONFIGS / f"{options.case}.yaml"),
    )
    model, images, labels = case.model.requires_grad_(False), case.images, case.labels
    epsilon = float(Fraction(str(config["model"]["epsilon"])))
    contestants: dict[str, Callable[[], Tensor]] = {
        "robusteval": lambda: run_reference(model, images, labels, norm).adversarial,
        "refined": lambda: (
            run_reference(
                model, images, labels, norm, classes=1, restarts=0, starts=examples_of(options.run, case)
            ).adversarial
        ),
        "fmn": lambda: fmn(
            model, images, labels, 2 if norm == "l2" else math.inf, steps=1000, α_init=1 if norm == "l2" else 10
        ),
        "autoattack": lambda: AutoAttack(model, eps=epsilon, seed=0).run_standard_evaluation(images, labels)[0],
    }
    for name in options.only:
        began = time.process_time()
        found = distances(case, contestants[name](), norm)
        robust = 100 * int((~within_epsilon(found, epsilon)).sum()) / config["data"]["count"]
        accuracy = f"robust accuracy {robust:.1f} %, " * (norm == "linf")
        print(f"{name}: {accuracy}median {float(median(found)):.4f}, {time.process_time() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
