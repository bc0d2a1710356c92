"""Attacks on a model whose labels flip at random near the boundary, since its logits get fresh noise in every query."""

from __future__ import annotations

import torch
from cases import Case, case_parser, load_case
from tabulate import tabulate
from torch import Tensor

from robusteval import run_attack
from robusteval.core.pixels import lengths
from robusteval.metrics import median

ATTACKS = ("sparse-drift", "lp-efficient", "hop-skip-jump")


def steady_distances(case: Case, examples: Tensor) -> Tensor:
    """A lucky flip is no example. So each is lengthened until it fools the model without the noise."""
    distances = torch.full((len(examples),), torch.inf)
    for scale in 1.01 ** torch.arange(70, -1, -1):
        images = torch.lerp(case.images, examples, scale).clamp(0, 1)
        distances = lengths(images - case.images, "l2").where(case.model(images).argmax(1) != case.labels, distances)
    return distances


@torch.no_grad()
def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("--noise", type=float, default=0.05, help="its deviation, as a share of the median clean lead")
    options = parser.parse_args()
    case, generator = load_case(options.case, options.images), torch.Generator().manual_seed(0)
    deviation = options.noise * float(case.model(case.images).topk(2).values.diff().abs().median())

    def flaky(images: Tensor) -> Tensor:
        logits = case.model(images)
        return logits + deviation * torch.randn(logits.shape, generator=generator)

    rows = []
    for attack in ATTACKS:
        steady, noisy = (
            run_attack(model, case.images, case.labels, attack, options.queries) for model in (case.model, flaky)
        )
        rows.append(
            {
                "Attack": attack,
                "Steady labels": float(median(steady.l2)),
                "Flaky labels": float(median(noisy.l2)),
                "Lengthened": float(median(steady_distances(case, noisy.adversarial))),
                "Found": int(noisy.found.sum()),
            }
        )
    print(tabulate(rows, "keys", floatfmt=".3f"))


if __name__ == "__main__":
    main()
