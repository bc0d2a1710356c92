"""The callback that mixes sparse adversarial examples into training."""

from __future__ import annotations

import functools
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from robusteval.attacks.registry import DEFAULT_ATTACK, make_attack, supported_norm
from robusteval.checks import check_choice, check_count, check_epsilon
from robusteval.data.plan import gather
from robusteval.engine.oracle import Oracle, eval_mode
from robusteval.errors import InputError, RobustevalWarning
from robusteval.forms.answers import Model
from robusteval.pixels import lengths, unattacked_share

from .example_makers import GRADIENT, NOISE, DirectMaker, Order, ReplayingMaker, check_share
from .module_view import Forward, ModuleView
from .perturbation_store import PerturbationStore

# Each logged figure is a sum over the epoch, divided by a count.
_AVERAGES = {
    "adv_fooled": ("fooled", "perturbed"),
    "adv_l2": ("l2", "perturbed"),
    "adv_pp": ("pp", "perturbed"),
    "adv_queries": ("queries", "chosen"),
    "adv_loss": ("loss", "perturbed"),
    "adv_clean_loss": ("clean_loss", "chosen"),
}


class AdversarialTraining(Callback):
    """Replaces a share of every training batch with sparse examples against the current weights."""

    def __init__(
        self,
        attack: Any = DEFAULT_ATTACK,
        queries: int = 300,
        epsilon: float = 1.5,
        norm: str | None = None,
        *,
        share: float = 0.5,
        refresh: float = 0.25,
        warmup_epochs: int = 0,
        ramp_epochs: int = 0,
        attack_options: dict[str, Any] | None = None,
        store_megabytes: float = 256,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        image_key: str | int | None = None,
        label_key: str | int | None = None,
        forward: Forward | None = None,
        seed: int = 0,
    ) -> None:
        """
        Args:
            attack: A hard-label attack, as in `run_attack`; "gradient", the fast route; or "noise", the control.
            queries: The budget of one hard-label attack.
            epsilon: The size that every perturbation is scaled to, in units of [0, 1] pixels.
            norm: The norm of ε. By default L2, or the only norm that the attack has.
            share: The share of each batch that is perturbed.
            refresh: The share of stored perturbations that is attacked anew in each batch; the rest is replayed.
            warmup_epochs: Clean epochs at the start.
            ramp_epochs: Epochs after those, over which ε rises evenly to its full size.
            attack_options: The attack's options. "gradient" has `keep` and `steps`, "noise" has `keep`.
            store_megabytes: The most memory for stored perturbations, in each process and in the checkpoint.
            mean: If the loader normalises its images, the mean per channel.
            std: Likewise, the deviation.
            image_key: Where the batch holds the images, if not first or under a usual name.
            label_key: Likewise, the labels.
            forward: A function of the module and the images that gives logits, if calling the module does not.
            seed: Seeds the choice of images and the attack.
        """
        check_count(queries, "queries")
        check_epsilon(math.nan if epsilon is None else epsilon)
        for name, count in (("warmup_epochs", warmup_epochs), ("ramp_epochs", ramp_epochs), ("seed", seed)):
            check_count(count, name, least=0)
        check_share(share, "share")
        check_share(refresh, "refresh")
        if store_megabytes < 0:
            raise InputError(f"`store_megabytes` is {store_megabytes}; give 0 to store nothing, or more.")
        self.store = PerturbationStore(int(store_megabytes * 2**20))
        self._maker: DirectMaker | ReplayingMaker
        if attack in (GRADIENT, NOISE):
            self.norm, self._maker = norm or "l2", DirectMaker(attack, attack_options or {})
            check_choice(self.norm, "norm", ("l2", "linf"))
        else:
            method = make_attack(attack, **(attack_options or {}))
            self.norm = supported_norm(method, norm, targeted=False)
            self._maker = ReplayingMaker(method, queries, refresh, self.store)
        self.epsilon, self.share, self.seed = epsilon, share, seed
        self.warmup_epochs, self.ramp_epochs = warmup_epochs, ramp_epochs
        self._view = ModuleView(mean, std, image_key, label_key, forward)
        self._sums: Counter[str] = Counter()
        self._stored_at_epoch_start = 0
        self._own_step: tuple[Any] | None = None

    def current_epsilon(self, trainer: Trainer, batch_index: int) -> float:
        """0 during the warm-up."""
        if trainer.current_epoch < self.warmup_epochs:
            return 0.0
        done = trainer.current_epoch - self.warmup_epochs + min(1.0, (batch_index + 1) / trainer.num_training_batches)
        # A stream has no known length, so its ramp moves once an epoch.
        done += math.isinf(trainer.num_training_batches)
        return self.epsilon * (min(1.0, done / self.ramp_epochs) if self.ramp_epochs else 1.0)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stored_at_epoch_start = len(self.store)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._restore_step(pl_module)
        images, labels = self._view.read(batch)  # Also during the warm-up, so that a bad batch is refused at once.
        model = self._view.classifier(pl_module)
        if not (epsilon := self.current_epsilon(trainer, batch_idx)):
            return
        random = np.random.default_rng([self.seed, trainer.current_epoch, batch_idx, trainer.global_rank])
        rows = random.permutation(len(images))[: int(self.share * len(images) + random.random())].tolist()
        if not rows:
            return
        chosen = [labels[row] for row in rows]
        order = Order(model, images[rows], chosen, epsilon, self.norm, trainer.global_step, int(random.integers(2**31)))
        with eval_mode(pl_module), torch.no_grad():
            perturbations, queries = self._maker.make(order)
            self._tally(model, order, perturbations, queries)
        delta = torch.zeros_like(images)
        delta[rows] = perturbations
        self._swap_batch(pl_module, self._view.changed(batch, delta))

    def _swap_batch(self, module: LightningModule, batch: Any) -> None:
        """Lightning ignores what a callback returns, and the batch may be a tuple, or belong to the data set."""
        step = module.training_step

        @functools.wraps(step)
        def with_examples(_clean: Any, *args: Any, **kwargs: Any) -> Any:
            return step(batch, *args, **kwargs)

        self._own_step = (vars(module).get("training_step"),)
        vars(module)["training_step"] = with_examples

    def _restore_step(self, module: LightningModule) -> None:
        if self._own_step is not None:
            vars(module).pop("training_step", None)
            if self._own_step[0] is not None:
                vars(module)["training_step"] = self._own_step[0]
            self._own_step = None

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any) -> None:
        self._restore_step(pl_module)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._restore_step(pl_module)

    def _tally(self, model: Model, order: Order, delta: Tensor, queries: int) -> None:
        oracle, perturbed = Oracle(model, order.images), delta.flatten(1).ne(0).any(1)
        with oracle.ready():
            clean, attacked = oracle.scores(torch.cat([order.images, order.images + delta])).chunk(2)
        labels = torch.tensor(order.labels, device=clean.device)
        predicted = attacked.argmax(1) if attacked.ndim == 2 else attacked
        sums: dict[str, Any] = {
            "chosen": len(delta),
            "queries": queries,
            "perturbed": perturbed.sum(),
            "fooled": 100 * (predicted != labels)[perturbed].sum(),
            "l2": lengths(delta, "l2").sum(),
            "pp": unattacked_share(delta)[perturbed].sum(),
        }
        if clean.ndim == 2:
            sums["clean_loss"] = F.cross_entropy(clean.float(), labels, reduction="sum")
            sums["loss"] = F.cross_entropy(attacked.float(), labels, reduction="none")[perturbed].sum()
        self._sums.update({name: float(value) for name, value in sums.items()})

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._restore_step(pl_module)
        sums: Counter[str] = Counter()
        for part in gather(dict(self._sums)):
            sums.update(part)
        self._sums.clear()
        figures = {
            key: sums[total] / sums[count] for key, (total, count) in _AVERAGES.items() if total in sums and sums[count]
        }
        figures["adv_epsilon"] = self.current_epsilon(trainer, 2**40)
        pl_module.log_dict(figures, sync_dist=True, reduce_fx="max")  # Every process holds the same figures.
        if isinstance(self._maker, ReplayingMaker):
            self._share_or_give_up(self._maker)

    def _share_or_give_up(self, maker: ReplayingMaker) -> None:
        replayed, maker.replayed = sum(gather(maker.replayed)), 0
        self.store.share()
        if self._stored_at_epoch_start >= 50 and not replayed:
            self.store.clear()
            self.store.limit_bytes = 0
            warnings.warn(
                "No stored perturbation was of use in a whole epoch: the loader augments its images, or the store is "
                "too small. Every example is now attacked afresh; attack='gradient' would be much faster.",
                RobustevalWarning,
                stacklevel=2,
            )

    def state_dict(self) -> dict[str, Any]:
        return {"version": 1, "store": self.store.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.store.load_state_dict(state_dict["store"])
