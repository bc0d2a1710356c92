"""sparse-drift against a bare model and behind JPEG, and ART's HopSkipJump behind JPEG (the `benchmark` extra)."""

from __future__ import annotations

import dataclasses

import torch
from cases import case_parser, load_case
from peers import contestants, measure
from torch import Tensor

from robusteval import load_model, run_attack
from robusteval.metrics import median
from robusteval.models.front_end import jpeg
from robusteval.runs.survival import QUALITIES
from robusteval.verdict.statistics import median_interval


def show(name: str, distances: Tensor, bare: Tensor) -> None:
    middle, (low, high) = float(median(distances)), median_interval(distances)
    print(
        f"{name:30} median L2 {middle:.3f} ({low:.3f} to {high:.3f}): {middle / float(median(bare)):.2f} of bare, "
        f"by image {(distances / bare).log().mean().exp():.2f}",
        flush=True,
    )


@torch.no_grad()
def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("--quality", type=int, default=75)
    options = parser.parse_args()
    bare = load_case(options.case, options.images)
    model = load_model(**bare.model.spec | {"front_end": {"jpeg": options.quality}})
    # An image that JPEG alone gets misclassified has no distance to compare.
    right = model(bare.images).argmax(1) == bare.labels
    print(f"Behind JPEG {options.quality}, {int(right.sum())} of {len(right)} images are still right, and are attacked")
    bare = dataclasses.replace(bare, images=bare.images[right], labels=bare.labels[right])
    behind, results = dataclasses.replace(bare, model=model), []
    for name, case in (("bare", bare), ("behind JPEG", behind)):
        results.append(
            run_attack(case.model, case.images, case.labels, queries=options.queries, pool=case.pool, accelerate="on")
        )
        show(f"sparse-drift, {name}", results[-1].l2, results[0].l2)
        for quality in QUALITIES:
            fooled = bare.model(jpeg(results[-1].adversarial, quality)).argmax(1) != bare.labels
            print(f"  Saved at quality {quality}, {int(fooled.sum())} examples fool the bare model")
    theirs, _ = measure(contestants()["art/hop-skip-jump"], behind, options.queries)
    show("ART's HopSkipJump, behind JPEG", theirs, results[0].l2)


if __name__ == "__main__":
    main()
