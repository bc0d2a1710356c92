"""The training callbacks on a second device: augmentation, replay, normalised batches and streams."""

import pytest
import torch
from robusteval.callbacks import AdversarialTraining, RobustnessMonitor
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from ..callbacks.test_monitor import Watched
from ..test_lightning import Stream
from ..toys import dark_and_light, loader_of, quiet_trainer
from .chosen import placed, second_device
from .test_attacks import SHAPE, assert_fit_for_mps, brightness

DATA = dark_and_light(2, SHAPE)
MEAN, STD = 0.5, 0.25
pytestmark = pytest.mark.filterwarnings("error::robusteval.RobustevalWarning")


def on_both(run):
    """`run(placement)` gives figures, which must not depend on the device."""
    torch.manual_seed(0)
    expected = run({})
    torch.manual_seed(0)
    with second_device() as simulation:
        figures = run(placed())
    assert simulation.operators
    assert figures == pytest.approx(expected, rel=0.05, nan_ok=True)
    assert_fit_for_mps(simulation)
    return figures


@pytest.mark.parametrize("attack", ["sparse-drift", "gradient", "noise"])
def test_training_with_augmentation_and_replay(attack):
    def run(placement):
        options = {"attack_options": {"steps": 2}} if attack == "gradient" else {}
        callback = AdversarialTraining(
            attack, 12, 0.3, share=1, augment=v2.RandomCrop(8, 1), mean=MEAN, std=STD, **options
        )
        trainer, network = quiet_trainer(max_epochs=2, callbacks=[callback], **placement), brightness()
        network[0].bias.data *= 0
        trainer.fit(Watched(network), loader_of((DATA[0] - MEAN) / STD, DATA[1]))
        return {key: float(value) for key, value in trainer.callback_metrics.items()}

    assert on_both(run)["adv_l2"] == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize("loader", [loader_of(*DATA), DataLoader(Stream(*DATA), 2)])
def test_the_monitor(loader):
    def run(placement):
        trainer = quiet_trainer(callbacks=[RobustnessMonitor(queries=12)], **placement)
        return trainer.validate(Watched(brightness()), loader, verbose=False)[0]

    assert 1 < on_both(run)["val_median_l2"] < 20
