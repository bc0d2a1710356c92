"""The callback that attacks a fixed validation sample during training."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer

from robusteval.attacks.registry import DEFAULT_ATTACK, plain_options
from robusteval.core.answers import Model
from robusteval.core.batch import checked_batch
from robusteval.core.checks import check_count, check_epsilon
from robusteval.core.facts import ModelFacts, facts_of
from robusteval.engine.chunks import default_rows
from robusteval.engine.oracle import Oracle, eval_mode
from robusteval.engine.result import AttackResult
from robusteval.errors import InputError
from robusteval.harness.loops import feeds
from robusteval.harness.ranks import gather
from robusteval.metrics import median, success_rate
from robusteval.models.guides import attack_with_networks
from robusteval.notes import warn
from robusteval.settings import checked_settings
from robusteval.verdict.chance import is_collapsed

from .adversarial_training import AdversarialTraining
from .epsilon import check_pixels_fit, check_whole_pixels
from .example_makers import attack_and_norm, with_guides_loaded
from .module_view import Forward, ModuleView
from .sample import Sample
from .siblings import Sibling
from .step_check import checked_step
from .steps import Step, outside_the_step, restore_step, wrap_step
from .wandb_training import SHOWN, Shown, TrainingDashboard, wandb_logger

STEP = "validation_step"
COLLAPSED = (
    "{when} model has collapsed: it does no better on the validation images than one that always names the commonest "
    "class. That is hard to fool and useless, so its distance counts as 0. If it lasts, lower ε or the learning rate, "
    "or raise `ramp_epochs`."
)


class RobustnessMonitor(Sibling):
    """Logs `val_median_l2` (or the attack's norm), `val_robust_accuracy` and `val_pp`, for checkpoints to watch.

    An image that the model gets wrong counts as distance 0 here. Left out, as in a test, it would let a model
    that gives every image one class look the most robust of all. For the same reason an epoch that
    does no better than such a model logs `val_collapsed` 1, and 0 for its distance and its robust accuracy.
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
        self.attack, self.norm = attack_and_norm(attack, attack_options, norm)
        check_whole_pixels(epsilon, self.norm)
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
        trained = {other.norm for other in getattr(trainer, "callbacks", ()) if isinstance(other, AdversarialTraining)}
        if trained == {"l0"} and all(monitor.norm != "l0" for monitor in self.siblings(trainer)):
            warn(
                "monitor-norm",
                f"The training is against a few pixels, and the monitor measures {self.norm}, which will not show its "
                "gain. Give RobustnessMonitor norm='l0', and watch val_median_l0.",
            )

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
            if self.norm == "l0":
                check_pixels_fit(self.epsilon, "epsilon", images.shape)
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
            figures, shown = self._attack(trainer, pl_module, self._sample)
            self._dashboard.note(figures, shown)
            if not trainer.sanity_checking:
                self._figures = {f"val_{key}": value for key, value in figures.items() if key != "sample_accuracy"}
                self._epochs_at_attack = trainer.current_epoch + 1
        self._forget_the_pass()
        if not trainer.sanity_checking:
            self.log_figures(trainer, pl_module, self._figures)

    def _attack(self, trainer: Trainer, module: LightningModule, sample: Sample) -> tuple[dict[str, float], Shown]:
        """Each process takes a part. The seeds and the pool are those of one call on the whole sample."""
        assert self._network is not None
        images, labels = sample.drawn()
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
        is_fit = trainer.state.fn == "fit"
        figures["collapsed"] = float(self._is_collapsed(module, facts, sample, result))
        if figures["collapsed"] and not trainer.sanity_checking:
            warn("collapsed", COLLAPSED.format(when=f"In epoch {trainer.current_epoch}, the" if is_fit else "The"))
        if figures["collapsed"]:  # Its robust accuracy is true, but a checkpoint must not be kept for it.
            figures |= {f"median_{self.norm}": 0.0} | ({"robust_accuracy": 0.0} if is_fit else {})
        some = list(range(0, len(rows), max(1, len(rows) // SHOWN)))[:SHOWN]
        return figures, Shown(images[rows][some], result.adversarial[some].cpu(), [own[at] for at in some])

    def _is_collapsed(self, module: LightningModule, facts: ModelFacts, sample: Sample, result: AttackResult) -> bool:
        """A small sample may hold one class alone, or be unlucky. So a suspicion is checked on more images."""
        parts = gather((result.labels.tolist(), result.predictions.tolist()))
        labels, predictions = ([value for part in parts for value in part[at]] for at in range(2))
        if len(set(predictions)) > 1 and not is_collapsed(labels, predictions):
            return False
        images, labels = sample.drawn(wide=True)
        oracle, names = Oracle(facts, images.to(module.device)), [str(at) for at in range(len(images))]
        with eval_mode(module), oracle.ready():
            predictions = oracle.predict(
                images.to(oracle.device), names, default_rows(images[0].numel(), oracle.device)
            )
        return any(gather(is_collapsed(labels, predictions)))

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
