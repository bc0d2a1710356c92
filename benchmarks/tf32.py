"""How many examples survive TF32, which CUDA uses for convolutions by default. It is emulated by rounding."""

from __future__ import annotations

import copy

import torch
from cases import case_parser, load_case
from torch import Tensor, nn

from robusteval import run_attack


def to_tf32(values: Tensor) -> Tensor:
    """The nearest number with 10 bits of mantissa."""
    return ((values.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def with_tf32(model: nn.Module) -> nn.Module:
    twin = copy.deepcopy(model)
    for layer in twin.modules():
        if isinstance(layer, nn.Conv2d):
            layer.weight.data = to_tf32(layer.weight.data)
            layer.register_forward_pre_hook(lambda _, inputs: to_tf32(inputs[0]))
    return twin


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("--margins", type=float, nargs="+", default=[0, 0.01])
    parser.add_argument("--attack", default="sparse-drift")
    parser.set_defaults(images=40, queries=600)
    options = parser.parse_args()
    case = load_case(options.case, options.images)
    rounded = with_tf32(case.model)
    for quantize, kind in (("auto", "8-bit"), ("off", "float")):
        for margin in options.margins:
            result = run_attack(
                case.model, case.images, case.labels, options.attack, options.queries, quantize=quantize, margin=margin
            )
            with torch.no_grad():
                lost = rounded(result.adversarial).argmax(1).eq(case.labels) & result.found
            print(
                f"{kind}, margin {margin:g}: {int(lost.sum())} of {int(result.found.sum())} examples stop working; "
                f"median L2 {float(result.l2.quantile(0.5)):.3f}"
            )


if __name__ == "__main__":
    main()
