import contextlib
from collections import namedtuple

import pytest
import torch
import torch.nn.functional as F
from pytorch_lightning import LightningModule
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from robusteval.callbacks import AdversarialTraining, RobustnessMonitor
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, default_collate

from robusteval import InputError, RobustevalWarning, RobustnessModule, run_attack
from robusteval.attacks import ATTACKS
from robusteval.core.pixels import lengths

from ..toys import Mean, dark_and_light, loader_of, quiet_trainer, stateful

IMAGES, LABELS = dark_and_light(8)
Pair = namedtuple("Pair", "images labels")


class Stranger(LightningModule):
    """The mean model, which it never unlearns. It keeps the batches that it is given."""

    def __init__(self, undo=lambda images: images):
        super().__init__()
        self.scale, self.undo, self.seen = nn.Parameter(torch.ones(())), undo, []

    def forward(self, images):
        return Mean()(self.undo(images)).float() * self.scale

    def training_step(self, batch, batch_idx):
        self.seen.append(batch)
        images, labels = (batch["image"], batch["label"]) if isinstance(batch, dict) else batch[:2]
        return F.cross_entropy(self(images), labels)

    def validation_step(self, batch, batch_idx):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def fitted(callback, loader=None, module=None, **options):
    module = module or Stranger()
    trainer = quiet_trainer(**{"max_epochs": 1, "callbacks": [callback], **options})
    trainer.fit(module, loader_of(IMAGES, LABELS, 8) if loader is None else loader)
    return module, trainer


@pytest.mark.parametrize("attack", [*ATTACKS, "gradient", "noise"])
def test_the_step_sees_examples_within_epsilon(attack):
    epsilon = {"rays": 0.2, "sparse-evo": 3, "pointwise": 3}.get(attack, 1.2)
    callback = AdversarialTraining(attack, 120, epsilon, share=0.5)
    module, trainer = fitted(callback)
    sizes = lengths(module.seen[0][0] - IMAGES, callback.norm)
    assert (sizes > 0).sum() == 4
    assert sizes.max() <= epsilon
    assert ((module.seen[0][0] >= 0) & (module.seen[0][0] <= 1)).all()
    assert trainer.callback_metrics["adv_l2"] == pytest.approx(
        lengths(module.seen[0][0] - IMAGES, "l2").sum().item() / 4, rel=1e-4
    )
    assert "training_step" not in vars(module)


def test_logged_figures():
    module, trainer = fitted(AdversarialTraining(queries=150, epsilon=1.0, share=1))
    figures, examples = trainer.callback_metrics, module.seen[0][0]
    assert figures["adv_fooled"] == 100
    assert figures["adv_pp"] == pytest.approx(100 * (examples == IMAGES).float().mean().item(), abs=0.01)
    assert 100 < figures["adv_queries"] <= 150
    assert figures["adv_loss"] == pytest.approx(F.cross_entropy(Mean()(examples), LABELS).item(), rel=1e-4)
    assert figures["adv_clean_loss"] == pytest.approx(F.cross_entropy(Mean()(IMAGES), LABELS).item(), rel=1e-4)


@pytest.mark.parametrize(
    "shape",
    [
        lambda images, labels: [images, labels, "extra"],
        lambda images, labels: (images, labels, "extra"),
        lambda images, labels: {"image": images, "label": labels, "note": "extra"},
        Pair,
    ],
)
def test_batches_keep_their_kind_and_their_extras(shape):
    loader = loader_of(IMAGES, LABELS, 8, collate_fn=lambda items: shape(*default_collate(items)))
    (batch,), clean = fitted(AdversarialTraining(queries=40, share=1), loader)[0].seen, shape(IMAGES, LABELS)
    assert type(batch) is type(clean)
    images, labels, *extras = batch.values() if isinstance(batch, dict) else batch
    assert not torch.equal(images, IMAGES)
    assert torch.equal(labels, LABELS)
    assert extras == ([] if shape is Pair else ["extra"])


def test_the_data_set_is_left_alone():
    images = IMAGES[None].clone()
    fitted(AdversarialTraining(queries=40, share=1), DataLoader(TensorDataset(images, LABELS[None]), batch_size=None))
    assert torch.equal(images[0], IMAGES)


@pytest.mark.parametrize("attack", ["sparse-drift", "gradient"])
@pytest.mark.parametrize("fails", [False, True])
def test_statistics_modes_and_gradients_are_left_alone(attack, fails):
    module = RobustnessModule(stateful())
    module.model[3].eval()
    module.trainer = trainer = quiet_trainer()
    for weight in module.parameters():
        weight.grad = torch.ones_like(weight)
    modes, state = (
        [part.training for part in module.modules()],
        [value.clone() for value in module.state_dict().values()],
    )
    callback = AdversarialTraining(attack, 30, share=1)
    module.training_step = lambda batch: None
    callback.on_train_batch_start(trainer, module, [IMAGES, LABELS], 0)
    if fails:
        module.model.register_forward_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError) if fails else contextlib.nullcontext():
        module.training_step([IMAGES, LABELS])
    assert [part.training for part in module.modules()] == modes
    assert all(map(torch.equal, state, module.state_dict().values()))
    assert all(weight.grad.eq(1).all() for weight in module.parameters())


def test_warm_up_and_ramp():
    module, _ = fitted(AdversarialTraining("noise", epsilon=0.2, share=1, warmup_epochs=1, ramp_epochs=2), max_epochs=4)
    sizes = [lengths(batch[0] - IMAGES, "l2").mean().item() for batch in module.seen]
    assert sizes == pytest.approx([0, 0.1, 0.2, 0.2], abs=1e-3)


def test_replay_survives_shuffling_and_saves_queries():
    callback = AdversarialTraining(queries=100, epsilon=1.0, share=1, refresh=0.25)
    _, trainer = fitted(callback, loader_of(IMAGES, LABELS, 8, shuffle=True), max_epochs=3)
    assert len(callback.store) == 8
    assert trainer.callback_metrics["adv_queries"] <= 25
    assert trainer.callback_metrics["adv_fooled"] == 100


def test_the_store_keeps_its_limit():
    callback = AdversarialTraining(queries=30, share=1, store_megabytes=0.001)
    fitted(callback)
    assert 0 < len(callback.store) < 8
    assert callback.store.used_bytes <= 0.001 * 2**20


def test_an_augmenting_loader_is_attacked_afresh_with_a_warning():
    def jitter(items):
        images, labels = default_collate(items)
        return images + 0.01 * torch.rand_like(images), labels

    callback = AdversarialTraining(queries=12, share=1)
    with pytest.warns(RobustevalWarning, match="augments"):
        fitted(callback, loader_of(*dark_and_light(64), 64, collate_fn=jitter), max_epochs=3)
    assert len(callback.store) == 0


def test_a_resumed_fit_goes_on_where_it_stopped():
    unbroken, _ = fitted(AdversarialTraining(queries=60), max_epochs=4)
    fitted(AdversarialTraining(queries=60), max_epochs=2)[1].save_checkpoint("half.ckpt")
    resumed = Stranger()
    trainer = quiet_trainer(max_epochs=4, callbacks=[AdversarialTraining(queries=60)])
    trainer.fit(resumed, loader_of(IMAGES, LABELS, 8), ckpt_path="half.ckpt", weights_only=True)
    assert len(resumed.seen) == 2
    assert torch.equal(resumed.seen[-1][0], unbroken.seen[-1][0])


def test_normalised_batches_are_refused_until_declared():
    loader = loader_of((IMAGES - 0.5) / 0.2, LABELS, 8)
    with pytest.raises(InputError, match="`mean` and `std`"):
        fitted(AdversarialTraining(), loader)
    callback = AdversarialTraining(queries=150, epsilon=1.0, share=1, mean=[0.5], std=[0.2])
    module, trainer = fitted(callback, loader, Stranger(lambda images: images * 0.2 + 0.5))
    delta = module.seen[0][0] - loader.dataset.tensors[0]
    assert lengths(delta * 0.2, "l2").tolist() == pytest.approx([1.0] * 8, abs=0.02)
    assert trainer.callback_metrics["adv_fooled"] == 100
    assert delta.eq(0).any()


@pytest.mark.parametrize("attack", ["sparse-drift", "gradient"])
def test_mixed_precision(attack):
    module = RobustnessModule(stateful(), learning_rate=0.05)
    _, trainer = fitted(
        AdversarialTraining(attack, 30, 0.3, share=1), module=module, max_epochs=3, precision="bf16-mixed"
    )
    assert trainer.callback_metrics["adv_l2"] == pytest.approx(0.3, abs=0.01)


def test_a_module_without_forward():
    class Bare(LightningModule):
        def __init__(self):
            super().__init__()
            self.net = stateful()

        def training_step(self, batch):
            return F.cross_entropy(self.net(batch[0]), batch[1])

        configure_optimizers = Stranger.configure_optimizers

    assert fitted(AdversarialTraining("gradient", epsilon=0.3), module=Bare())[1].callback_metrics["adv_l2"] > 0.29


def test_checkpoints_and_early_stopping_watch_the_monitor():
    best = ModelCheckpoint("best", monitor="val_median_l2", mode="max")
    callbacks = [
        RobustnessMonitor(queries=80, count=8, every_n_epochs=2),
        best,
        EarlyStopping("val_median_l2", mode="max", patience=2),
    ]
    trainer, loader = (
        quiet_trainer(max_epochs=9, callbacks=callbacks, enable_checkpointing=True),
        loader_of(IMAGES, LABELS),
    )
    trainer.fit(Stranger(), loader, loader)
    assert trainer.current_epoch == 3
    assert best.best_model_score == pytest.approx(
        run_attack(Mean(), IMAGES, LABELS, queries=80).l2.quantile(0.5).item()
    )


@pytest.mark.parametrize(
    "settings", [{"share": 0}, {"epsilon": None}, {"attack": "nope"}, {"std": [1]}, {"queries": 0}]
)
def test_bad_settings(settings):
    with pytest.raises(InputError):
        AdversarialTraining(**settings)
