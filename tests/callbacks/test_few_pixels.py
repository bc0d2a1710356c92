"""Training in L0, the added loss terms, a measured ε, and the monitor's view of a collapse."""

import pytest
import torch
import torch.nn.functional as F
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ModelCheckpoint
from robusteval.callbacks import AdversarialTraining, DurationForecast, RobustnessMonitor
from robusteval.callbacks.duration import forecast
from torch.utils.data import DataLoader

from robusteval import InputError, RobustevalWarning, RobustnessModule
from robusteval.core.pixels import lengths
from robusteval.whitebox.l0.examples import pixel_gradient_examples, with_random_pixels

from ..test_lightning import Stream
from ..toys import Linear, Spy, dark_and_light, loader_of, quiet_trainer, stateful
from ..whitebox.test_l0 import fewest, linear
from .test_monitor import Watched, linear_mean
from .test_training import IMAGES, LABELS, Stranger, fitted


@pytest.mark.parametrize("attack", ["gradient", "noise"])
def test_epsilon_counts_pixel_locations_and_ramps_in_whole_ones(attack):
    images, labels = dark_and_light(4, (3, 4, 4))
    callback = AdversarialTraining(attack, epsilon=5, norm="l0", share=1, ramp_epochs=2)
    module, trainer = fitted(callback, loader_of(images, labels), max_epochs=2)
    assert [lengths(batch[0] - images, "l0").tolist() for batch in module.seen] == [[2] * 4, [5] * 4]
    assert trainer.callback_metrics["adv_l0"] == 5


def test_gradient_examples_beat_noise_in_one_step_and_are_exact_on_a_linear_model_in_two():
    model, images, labels = linear()
    count = max(fewest(model, images))

    def lead(examples):
        return model(examples).diff()

    assert (lead(pixel_gradient_examples(model, images, labels, count, steps=2)) > 0).all()
    noise = with_random_pixels(images, count, torch.Generator().manual_seed(0))
    assert (lead(pixel_gradient_examples(model, images, labels, count)) - lead(noise)).mean() > 5


def test_sparse_evo_examples_are_trained_on_and_watched_from_labels_alone():
    labels_only = {"norm": "l0", "queries": 60, "forward": lambda module, images: module(images).argmax(1)}
    callbacks = [AdversarialTraining(epsilon=9, share=1, **labels_only), RobustnessMonitor(count=4, **labels_only)]
    trainer, loader = quiet_trainer(max_epochs=1, callbacks=callbacks), loader_of(IMAGES, LABELS, 8)
    trainer.fit(module := Stranger(), loader, loader)
    assert lengths(module.seen[0][0] - IMAGES, "l0").max() <= 9
    assert trainer.callback_metrics["adv_fooled"] == 100
    assert 1 <= trainer.callback_metrics["val_median_l0"] <= 9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: AdversarialTraining("gradient", norm="l0", epsilon=0.5), "whole number"),
        (lambda: AdversarialTraining("sparse-evo"), "whole number"),
        (lambda: RobustnessMonitor(norm="l0", epsilon=2.5), "whole number"),
        (lambda: AdversarialTraining("gradient", norm="l0", epsilon=17, warmup_epochs=3), "has only 16"),
        (lambda: AdversarialTraining("noise", noise_pixels=17), "has only 16"),
        (lambda: RobustnessMonitor(norm="l0", epsilon=17), "has only 16"),
        (lambda: AdversarialTraining("gradient", 1, 3, "l0", attack_options={"keep": 0.1}), "no option 'keep'"),
        (lambda: AdversarialTraining(loss="trade"), "Did you mean 'trades'"),
        (lambda: AdversarialTraining(trades_weight=0), "above 0"),
        (lambda: AdversarialTraining(soft_labels=0.9), "true or false"),
    ],
)
def test_bad_settings_are_refused_before_the_first_step(make, message):
    module, loader = Stranger(), loader_of(IMAGES, LABELS)
    with pytest.raises(InputError, match=message):
        quiet_trainer(max_epochs=1, callbacks=[make()]).fit(module, loader, loader)
    assert module.seen == []


def test_a_monitor_in_another_norm_is_noticed():
    callbacks = [AdversarialTraining("noise", 1, 3, "l0"), RobustnessMonitor(queries=1)]
    with pytest.warns(RobustevalWarning, match="norm='l0'"):
        quiet_trainer(max_epochs=1, callbacks=callbacks).fit(Stranger(), *[loader_of(IMAGES, LABELS)] * 2)


class Normalising(Watched):
    """It gets normalised images. Its step calls the inner network, and returns a dict."""

    def training_step(self, batch):
        return {"loss": F.cross_entropy(self.net(batch[0]), batch[1]), "other": 1}


@pytest.mark.parametrize(("norm", "epsilon"), [("l0", 3), ("l2", 0.5), ("linf", 0.1)])
@pytest.mark.parametrize("kind", [Watched, Normalising])
def test_a_trades_step_equals_one_made_by_hand(norm, epsilon, kind):
    mean, std = (0.5, 0.5) if kind is Normalising else (0, 1)
    images, spy, by_hand = (IMAGES - mean) / std, Spy(linear_mean()), linear_mean()
    callback = AdversarialTraining("gradient", 1, epsilon, norm, share=1, loss="trades", mean=mean, std=std)
    fitted(callback, loader_of(images, LABELS, 8), kind(spy))
    rows = torch.cdist(spy.batches[-1].flatten(1), images.flatten(1), p=0 if norm == "l0" else 2).argmin(0)
    examples = spy.batches[-1][rows]
    assert lengths((examples - images) * std, norm).tolist() == pytest.approx([epsilon] * 8, rel=0.02)
    clean, perturbed = by_hand(images).softmax(1), by_hand(examples).softmax(1)
    (F.nll_loss(clean.log(), LABELS) + 6 * (clean * (clean / perturbed).log()).sum(1).mean()).backward()
    assert torch.allclose(spy.model[1].weight, by_hand[1].weight - 0.3 * by_hand[1].weight.grad, atol=1e-5)
    assert sum(answer.requires_grad for answer in spy.answers[-3:]) == (2 if kind is Watched else 3)


def test_trades_takes_replayed_examples_mixed_precision_and_a_lone_row():
    network = torch.nn.Sequential(stateful(), torch.nn.BatchNorm1d(2))
    callback = AdversarialTraining("sparse-evo", 20, 4, loss="trades", augment=lambda image: image.flip(2))
    module = RobustnessModule(network)
    fitted(callback, loader_of(IMAGES, LABELS, 2), module, max_epochs=2, precision="bf16-mixed")
    assert network[1].num_batches_tracked == 2 * 4 * 2


def test_trades_is_refused_where_the_returned_loss_is_not_used():
    module = Stranger()
    module.automatic_optimization = False
    with pytest.raises(InputError, match="manual optimisation"):
        fitted(AdversarialTraining("gradient", loss="trades"), module=module)


class Losses(Callback):
    def __init__(self):
        self.seen = []

    def on_before_backward(self, trainer, pl_module, loss):
        self.seen.append(loss.item())


def test_soft_labels_fade_into_the_predictions_from_half_way():
    module, losses = Watched(linear_mean()), Losses()
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0)
    callback = AdversarialTraining("noise", warmup_epochs=9, soft_labels=True)
    quiet_trainer(max_epochs=6, callbacks=[callback, losses]).fit(
        module, loader_of(IMAGES, 1 - LABELS, 8, shuffle=True)
    )
    scores, hard = module(IMAGES).detach(), F.one_hot(1 - LABELS).float()
    expected = [F.cross_entropy(scores, hard.lerp(scores.softmax(1), share)) for share in (0, 0, 0, 0, 0.1, 0.19)]
    assert losses.seen == pytest.approx(torch.stack(expected).tolist(), rel=1e-3)


def test_noise_pixels_reach_every_image():
    module, _ = fitted(AdversarialTraining("noise", warmup_epochs=1, noise_pixels=6))
    counts = lengths(module.seen[0][0] - IMAGES, "l0")
    assert counts.max() <= 6
    assert len(counts.unique()) > 2


def test_a_resumed_fit_keeps_its_measured_epsilon_and_its_soft_labels():
    def weights(callbacks=(), **resumed):
        options = {"loss": "trades", "soft_labels": True, "noise_pixels": 2, "attack_options": {"steps": 1}}
        callbacks = [AdversarialTraining("gradient", epsilon="auto", **options), *callbacks]
        trainer = quiet_trainer(max_epochs=6, callbacks=callbacks, enable_checkpointing=not resumed)
        trainer.fit(module := Watched(linear_mean()), loader_of(IMAGES, LABELS, 8), **resumed)
        return module.net[1].weight

    unbroken = weights([ModelCheckpoint("saved", "{epoch}", every_n_epochs=4)])
    assert torch.equal(weights(ckpt_path="saved/epoch=3.ckpt", weights_only=True), unbroken)


@pytest.mark.parametrize(("side", "epsilon"), [(6, 0.4), (72, 72 * 2 / 255), (140, 1.0)])
def test_auto_holds_the_usual_epsilon_near_the_models_distance(side, epsilon, capsys):
    model = Linear((1, side, side))
    module = Stranger()
    module.forward = lambda images: model(images).float() * module.scale
    callback = AdversarialTraining("noise", epsilon="auto", forward=lambda module, images: module(images))
    fitted(callback, loader_of(model.images, model.labels), module)
    assert callback.epsilon == pytest.approx(epsilon, rel=0.03)
    assert "median distance on 3 training images is 0.2" in capsys.readouterr().err


def test_auto_takes_the_usual_epsilon_for_a_model_without_gradients():
    callback = AdversarialTraining("noise", 1, "auto", "linf", forward=lambda module, images: module(images).argmax(1))
    fitted(callback)
    assert callback.epsilon == 8 / 255


def test_bf16_examples_leave_the_step_in_its_own_precision():
    spy = Spy(linear_mean())
    fitted(AdversarialTraining("gradient", 1, 3, "l0", attack_options={"bf16": True}), module=Watched(spy))
    assert [answer.dtype for answer in spy.answers if answer.requires_grad] == [torch.bfloat16] * 2 + [torch.float32]


def test_the_duration_is_said_once_and_early(capsys):
    fitted(DurationForecast(), loader_of(IMAGES, LABELS, 1), max_epochs=2, accumulate_grad_batches=2)
    assert capsys.readouterr().err.count("more: 12 batches") == 1
    assert "about 25 minutes" in forecast(1.5, 1000)


@pytest.mark.parametrize("key", ["val_median_l2", "val_robust_accuracy"])
@pytest.mark.parametrize("stream", [False, True])
def test_a_collapsed_epoch_is_named_and_never_the_best(key, stream):
    images, labels = (part[[1, *[0, 2, 4] * 6]] for part in dark_and_light(6))
    module, best = Watched(linear_mean()), ModelCheckpoint("best", "{epoch}", monitor=key, mode="max")
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0)

    class Collapse(Callback):
        def on_train_epoch_start(self, trainer, pl_module):
            module.net[1].bias.data[0] = 8 if trainer.current_epoch == 1 else 100

    callbacks = [Collapse(), RobustnessMonitor(queries=15, epsilon=0.01, count=2), best]
    trainer = quiet_trainer(max_epochs=3, callbacks=callbacks, enable_checkpointing=True)
    validation = DataLoader(Stream(images, labels), 19) if stream else loader_of(images, labels, 19)
    with pytest.warns(RobustevalWarning, match="In epoch 2, the model has collapsed"):
        trainer.fit(module, loader_of(images, labels, 19), validation)
    assert best.best_model_path.endswith("epoch=1.ckpt")
    assert (trainer.callback_metrics["val_collapsed"], trainer.callback_metrics[key]) == (1, 0)
