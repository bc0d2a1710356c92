"""One attack with all its settings, applied to batches and turned into records."""

from __future__ import annotations

import numbers
from typing import Any

from torch import Tensor

from robusteval.attacks.base import Attack
from robusteval.attacks.registry import make_attack, plain_options, supported_norm
from robusteval.engine.inputs import as_tensor, check_choice, check_count, checked_classes
from robusteval.engine.oracle import Model
from robusteval.engine.pool import Pool
from robusteval.engine.result import AttackResult
from robusteval.engine.run import check_settings, run_attack
from robusteval.engine.scheduler import Progress
from robusteval.errors import InputError, choices
from robusteval.records import Record, Settings, make_records
from robusteval.whitebox.reference import WHITE_BOX, WHITE_BOX_NORMS, run_reference

WHITE_BOX_OPTIONS = ("steps", "classes")


class Evaluation:
    """The arguments are those of `RobustnessModule`. All are checked here, before any work."""

    def __init__(
        self, attack: str | Attack, queries: int, epsilon: float | None, norm: str | None, targets: Any, quantize: str,
        seed: int, attack_options: dict[str, Any] | None, reference: bool, query_batch_size: int | str | None,
        accelerate: str,
    ) -> None:  # fmt: skip
        check_settings(queries, epsilon, quantize, query_batch_size, accelerate)
        check_count(seed, "seed", least=0)
        targets, options = _plain_targets(targets), dict(attack_options or {})
        self._attack = None if attack == WHITE_BOX else make_attack(attack, **options)
        if self._attack:
            norm = supported_norm(self._attack, norm, targeted=targets is not None)
            if self._attack.fixed_epsilon:
                epsilon = epsilon or getattr(self._attack, "epsilon", None)
        elif unknown := sorted(options.keys() - WHITE_BOX_OPTIONS):
            raise InputError(
                f"The white-box reference has no option '{unknown[0]}'. {choices(unknown[0], WHITE_BOX_OPTIONS)}"
            )
        if reference or not self._attack:
            check_choice(norm or "l2", "norm of the white-box reference", WHITE_BOX_NORMS)
        self._speed: dict[str, Any] = {"query_batch_size": query_batch_size, "accelerate": accelerate}
        self.settings = Settings(
            attack=self._attack.label if self._attack else WHITE_BOX,
            attack_options=plain_options(self._attack) if self._attack else options,
            queries=int(queries) if self._attack else 0,
            norm=norm or "l2",
            epsilon=None if epsilon is None else float(epsilon),
            targets=targets,
            quantize=quantize if self._attack else "off",
            seed=int(seed),
            reference=reference,
            fixed_epsilon=bool(self._attack and self._attack.fixed_epsilon),
            anytime=bool(self._attack and self._attack.anytime),
        )

    def run(
        self, model: Model, images: Tensor, labels: Any, *, indices: list[int], names: list[str], digests: list[str],
        targets: Any, pool: Pool | None, progress: Progress | None,
    ) -> tuple[list[Record], Tensor]:  # fmt: skip
        """The batch's records and examples. `targets` are the batch's own, used where the settings ask for them."""
        settings = self.settings
        shared: dict[str, Any] = {"norm": settings.norm, "seed": settings.seed, "indices": indices, "names": names}
        shared["targets"] = self._targets(indices, targets)
        reference: AttackResult | None = None
        if self._attack is None:
            result = run_reference(model, images, labels, **shared, **settings.attack_options)
        else:
            if settings.reference:  # First, so that a model without gradients is refused before hours of queries.
                reference = run_reference(model, images, labels, **shared)
            result = run_attack(
                model, images, labels, self._attack, settings.queries, pool=pool, quantize=settings.quantize,
                epsilon=settings.epsilon, progress=progress, **shared, **self._speed,
            )  # fmt: skip
        if self._attack is None and settings.reference:
            reference = result
        return make_records(result, indices, names, digests, reference), result.adversarial

    def _targets(self, indices: list[int], from_batch: Any) -> Any:
        targets = self.settings.targets
        if targets == "batch":
            if from_batch is None:
                raise InputError("`targets` is 'batch', so each batch must be a dict with 'label' and 'target'.")
            return from_batch
        if not isinstance(targets, list):
            return targets
        if max(indices) >= len(targets):
            raise InputError(
                f"There are {len(targets)} targets, but image {max(indices)} needs one. Give one per image."
            )
        return [targets[index] for index in indices]


def _plain_targets(targets: Any) -> int | str | list[int] | None:
    if isinstance(targets, (str, bool)) and targets not in ("random", "batch"):
        raise InputError(f"`targets` is {targets!r}; give 'random', 'batch', one class index, or one index per image.")
    if targets is None or isinstance(targets, str):
        return targets
    if isinstance(targets, numbers.Integral) or getattr(targets, "ndim", None) == 0:
        return checked_classes([int(targets)], 1, "targets")[0]
    return checked_classes(targets, len(as_tensor(targets, "targets")), "targets")
