"""The callback that attacks a fixed validation sample during training."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from robusteval.attacking import run_attack
from robusteval.attacks.registry import DEFAULT_ATTACK, make_attack, supported_norm
from robusteval.checks import check_count, check_epsilon
from robusteval.data.plan import gather
from robusteval.engine.batch import NearChanceWarning
from robusteval.engine.oracle import eval_mode
from robusteval.errors import InputError
from robusteval.metrics import median, success_rate

from .module_view import Forward, ModuleView


class RobustnessMonitor(Callback):
    """Logs `val_median_l2` (or the attack's norm), `val_robust_accuracy` and `val_pp`, for checkpoints to watch.

    An image that the model gets wrong counts as distance 0 here. Left out, as in a test, it would let a model
    that gives every image one class look the most robust of all.
    """

    def __init__(
        self,
        attack: Any = DEFAULT_ATTACK,
        queries: int = 500,
        epsilon: float | None = None,
        norm: str | None = None,
        *,
        count: int = 32,
        every_n_epochs: int = 1,
        attack_options: dict[str, Any] | None = None,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        image_key: str | int | None = None,
        label_key: str | int | None = None,
        forward: Forward | None = None,
        seed: int = 0,
    ) -> None:
        """Arguments that `AdversarialTraining` has too mean the same here.

        Args:
            epsilon: The distance at which robust accuracy is counted.
            count: The sample's size: the first validation images that are seen.
            every_n_epochs: Attack this often. In between, the last figures are logged again.
        """
        for name, value in (("queries", queries), ("count", count), ("every_n_epochs", every_n_epochs)):
            check_count(value, name)
        check_epsilon(epsilon)
        self.attack = make_attack(attack, **(attack_options or {}))
        self.norm = supported_norm(self.attack, norm, targeted=False)
        if self.attack.fixed_epsilon:
            raise InputError(
                f"{self.attack.label} measures no smallest distance. Watch another, such as {DEFAULT_ATTACK}."
            )
        self.queries, self.epsilon, self.count = queries, epsilon, count
        self.every_n_epochs, self.seed = every_n_epochs, seed
        self._view = ModuleView(mean, std, image_key, label_key, forward)
        self._sample: list[tuple[Tensor, int]] = []
        self._sample_is_fixed = False
        self._figures: dict[str, float] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.enable_validation:
            raise InputError("RobustnessMonitor attacks validation images. Give `fit` a validation loader and step.")

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        room = math.ceil(self.count / trainer.world_size) - len(self._sample)
        if room > 0 and dataloader_idx == 0 and not (trainer.sanity_checking or self._sample_is_fixed):
            images, labels = self._view.read(batch)
            self._sample += zip(images[:room].cpu(), labels, strict=False)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        self._sample_is_fixed = True
        if not self._figures or (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            self._figures = self._attack_sample(pl_module)
        pl_module.log_dict(self._figures, sync_dist=True, reduce_fx="max")  # Every process holds the same figures.

    def _attack_sample(self, module: LightningModule) -> dict[str, float]:
        images, labels = zip(*self._sample, strict=True)
        with eval_mode(module), warnings.catch_warnings():
            warnings.simplefilter("ignore", NearChanceWarning)
            result = run_attack(
                self._view.classifier(module),
                torch.stack(images).to(module.device),
                labels,
                self.attack,
                self.queries,
                self.norm,
                seed=self.seed,
            )
        parts = gather((result.distance.masked_fill(~result.attacked, 0).tolist(), result.pp[result.found].tolist()))
        distances, shares = (torch.tensor([value for part in parts for value in part[at]]) for at in (0, 1))
        return {
            f"val_median_{self.norm}": float(median(distances)),
            "val_robust_accuracy": 100 - float(success_rate(distances, self.epsilon)),
            "val_pp": float(shares.mean()),
        }

    def state_dict(self) -> dict[str, Any]:
        return {"version": 1, "figures": self._figures}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._figures = dict(state_dict["figures"])
