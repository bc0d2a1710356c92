"""How many operators an attack launches for each query, those of a tiny model included. A GPU pays for each one."""

from __future__ import annotations

import argparse
from collections import Counter
from typing import Any

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from robusteval import load_model, run_attack
from robusteval.attacks.guided_drift import DEFAULT_GUIDE, GuidedDrift

CASES = {"sparse-drift": (32, 32, 1000), "lp-efficient": (32, 32, 1000), "guided-drift": (8, 96, 100)}
"""Images, their side, and queries."""


class Operators(TorchDispatchMode):
    """Counts those that are not views. One that is made of others counts as those."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        composite = torch._C.DispatchKey.CompositeImplicitAutograd
        if torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), composite):
            with self:
                return operator._op_dk(composite, *args, **(kwargs or {}))
        if not operator.is_view and operator is not torch.ops.aten._unsafe_view.default:
            self.counts[operator.name().removeprefix("aten::")] += 1
        return operator(*args, **(kwargs or {}))


def tiny_model() -> nn.Module:
    layers = nn.Conv2d(3, 8, 4, stride=4), nn.ReLU(), nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(128, 10)
    return nn.Sequential(*layers).eval()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("attacks", nargs="*", default=list(CASES))
    for name in parser.parse_args().attacks:
        count, side, queries = CASES[name]
        torch.manual_seed(0)
        model, images = tiny_model(), torch.randint(256, (count, 3, side, side)) / 255
        with torch.no_grad():
            model[-1].bias -= model(images).mean(0)  # So that the images fall into several classes.
            labels = model(images).argmax(1)
        attack = GuidedDrift(guide=load_model(DEFAULT_GUIDE)) if name == GuidedDrift.name else name
        with Operators() as operators:
            spent = int(run_attack(model, images, labels, attack, queries).queries.sum())
        commonest = ", ".join(f"{key} {number / spent:.2f}" for key, number in operators.counts.most_common(8))
        print(f"{name}: {operators.counts.total() / spent:.2f} operators a query ({commonest})")


if __name__ == "__main__":
    main()
