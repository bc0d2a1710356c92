"""The callback that attacks a fixed validation sample during training."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from robusteval.attacks.registry import DEFAULT_ATTACK, make_attack, plain_options, supported_norm
from robusteval.core.answers import Model
from robusteval.core.batch import checked_batch
from robusteval.core.checks import check_count, check_epsilon
from robusteval.core.facts import facts_of
from robusteval.engine.oracle import eval_mode
from robusteval.errors import InputError
from robusteval.harness.loops import feeds
from robusteval.harness.ranks import gather
from robusteval.metrics import median, success_rate
from robusteval.models.guides import attack_with_networks
from robusteval.settings import checked_settings

from .example_makers import with_guides_loaded
from .module_view import Forward, ModuleView
from .sample import Sample
from .siblings import Sibling
from .step_check import checked_step
from .steps import Step, outside_the_step, restore_step, wrap_step
from .wandb_training import SHOWN, Shown, TrainingDashboard, wandb_logger

STEP = "validation_step"


class RobustnessMonitor(Sibling):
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
        mean: Any = None,
        std: Any = None,
        image_key: str | int | None = None,
        label_key: str | int | None = None,
        forward: Forward | None = None,
        seed: int = 0,
        threshold: float | None = None,
        loader: int = 0,
        name: str | None = None,
    ) -> None:
        """Arguments that `AdversarialTraining` has too mean the same here.

        Args:
            epsilon: The distance at which robust accuracy is counted.
            count: The sample's size. It is drawn by `seed` from the whole validation set.
            every_n_epochs: Attack this often in a fit. In between, the last figures are logged again.
            loader: Which of several validation loaders to watch.
        """
        for what, value in (("queries", queries), ("count", count), ("every_n_epochs", every_n_epochs)):
            check_count(value, what)
        check_epsilon(epsilon)
        check_count(seed, "seed", least=0)
        check_count(loader, "loader", least=0)
        self.attack = make_attack(attack, **(attack_options or {}))
        self.norm = supported_norm(self.attack, norm, targeted=False)
        if self.attack.fixed_epsilon:
            raise InputError(
                f"{self.attack.label} measures no smallest distance. Watch another, such as {DEFAULT_ATTACK}."
            )
        self.queries, self.epsilon, self.count = queries, epsilon, count
        self.every_n_epochs, self.seed, self.loader = every_n_epochs, seed, loader
        identity = {"attack": self.attack.label, "options": plain_options(self.attack), "queries": queries}
        identity |= {"epsilon": epsilon, "norm": self.norm, "count": count, "every_n_epochs": every_n_epochs}
        super().__init__(
            name, identity | {"loader": loader, "image_key": image_key, "label_key": label_key, "seed": seed}
        )
        self._view = ModuleView(mean, std, image_key, label_key, forward, threshold)
        self._forget_the_run()

    def _forget_the_run(self) -> None:
        self._figures: dict[str, float] = {}
        self._epochs_at_attack = 0
        self._dashboard = TrainingDashboard()
        self._step_is_checked = False
        self._method = self.attack
        self._forget_the_pass()

    def _forget_the_pass(self) -> None:
        self._sample: Sample | None = None
        self._network: Model | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        self._view.meet(pl_module)
        self._forget_the_run()  # A checkpoint's figures are loaded after this.
        if stage in ("fit", "validate"):
            self._method = with_guides_loaded(self.attack, pl_module)
        # First in line, since weight averaging takes the validated weights away in its on_validation_epoch_end.
        everyone: Any = trainer
        everyone.callbacks = sorted(everyone.callbacks, key=lambda other: not isinstance(other, RobustnessMonitor))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.enable_validation:
            raise InputError("RobustnessMonitor attacks validation images. Give `fit` a validation loader and step.")

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._forget_the_pass()
        known = feeds(trainer)
        if self.loader >= len(known):
            raise InputError(f"`loader` is {self.loader}, but validation has {len(known)}, counted from 0.")
        if self._is_due(trainer):
            self._sample = Sample(known[self.loader], self._view, self.count, self.seed)

    def _is_due(self, trainer: Trainer) -> bool:
        if trainer.sanity_checking:  # The dashboard starts from the weights before training.
            return trainer.global_step == 0 and wandb_logger(trainer) is not None
        if trainer.state.fn != "fit" or not self._figures:
            return True
        epochs, every = trainer.current_epoch + 1, self.every_n_epochs
        return epochs % every == 0 or epochs // every > self._epochs_at_attack // every

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        sample, is_first = self._sample, self._network is None
        reads_every_batch = sample is not None and not sample.by_position
        # The sanity check shows a batch that cannot be read before an epoch is spent.
        reads_the_first = sample is not None or trainer.sanity_checking
        if dataloader_idx != self.loader or not (reads_every_batch or (reads_the_first and is_first)):
            return
        arrived = None if reads_every_batch else self._view.given_images(batch).clone()

        def watched(given: Any, step: Step) -> Any:
            images = self._view.given_images(given)
            if sample and arrived is not None and not torch.equal(arrived, images):
                sample.by_position = False  # A batch hook edits the images, which the data set knows nothing of.
            with outside_the_step(pl_module.device):
                if sample and not sample.by_position:
                    sample.offer(given)
                else:
                    self._view.read(given)
                if self._network is None:
                    self._network = self._view.network(pl_module, given)
            if self._step_is_checked:
                return step(given)
            self._step_is_checked = True
            return checked_step(pl_module, self._network, images, lambda: step(given), training=False)

        wrap_step(pl_module, STEP, watched)

    def on_validation_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any) -> None:
        restore_step(pl_module, STEP)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        restore_step(pl_module, STEP)
        self._forget_the_pass()
        self.teardown(trainer, pl_module, "fit")

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._sample is not None:
            if not all(gather(self._network is not None)):
                raise InputError("RobustnessMonitor met no validation batch. Give every process at least one.")
            figures, shown = self._attack(trainer, pl_module, *self._sample.drawn())
            self._dashboard.note(figures, shown)
            if not trainer.sanity_checking:
                self._figures = {f"val_{key}": value for key, value in figures.items() if key != "sample_accuracy"}
                self._epochs_at_attack = trainer.current_epoch + 1
        self._forget_the_pass()
        if not trainer.sanity_checking:
            self.log_figures(trainer, pl_module, self._figures)

    def _attack(
        self, trainer: Trainer, module: LightningModule, images: Tensor, labels: list[int]
    ) -> tuple[dict[str, float], Shown]:
        """Each process takes a part. The seeds and the pool are those of one call on the whole sample."""
        assert self._network is not None
        rows = list(range(len(images)))[trainer.global_rank :: trainer.world_size]
        facts = facts_of(self._view.classifier(module, self._network))
        batch = checked_batch(images[rows].to(module.device), [labels[row] for row in rows], indices=rows)
        settings = checked_settings(
            attack=self._method, queries=self.queries, norm=self.norm, seed=self.seed, epsilon=self.epsilon
        )
        with eval_mode(module):
            result = attack_with_networks(facts, batch, settings.suited_to(facts), (images, labels))
        own = result.distance.masked_fill(~result.attacked, 0).tolist()
        parts = gather((own, result.pp[result.found].tolist(), result.attacked.tolist()))
        distances, shares, right = (torch.tensor([value for part in parts for value in part[at]]) for at in range(3))
        figures = {
            f"median_{self.norm}": float(median(distances)),
            "robust_accuracy": 100 - float(success_rate(distances, self.epsilon)),
            "pp": float(shares.mean()),
            "sample_accuracy": 100 * float(right.float().mean()),
        }
        some = list(range(0, len(rows), max(1, len(rows) // SHOWN)))[:SHOWN]
        return figures, Shown(images[rows][some], result.adversarial[some].cpu(), [own[at] for at in some])

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._dashboard.log_epoch(trainer, self.tag(trainer))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._dashboard.log_examples(trainer, self.norm, self.tag(trainer))

    def log_figures(self, trainer: Trainer, module: LightningModule, figures: Mapping[str, float]) -> None:
        """A norm that no sibling measures is also logged without a tag."""
        super().log_figures(trainer, module, figures)
        key = f"val_median_{self.norm}"
        if self.tag(trainer) and sum(other.norm == self.norm for other in self.siblings(trainer)) == 1:
            module.log(key, figures[key], sync_dist=True, reduce_fx="max")

    def state_dict(self) -> dict[str, Any]:
        own = {
            "settings": repr(self._identity),
            "epochs": self._epochs_at_attack,
            "before": self._dashboard.state_dict(),
        }
        return {"version": 2, "figures": self._figures, **own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("settings") == repr(self._identity):  # Else they are figures of something else.
            self._figures, self._epochs_at_attack = dict(state_dict["figures"]), state_dict["epochs"]
            self._dashboard.load_state_dict(state_dict["before"])
