"""How often sparse-drift would make a GPU wait, counted on the test suite's simulated device."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from pathlib import Path

import torch
from cases import case_parser, load_case
from torch import Tensor

from robusteval import run_attack
from robusteval.attacks import SparseDrift
from robusteval.attacks.base import Steps, Task

sys.path.append(str(Path(__file__).parent.parent))
from tests.devices.simulated import DEVICE, second_device


@dataclass(frozen=True, kw_only=True)
class CountedDrift(SparseDrift):
    shares_work = True
    stacks: list[int] = field(default_factory=list)

    def search(self, task: Task) -> Steps[None]:
        steps, answer = super().search(task), None
        while True:
            try:
                stack = steps.send(answer)
            except StopIteration:
                return
            if isinstance(stack, Tensor):
                self.stacks.append(len(stack))
            answer = yield stack


def main() -> None:
    parser = case_parser(__doc__)
    parser.set_defaults(images=8)
    options = parser.parse_args()
    case, attack = load_case(options.case, options.images), CountedDrift()
    with second_device() as simulation:
        run_attack(case.model.to(DEVICE), case.images.to(DEVICE), case.labels, attack, options.queries)
    # A round is one stack of probes. The start and the finish ask in other sizes; their transfers count too.
    rounds = attack.stacks.count(int(torch.tensor([size for size in attack.stacks if size > 1]).mode().values))
    to_host, to_device = simulation.to_host.total() / rounds, simulation.to_device / rounds
    print(f"{len(case.images)} images, {rounds} rounds. For each round of each image:")
    print(f"{to_host + to_device:.2f} blocking transfers: {to_host:.2f} to the host, {to_device:.2f} to the device")
    print(f"{simulation.operators.total() / rounds:.0f} operators")
    print("To the host:", {name: round(count / rounds, 2) for name, count in (+simulation.to_host).most_common()})


if __name__ == "__main__":
    main()
