"""The callback that mixes sparse adversarial examples into training."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
from pytorch_lightning import LightningModule, Trainer
from torch import Size, Tensor

from robusteval.attacks.registry import DEFAULT_ATTACK, plain_options
from robusteval.core.answers import Model
from robusteval.core.checks import check_choice, check_count, check_epsilon, norm_name
from robusteval.core.pixels import NORMS
from robusteval.engine.oracle import eval_mode
from robusteval.errors import InputError
from robusteval.harness.batches import map_loaders, of_each_loader
from robusteval.harness.ranks import gather
from robusteval.notes import warn
from robusteval.report.wording import NORM_NAMES

from .augmentation import Augment, augmented, with_variation
from .duration import announce
from .epsilon import AUTO, check_pixels_fit, check_whole_pixels, measured_epsilon
from .example_makers import (
    GRADIENT,
    NOISE,
    DirectMaker,
    Order,
    ReplayingMaker,
    attack_and_norm,
    check_flag,
    check_share,
)
from .loss_terms import SoftLabels, Terms, check_automatic, step_with_terms
from .module_view import Forward, ModuleView
from .perturbation_store import PerturbationStore
from .siblings import Sibling
from .step_check import checked_step
from .steps import Step, outside_the_step, restore_step, wrap_step
from .tally import Tally

STEP = "training_step"
CROSS_ENTROPY, TRADES = LOSSES = ("cross-entropy", "trades")


class AdversarialTraining(Sibling):
    """Replaces a share of every training batch with sparse examples against the current weights."""

    def __init__(
        self,
        attack: Any = DEFAULT_ATTACK,
        queries: int = 300,
        epsilon: float | Literal["auto"] = 1.5,
        norm: str | None = None,
        *,
        share: float = 0.5,
        refresh: float = 0.25,
        warmup_epochs: int = 0,
        ramp_epochs: int = 0,
        attack_options: dict[str, Any] | None = None,
        store_megabytes: float = 256,
        mean: Any = None,
        std: Any = None,
        image_key: str | int | None = None,
        label_key: str | int | None = None,
        forward: Forward | None = None,
        seed: int = 0,
        augment: Augment | None = None,
        threshold: float | None = None,
        name: str | None = None,
        loss: str = CROSS_ENTROPY,
        trades_weight: float = 6.0,
        soft_labels: bool = False,
        noise_pixels: int = 0,
    ) -> None:
        """
        Args:
            attack: A hard-label attack, as in `run_attack`; "gradient", the fast route; or "noise", the control.
            queries: The budget of one hard-label attack.
            epsilon: The size that every perturbation is scaled to, in units of [0, 1] pixels; in L0, a number of pixel
                locations. "auto" takes it from the images' size and the model's distance on the first batch.
            norm: The norm of ε. By default L2, or the only norm that the attack has.
            share: The share of each batch that is perturbed.
            refresh: The share of stored perturbations that is attacked anew in each batch; the rest is replayed.
            warmup_epochs: Clean epochs at the start.
            ramp_epochs: Epochs after those, over which ε rises evenly to its full size.
            attack_options: The attack's options. "gradient" has `keep`, `steps` and `bf16`, "noise" has `keep`.
            store_megabytes: The most memory for stored perturbations, in each process and in the checkpoint.
            mean: If the loader normalises its images, the mean: one number, or one per channel.
            std: Likewise, the deviation.
            image_key: Where the batch holds the images, if not first or under a usual name.
            label_key: Likewise, the labels.
            forward: A function of the module and the images that gives logits, if calling the module does not.
            seed: Seeds the choice of images and the attack.
            augment: A torchvision v2 transform, or any function from one (C, H, W) image in [0, 1] to another. It
                is drawn anew for each image, in place of the loader's augmentation, which would turn replay off.
            threshold: For a module that gives one score: above this, it means class 1.
            name: Follows each logged key, to tell several such callbacks apart.
            loss: With "cross-entropy", the step gets the examples in place of their images. With "trades", it gets the
                images, and the divergence between the predictions for both is added to the loss that it returns.
            trades_weight: The factor of that divergence. A lower one keeps more accuracy.
            soft_labels: From half-way on, let each label fade into the model's own past predictions.
            noise_pixels: Give up to this many pixels of every image a random colour, after `augment`.
        """
        check_count(queries, "queries")
        if epsilon != AUTO:
            check_epsilon(math.nan if epsilon is None else epsilon)
        check_choice(loss, "loss", LOSSES)
        if isinstance(trades_weight, bool) or not (
            isinstance(trades_weight, (int, float)) and 0 < trades_weight < math.inf
        ):
            raise InputError(f"`trades_weight` is {trades_weight!r}; give a number above 0, such as 6.")
        check_flag(soft_labels, "soft_labels")
        check_count(noise_pixels, "noise_pixels", least=0)
        for what, count in (("warmup_epochs", warmup_epochs), ("ramp_epochs", ramp_epochs), ("seed", seed)):
            check_count(count, what, least=0)
        check_share(share, "share")
        check_share(refresh, "refresh")
        if store_megabytes < 0:
            raise InputError(f"`store_megabytes` is {store_megabytes}; give 0 to store nothing, or more.")
        if augment is not None and not callable(augment):
            raise InputError(f"`augment` is {augment!r}; give a transform or a function. Join several with v2.Compose.")
        self._store_bytes = int(store_megabytes * 2**20)
        self.store = PerturbationStore(self._store_bytes)
        self._maker: DirectMaker | ReplayingMaker
        if attack in (GRADIENT, NOISE):
            self.norm = norm_name(norm) or "l2"
            check_choice(self.norm, "norm", NORMS)
            self._maker = DirectMaker(attack, attack_options or {}, self.norm)
            identity = {"attack": attack, "options": attack_options or {}}
        else:
            method, self.norm = attack_and_norm(attack, attack_options, norm)
            self._maker = ReplayingMaker(method, queries, refresh, self.store)
            identity = {"attack": method.label, "options": plain_options(method)}
        identity |= {"queries": queries, "epsilon": epsilon, "norm": self.norm, "share": share, "refresh": refresh}
        identity |= {"warmup_epochs": warmup_epochs, "ramp_epochs": ramp_epochs, "image_key": image_key, "seed": seed}
        check_whole_pixels(epsilon, self.norm)
        identity |= {"label_key": label_key}
        # Only where they are set, so that the keys of older checkpoints still match.
        identity |= {"loss": loss, "trades_weight": trades_weight} if loss == TRADES else {}
        identity |= {
            key: value for key, value in (("soft_labels", soft_labels), ("noise_pixels", noise_pixels)) if value
        }
        super().__init__(name, identity)
        self._is_measured = epsilon == AUTO
        self.epsilon: float | None = None if isinstance(epsilon, str) else epsilon
        """With "auto", None until the first batch."""
        self.share, self.seed, self.augment = share, seed, augment
        self.loss, self.trades_weight, self.noise_pixels = loss, trades_weight, noise_pixels
        self.soft_labels = SoftLabels(self._store_bytes) if soft_labels else None
        self.warmup_epochs, self.ramp_epochs = warmup_epochs, ramp_epochs
        self._view = ModuleView(mean, std, image_key, label_key, forward, threshold)
        self._forget_the_fit()

    def _forget_the_fit(self) -> None:
        self.store.clear()
        self.store.limit_bytes = self._store_bytes
        if self._is_measured:
            self.epsilon = None
        if self.soft_labels:
            self.soft_labels.store.clear()
        self._tally = Tally()
        self._stored_at_epoch_start = 0
        self._data_augment: Augment | None = None
        self._view_shapes: dict[Size, Size] = {}
        self._network: Model | None = None
        self._step_is_checked = self._has_warned_of_noise = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage == "fit":  # A checkpoint's store is loaded after this.
            self._forget_the_fit()
            self._view.meet(pl_module)
            if self.loss == TRADES or self.soft_labels:
                check_automatic(pl_module)
            if isinstance(self._maker, ReplayingMaker):
                self._maker.begin_fit(pl_module)
            hand_over: Callable[[], Augment | None] | None
            if hand_over := getattr(getattr(trainer, "datamodule", None), "hand_over_augmentation", None):
                self._data_augment = hand_over()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().teardown(trainer, pl_module, stage)
        self._network = None

    def _network_for(self, module: LightningModule, batch: Any) -> Model:
        if self._network is None:
            self._network = self._view.network(module, batch)
        return self._network

    def current_epsilon(self, trainer: Trainer, batch_index: int) -> float:
        """0 during the warm-up."""
        if trainer.current_epoch < self.warmup_epochs or self.epsilon is None:
            return 0.0
        done = trainer.current_epoch - self.warmup_epochs + min(1.0, (batch_index + 1) / trainer.num_training_batches)
        # A stream has no known length, so its ramp moves once an epoch.
        done += math.isinf(trainer.num_training_batches)
        epsilon = self.epsilon * (min(1.0, done / self.ramp_epochs) if self.ramp_epochs else 1.0)
        return float(max(1, int(epsilon))) if self.norm == "l0" else epsilon

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stored_at_epoch_start = len(self.store)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        """The first of the callbacks for these images acts for all, so that no row is perturbed twice."""
        team = [other for other in self.siblings(trainer) if other._view.image_key == self._view.image_key]
        if team[0] is not self:
            return
        made: list[Any] = []  # An optimiser such as L-BFGS calls the step several times.
        terms: list[Terms] = []

        def with_examples(given: Any, step: Step) -> Any:
            labelled = [part for part in of_each_loader(given) if self._view.has_labels(part)] or [given]
            numbers = {id(part): number for number, part in enumerate(labelled)}

            def mixed(part: Any) -> Any:
                if id(part) not in numbers:
                    return part
                changed, own = self._mixed(team, trainer, pl_module, part, (batch_idx, numbers[id(part)]))
                terms.extend([own] if own else [])
                return changed

            def own_step() -> Any:
                return step(made[0]) if self._step_is_checked else self._first_step(pl_module, made[0], step)

            if not made:
                with outside_the_step(pl_module.device):
                    self._view.read(labelled[0])  # Also during the warm-up, so that a bad batch is refused at once.
                    made.append(map_loaders(given, mixed))
            return step_with_terms(pl_module, terms, own_step) if terms else own_step()

        wrap_step(pl_module, STEP, with_examples)

    def _first_step(self, module: LightningModule, batch: Any, step: Step) -> Any:
        self._step_is_checked = True
        part = next(part for part in of_each_loader(batch) if self._view.has_labels(part))
        with outside_the_step(module.device):
            network = self._network_for(module, part)
        return checked_step(module, network, self._view.given_images(part), lambda: step(batch), training=True)

    def _mixed(
        self,
        team: list[AdversarialTraining],
        trainer: Trainer,
        module: LightningModule,
        batch: Any,
        place: tuple[int, int],
    ) -> tuple[Any, Terms | None]:
        """The batch for the step, and what is to be added to its loss."""
        batch_idx, loader = place
        steady, labels = self._view.read(batch)
        wanted = [self._data_augment, *(member.augment for member in team)]
        transforms = list({id(transform): transform for transform in wanted if transform is not None}.values())
        random = np.random.default_rng([self.seed, trainer.current_epoch, batch_idx, trainer.global_rank, loader])
        shares = _shared_out([member.share for member in team], len(steady), random)
        noise_pixels = max(member.noise_pixels for member in team)
        varied = partial(with_variation, transforms=transforms, noise_pixels=noise_pixels, random=random)
        pairs: list[tuple[float, list[int], Tensor]] = []

        def perturb(images: Tensor, members: list[AdversarialTraining], *, are_steady: bool) -> None:
            for member, rows in zip(team, shares, strict=True):
                if member not in members:
                    continue
                model = partial(member._classifier, module, partial(self._view.changed, batch, steady, images))
                member._settle_epsilon(trainer, model, images, labels)
                if rows and (epsilon := member.current_epsilon(trainer, batch_idx)):
                    known_as = None if are_steady or not (transforms or noise_pixels) else steady[rows]
                    own_labels, seed = [labels[row] for row in rows], int(random.integers(2**31))
                    order = Order(
                        model(), images[rows], known_as, own_labels, epsilon, member.norm, trainer.global_step, seed
                    )
                    examples = member._examples(module, order)
                    if member.loss == TRADES:
                        pairs.append((member.trades_weight, rows, varied(examples) if are_steady else examples))
                    else:
                        images[rows] = examples

        # Augmenting blunts a stored perturbation, but one view replayed again and again teaches even less.
        replaying = [member for member in team if isinstance(member._maker, ReplayingMaker)]
        first = replaying if replaying and self._size_is_kept(steady, transforms) else []
        perturb(images := steady.clone(), first, are_steady=True)
        perturb(images := varied(images), [member for member in team if member not in first], are_steady=False)
        changed = self._view.changed(batch, steady, images)
        soft = next((member.soft_labels for member in team if member._softens(trainer)), None)
        if not (pairs or soft):
            return changed, None
        network, given = self._network_for(module, changed), self._view.given_images(changed)
        classify = self._view.classifier(module, network)
        return changed, Terms(network, classify, self._view.scores, given, images, steady, pairs, soft)

    def _classifier(self, module: LightningModule, batch: Callable[[], Any]) -> Model:
        return self._view.classifier(
            module, self._network_for(module, batch()) if self._network is None else self._network
        )

    def _settle_epsilon(self, trainer: Trainer, model: Callable[[], Model], images: Tensor, labels: list[int]) -> None:
        if self.epsilon is None and trainer.current_epoch >= self.warmup_epochs:
            with eval_mode(trainer.lightning_module):
                self.epsilon, reason = measured_epsilon(model(), images, labels, self.norm)
            announce(trainer, f"Training at ε = {self.epsilon:.3g} in {NORM_NAMES[self.norm]}: {reason}.")
        if self.norm == "l0":
            check_pixels_fit(self.epsilon, "epsilon", images.shape)

    def _softens(self, trainer: Trainer) -> bool:
        """A training without a set length has no half-way, and softens once ε is at its full size."""
        if self.soft_labels is None:
            return False
        if 0 <= (steps := trainer.estimated_stepping_batches) < math.inf:
            return 2 * trainer.global_step >= steps
        return trainer.current_epoch >= max(1, self.warmup_epochs + self.ramp_epochs)

    def _size_is_kept(self, steady: Tensor, transforms: list[Augment]) -> bool:
        """If not, the model may take only augmented images, and each stored perturbation keeps its own view."""
        if (shape := steady.shape[1:]) not in self._view_shapes:
            self._view_shapes[shape] = augmented(steady[:1], transforms).shape[1:]
        return self._view_shapes[shape] == shape

    def _examples(self, module: LightningModule, order: Order) -> Tensor:
        with eval_mode(module):
            made = self._maker.make(order)
            self._tally.add(order, made)
        return (made.images + made.delta).clamp_(0, 1)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any) -> None:
        restore_step(pl_module, STEP)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        restore_step(pl_module, STEP)
        self.teardown(trainer, pl_module, "fit")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        restore_step(pl_module, STEP)
        figures, like_noise = self._tally.close_epoch()
        self.log_figures(trainer, pl_module, figures | {"adv_epsilon": self.current_epsilon(trainer, 2**40)})
        if like_noise and self._identity["attack"] != NOISE and not self._has_warned_of_noise:
            self._warn_of_noise(figures["adv_beats_noise"])
        if isinstance(self._maker, ReplayingMaker):
            self._share_or_give_up(self._maker)
        if self.soft_labels:
            self.soft_labels.close_epoch()

    def _warn_of_noise(self, wins: float) -> None:
        self._has_warned_of_noise = True
        remedy = (
            "Raise `queries` or `refresh`, lower `epsilon`, or use attack='gradient'."
            if isinstance(self._maker, ReplayingMaker)
            else "Check that the module gives logits whose gradients are not masked; else lower `epsilon`, or raise "
            "the option `steps`."
        )
        warn(
            "weak-examples",
            f"The examples raise the loss no more than noise of their size does: they beat it on {wins:.0f} % of the "
            f"images, where chance gives 50 %. Training on them will harden the model little. {remedy}",
        )

    def _share_or_give_up(self, maker: ReplayingMaker) -> None:
        replayed, maker.replayed = sum(gather(maker.replayed)), 0
        self.store.share()
        if self._stored_at_epoch_start >= 50 and not replayed:
            self.store.clear()
            self.store.limit_bytes = 0
            warn(
                "store-unused",
                "No stored perturbation was of use in a whole epoch: the loader augments its images, or the store is "
                "too small. Every example is now attacked afresh. Move the augmentation into the callback's `augment`, "
                "or use attack='gradient', which is much faster.",
            )

    def state_dict(self) -> dict[str, Any]:
        state = {"version": 1, "store": self.store.state_dict()}
        state |= {"soft_labels": self.soft_labels.store.state_dict()} if self.soft_labels else {}
        return state | ({"measured": {self.norm: self.epsilon}} if self._is_measured else {})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.store.load_state_dict(state_dict["store"])
        if self.soft_labels and "soft_labels" in state_dict:
            self.soft_labels.store.load_state_dict(state_dict["soft_labels"])
        if self._is_measured:  # Measured again, it would grow with every resumption.
            self.epsilon = state_dict.get("measured", {}).get(self.norm)


def _shared_out(shares: list[float], count: int, random: np.random.Generator) -> list[list[int]]:
    """Rows for each share, and none for two."""
    free, total, parts = random.permutation(count).tolist(), max(1.0, sum(shares)), []
    for share in shares:
        taken = int(share / total * count + random.random())
        parts.append(free[:taken])
        free = free[taken:]
    return parts
