"""Training on batches and modules as people have them, and with augmentation."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import LambdaCallback
from robusteval.callbacks import AdversarialTraining, RobustnessMonitor
from torch.utils.data import DataLoader, default_collate
from torchvision.transforms import v2

from robusteval import InputError, RobustevalWarning, RobustnessModule, load_model
from robusteval.core.pixels import image_digest, lengths
from robusteval.engine.batch import NearChanceWarning

from ..toys import dark_and_light, loader_of, quiet_trainer, stateful, tiny_guide
from .test_monitor import Watched, linear_mean
from .test_training import IMAGES, LABELS, Stranger, fitted


def sizes(batch, originals=IMAGES):
    return lengths(batch[0] - originals, "l2")


class Mirror(Callback):
    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        batch[0] = batch[0].flip(3)


class Mirroring(Stranger):
    def on_train_batch_start(self, batch, batch_idx):
        batch[0] = batch[0].flip(3)


@pytest.mark.parametrize("place", ["module", "earlier", "later"])
def test_the_step_keeps_the_users_edits(place):
    callback = AdversarialTraining("noise", epsilon=0.05, warmup_epochs=1)
    callbacks = {"module": [callback], "earlier": [Mirror(), callback], "later": [callback, Mirror()]}[place]
    module, _ = fitted(callback, module=Mirroring() if place == "module" else None, callbacks=callbacks, max_epochs=2)
    warm, mixed = (sizes(batch, IMAGES.flip(3)) for batch in module.seen)
    assert warm.max() == 0
    assert sorted(mixed.tolist()) == pytest.approx([0] * 4 + [0.05] * 4, abs=1e-3)


def test_a_step_that_normalises_is_noticed_and_one_that_augments_is_not():
    with pytest.warns(RobustevalWarning, match="training_step prepares.*`forward="):
        fitted(AdversarialTraining("noise"), module=Watched(linear_mean(), lambda images: (images - 0.5) / 0.2))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RobustevalWarning)
        fitted(AdversarialTraining("noise"), module=Watched(linear_mean(), lambda images: images.flip(3)))


def test_two_callbacks_share_out_the_rows_in_any_order():
    seen = []
    for order in (1, -1):
        pair = [AdversarialTraining("noise", epsilon=0.1), AdversarialTraining("gradient", epsilon=0.2)][::order]
        module, trainer = fitted(None, callbacks=pair)
        seen.append(module.seen[0])
    assert torch.equal(seen[0][0], seen[1][0])
    assert sorted(sizes(seen[0]).tolist()) == pytest.approx([0.1] * 4 + [0.2] * 4, abs=1e-3)
    assert trainer.callback_metrics["adv_l2/attack=noise,epsilon=0.1"] == pytest.approx(0.1, abs=1e-3)


def test_two_training_loaders():
    class Both(Stranger):
        def training_step(self, batch, batch_idx):
            return sum(Stranger.training_step(self, part, batch_idx) for part in batch.values())

    loaders = {"first": loader_of(IMAGES, LABELS, 8), "second": loader_of(IMAGES[:4], LABELS[:4])}
    first, second = fitted(AdversarialTraining("gradient", epsilon=0.2), loaders, Both())[0].seen
    assert (sizes(first).ne(0).sum(), sizes(second, IMAGES[:4]).ne(0).sum()) == (4, 2)
    trainer = fitted(AdversarialTraining("gradient", epsilon=0.01), loaders, RobustnessModule(linear_mean()))[1]
    assert trainer.callback_metrics["train_accuracy"] == 100


def test_a_store_belongs_to_one_fit():
    callback = AdversarialTraining(queries=20, share=1)
    for _ in range(2):
        assert fitted(callback)[1].callback_metrics["adv_queries"] > 15


@pytest.mark.parametrize("module", [Stranger, lambda: RobustnessModule(stateful())])
def test_mixups_soft_labels(module):
    loader = loader_of(IMAGES, LABELS, 8, collate_fn=lambda items: v2.MixUp(num_classes=2)(*default_collate(items)))
    trainer = fitted(AdversarialTraining("gradient", epsilon=0.2), loader, module())[1]
    assert trainer.callback_metrics["adv_loss"] > 0
    with pytest.raises(InputError, match="multi-label"):
        fitted(AdversarialTraining("gradient"), loader_of(IMAGES, torch.ones(8, 2)), module())


class ByKeyword(Stranger):
    def forward(self, **batch):
        scores = super().forward(batch["pixel_values"])
        return {"loss": F.cross_entropy(scores, batch["labels"]), "logits": scores}

    def training_step(self, batch, batch_idx):
        return self(**batch)["loss"]


def test_a_forward_that_takes_the_batch_by_keyword():
    items = [{"pixel_values": image, "labels": label} for image, label in zip(IMAGES, LABELS, strict=True)]
    trainer = fitted(AdversarialTraining(queries=60, epsilon=1.0), DataLoader(items, 8), ByKeyword())[1]
    assert trainer.callback_metrics == fitted(AdversarialTraining(queries=60, epsilon=1.0))[1].callback_metrics
    assert trainer.callback_metrics["adv_fooled"] > 50
    with pytest.raises(InputError, match="`forward="):
        fitted(AdversarialTraining(), module=ByKeyword())


@pytest.mark.parametrize("attack", ["sparse-drift", "gradient"])
def test_a_module_with_one_score(attack):
    class Binary(Stranger):
        def forward(self, images):
            return super().forward(images)[:, 1:]

        def training_step(self, batch, batch_idx):
            return F.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    loader = loader_of(IMAGES, LABELS[:, None].float(), 8)
    with pytest.raises(InputError, match="`threshold`"):
        fitted(AdversarialTraining(attack, 60), loader, Binary())
    options = {"threshold": 0, "attack_options": {"keep": 1}}
    assert (
        fitted(AdversarialTraining(attack, 60, 1.0, **options), loader, Binary())[1].callback_metrics["adv_fooled"]
        == 100
    )


def test_a_loaded_model_with_one_score_trains():
    module = RobustnessModule(load_model(stateful(1), threshold=0), learning_rate=0.05)
    trainer = fitted(AdversarialTraining("gradient", epsilon=0.05), module=module, max_epochs=12)[1]
    assert trainer.callback_metrics["train_accuracy"] == 100


@pytest.mark.parametrize("form", [float, lambda value: np.array([value]), lambda value: torch.full((1, 1, 1), value)])
def test_statistics_in_any_usual_form(form):
    callback = AdversarialTraining("noise", epsilon=0.1, share=1, mean=form(0.5), std=form(0.25))
    module, _ = fitted(callback, loader_of((IMAGES - 0.5) / 0.25, LABELS, 8))
    assert sizes(module.seen[0], (IMAGES - 0.5) / 0.25).tolist() == pytest.approx([0.4] * 8, abs=1e-3)


@pytest.mark.parametrize("attack", ["sparse-drift", "gradient"])
def test_true_half_precision_with_imagenets_statistics(attack):
    mean, std = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
    images = v2.Normalize(mean, std)(torch.randint(2, (8, 3, 4, 4)).float())
    module = Watched(torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(48, 2)))
    callback = AdversarialTraining(attack, 20, 0.5, share=1, mean=mean, std=std)
    trainer = fitted(callback, loader_of(images, LABELS, 8), module, precision="bf16-true")[1]
    assert trainer.callback_metrics["adv_l2"] == pytest.approx(0.5, abs=0.02)


def test_mixed_precision_still_reaches_the_weights():
    module = Watched(stateful())
    before = module.net[0].weight.clone()
    fitted(AdversarialTraining("gradient", epsilon=0.1), module=module, precision="bf16-mixed")
    assert not torch.equal(module.net[0].weight, before)


def test_augmentation_is_drawn_for_each_image_and_covers_the_warm_up():
    copies = loader_of(IMAGES[:1].expand(8, -1, -1, -1), LABELS * 0, 8)
    callback = AdversarialTraining("noise", epsilon=0.01, warmup_epochs=1, augment=v2.RandomCrop(2))
    crops = IMAGES[0].unfold(1, 2, 1).unfold(2, 2, 1).reshape(9, 1, 2, 2)
    for epoch, (images, _) in enumerate(fitted(callback, copies, max_epochs=2)[0].seen):
        distances, nearest = lengths(images[:, None] - crops, "l2").min(1)
        assert len(nearest.unique()) > 3
        assert sorted(distances.tolist()) == pytest.approx([0] * 4 + [0.01 * epoch] * 4, abs=1e-4)


def test_a_replayed_example_is_augmented_anew():
    one = loader_of(IMAGES[:1], LABELS[:1])
    turns = iter(range(-1, 3))
    callback = AdversarialTraining(
        queries=60, epsilon=0.9, share=1, augment=lambda image: image.rot90(next(turns), (1, 2))
    )
    stored = []
    keep = LambdaCallback(
        on_train_epoch_end=lambda *_: stored.append(callback.store.get(image_digest(IMAGES[0]), IMAGES[0]))
    )
    module, _ = fitted(None, one, callbacks=[callback, keep], max_epochs=3)
    for turn, ((images, _), delta) in enumerate(zip(module.seen, stored, strict=True)):
        change = images[0].rot90(-turn, (1, 2)) - IMAGES[0]
        assert change.norm() == pytest.approx(0.9, abs=1e-3)
        assert F.cosine_similarity(change.flatten(), delta.flatten(), 0) > 0.98


@pytest.mark.parametrize("augment", [v2.RandomHorizontalFlip(), v2.RandomCrop(3)])
def test_replay_works_under_augmentation_and_survives_a_checkpoint(augment):
    class OneSize(Stranger):
        def forward(self, images):
            assert images.shape[1:] == augment(IMAGES[0]).shape
            return super().forward(images)

    def training():
        return AdversarialTraining(queries=80, epsilon=1.5, share=1, augment=augment)

    fitted(training(), module=OneSize())[1].save_checkpoint("first.ckpt")
    trainer, module = quiet_trainer(max_epochs=2, callbacks=[training()]), OneSize()
    trainer.fit(module, loader_of(IMAGES, LABELS, 8), ckpt_path="first.ckpt", weights_only=True)
    assert trainer.callback_metrics["adv_queries"] <= 20
    assert module(module.seen[0][0]).argmax(1).tolist() == (1 - LABELS).tolist()


@pytest.mark.parametrize(
    ("augment", "message"),
    [(v2.Normalize([0.5], [0.1]), "keep images in"), (torch.flatten, "one .C, H, W. image"), ([abs], "v2.Compose")],
)
def test_a_bad_augmentation(augment, message):
    with pytest.raises(InputError, match=message):
        fitted(AdversarialTraining(augment=augment))


def test_examples_no_better_than_noise_are_said():
    class Masked(Stranger):
        def forward(self, images):
            decoy = torch.stack([images[:, 0, 0, 0] - images[:, 0, 0, 1], images[:, 0, 1, 0] - images[:, 0, 1, 1]], 1)
            return super().forward(images.detach()) + decoy - decoy.detach()

    loader = loader_of(*dark_and_light(64), 64)
    with pytest.warns(RobustevalWarning, match="no more than noise.*masked"):
        fitted(AdversarialTraining("gradient", epsilon=0.1, share=1, attack_options={"keep": 0.25}), loader, Masked())
    with warnings.catch_warnings():
        warnings.simplefilter("error", RobustevalWarning)
        for attack in ("gradient", "noise"):
            fitted(AdversarialTraining(attack, epsilon=0.1, share=1, attack_options={"keep": 0.5}), loader)


def test_hard_label_examples_no_better_than_noise_are_said():
    never_fooled = Stranger(lambda images: images / 4)
    with pytest.warns(RobustevalWarning, match="no more than noise.*Raise `queries`"):
        fitted(AdversarialTraining(queries=5, share=1), loader_of(IMAGES, LABELS * 0, 8), never_fooled)


@pytest.mark.parametrize("kind", [AdversarialTraining, RobustnessMonitor])
def test_a_guide_is_loaded_once_and_before_the_first_step(kind):
    def callback(source):
        return kind("guided-drift", 40, 1.5, attack_options={"guide": {"source": source, "weights": "guide.pt"}})

    loader = loader_of(*dark_and_light(4, (3, 8, 8)), 4)
    trainer = quiet_trainer(max_epochs=2, callbacks=[callback("tests.toys.tiny_guide")])
    with pytest.raises(InputError, match=r"guide.*could not be loaded"):
        trainer.fit(Stranger(), loader, loader)
    assert trainer.global_step == 0

    torch.save(tiny_guide().state_dict(), "guide.pt")
    removal = LambdaCallback(on_train_start=lambda *_: Path("guide.pt").unlink())
    trainer = quiet_trainer(max_epochs=2, callbacks=[callback("tests.toys.tiny_guide"), removal])
    trainer.fit(Stranger(), loader, loader)
    assert trainer.callback_metrics["adv_l2" if kind is AdversarialTraining else "val_median_l2"] > 0.5


@pytest.mark.parametrize("prepare", [lambda net: net, torch.jit.script])
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_batch_norm_counts_only_the_steps_and_a_young_model_draws_no_warning(prepare):
    module, loader = RobustnessModule(prepare(stateful())), loader_of(*dark_and_light(32), 32)
    loader.dataset.tensors[1].copy_(torch.arange(32) // 16)
    callbacks = [AdversarialTraining(queries=3, share=1), RobustnessMonitor(queries=3)]
    with warnings.catch_warnings():
        warnings.simplefilter("error", NearChanceWarning)
        quiet_trainer(max_epochs=2, callbacks=callbacks).fit(module, loader, loader)
    assert module.model.state_dict()["1.num_batches_tracked"] == 2


@pytest.mark.parametrize("options", [{"precision": "64-true"}, {"deterministic": True}, {"accumulate_grad_batches": 2}])
@pytest.mark.parametrize("attack", ["sparse-drift", "gradient"])
def test_other_trainers(attack, options):
    loader = loader_of(IMAGES, LABELS)
    callbacks = [AdversarialTraining(attack, 30, 0.2, augment=v2.RandomHorizontalFlip()), RobustnessMonitor(queries=30)]
    try:
        trainer = quiet_trainer(max_epochs=2, callbacks=callbacks, **options)
        trainer.fit(Watched(linear_mean()), loader, loader)
    finally:
        torch.use_deterministic_algorithms(False)
    assert trainer.callback_metrics["adv_l2"] == pytest.approx(0.2, abs=1e-3)
    assert 0.3 < trainer.callback_metrics["val_median_l2"] < 2


def test_figures_of_a_long_epoch_stand_for_all_of_it(monkeypatch):
    monkeypatch.setattr("robusteval.callbacks.tally.MOST_COMPARED", 8)
    near, far = torch.full((8, 1, 4, 4), 0.49), torch.full((32, 1, 4, 4), 0.1)
    callback = AdversarialTraining("gradient", epsilon=0.1, share=1, attack_options={"keep": 1, "steps": 1})
    trainer = fitted(callback, loader_of(torch.cat([near, far]), torch.zeros(40).long(), 8))[1]
    assert trainer.callback_metrics["adv_fooled"] == 20


@pytest.mark.parametrize("again", [{}, {"mean": 0.5, "std": 0.25}])
def test_the_callbacks_go_by_a_modules_declared_statistics(again):
    def figures(net, images, declared, **own):
        loader, module = loader_of(images, LABELS, 8), RobustnessModule(net, learning_rate=0, **declared)
        trainer = quiet_trainer(
            max_epochs=1,
            callbacks=[AdversarialTraining("gradient", epsilon=0.2, **own), RobustnessMonitor(queries=30, **own)],
        )
        trainer.fit(module, loader, loader)
        return {key: float(value) for key, value in trainer.callback_metrics.items()}

    net = torch.nn.Sequential(v2.Normalize([-2.0], [4.0]), linear_mean())
    normalised = figures(net, (IMAGES - 0.5) / 0.25, {"mean": 0.5, "std": 0.25}, **again)
    assert normalised == pytest.approx(figures(linear_mean(), IMAGES, {}), rel=0.01, abs=1e-3)
