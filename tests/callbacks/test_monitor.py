import pytest
import torch
import torch.nn.functional as F
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.callbacks import EMAWeightAveraging, ModelCheckpoint
from robusteval.callbacks import RobustnessMonitor
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler

from robusteval import InputError, RobustevalWarning, run_attack
from robusteval.metrics import median

from ..test_lightning import Stream
from ..toys import Constant, Mean, Spy, dark_and_light, loader_of, quiet_trainer

IMAGES, LABELS = dark_and_light(8)
SORTED = dark_and_light(96)[0], torch.arange(96) // 32


class Watched(LightningModule):
    def __init__(self, net, prepare=lambda images: images):
        super().__init__()
        self.net, self.prepare = net, prepare

    def forward(self, images):
        return self.net(images)

    def training_step(self, batch):
        return F.cross_entropy(self(self.prepare(batch[0])), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self(self.prepare(batch[0]))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.3)


def linear_mean():
    layer = nn.Linear(16, 2)
    layer.load_state_dict({"weight": torch.tensor([[-1.0], [1.0]]).expand(2, 16), "bias": torch.tensor([8.0, -8.0])})
    return nn.Sequential(nn.Flatten(), layer)


def validated(callbacks, net, loader, **options):
    module = net if isinstance(net, Watched) else Watched(net)
    return quiet_trainer(callbacks=callbacks, **options).validate(module, loader, verbose=False)[0]


def recount(model, images=IMAGES, labels=LABELS, **options):
    result = run_attack(model, images, labels, **{"queries": 30, **options})
    return pytest.approx(float(median(result.distance.masked_fill(~result.attacked, 0))))


@pytest.mark.parametrize(
    ("loader", "options", "slack"),
    [
        (loader_of(*SORTED, 16), {}, 4),
        (loader_of(*SORTED, 16), {"limit_val_batches": 1}, 4),
        (DataLoader(Stream(*SORTED), 16), {}, 15),
    ],
)
def test_a_constant_model_is_not_robust_on_a_sorted_set(loader, options, slack):
    class Three(Constant):
        def forward(self, images):
            return F.pad(super().forward(images), (0, 1))

    figures = validated([RobustnessMonitor(queries=3)], Three(), loader, **options)
    assert figures["val_median_l2"] == 0
    assert figures["val_robust_accuracy"] == pytest.approx(33.3, abs=slack)


def sample_of(loader, **options):
    spy = Spy(Mean())
    module = Watched(spy)
    module.validation_step = lambda batch, batch_idx: None
    validated([RobustnessMonitor(queries=1, count=6, **options)], module, loader)
    return {float(image.sum()) for image in next(batch for batch in spy.batches if len(batch) == 6)}


def test_the_sample_follows_the_seed_and_not_the_batches():
    images, labels = torch.linspace(0.1, 0.4, 40).view(-1, 1, 1, 1), torch.zeros(40).long()
    first = sample_of(loader_of(images, labels, 7))
    assert (
        first == sample_of(loader_of(images, labels, 3, shuffle=True)) != sample_of(loader_of(images, labels), seed=1)
    )
    assert sample_of(DataLoader(Stream(images, labels), 7)) == sample_of(DataLoader(Stream(images.flip(0), labels), 3))
    assert min(sample_of(loader_of(images, labels, sampler=SubsetRandomSampler(range(30, 40))))) >= images[30]


def test_the_sample_keeps_a_later_callbacks_edit():
    class Invert(Callback):
        def on_validation_batch_start(self, trainer, pl_module, batch, *_):
            batch[0] = 1 - batch[0]

    figures = validated([RobustnessMonitor(queries=30), Invert()], Mean(), loader_of(1 - IMAGES, LABELS))
    assert figures["val_median_l2"] == recount(Mean(), 1 - (1 - IMAGES))


@pytest.mark.parametrize("order", [1, -1])
def test_the_averaged_weights_that_are_saved_are_measured(order):
    best, module = ModelCheckpoint("best", monitor="val_median_l2", mode="max"), Watched(linear_mean())
    callbacks = [EMAWeightAveraging(decay=0.9), RobustnessMonitor(queries=30), best][::order]
    loader = loader_of(IMAGES, LABELS, 2)
    module.net[1].bias.data += torch.tensor([1.0, -1.0])
    quiet_trainer(max_epochs=1, callbacks=callbacks, enable_checkpointing=True).fit(module, loader, loader)
    checkpoint = torch.load(best.best_model_path, weights_only=True)
    module.load_state_dict(checkpoint["state_dict"])
    assert best.best_model_score.item() == recount(module)
    module.load_state_dict(checkpoint["current_model_state"])
    assert best.best_model_score.item() != recount(module)


def test_figures_repeat_only_between_the_epochs_of_one_fit():
    monitor, right, wrong = (
        RobustnessMonitor(queries=20, epsilon=1e-3, every_n_epochs=3),
        loader_of(IMAGES, LABELS),
        loader_of(IMAGES, 1 - LABELS),
    )
    assert validated([monitor], Mean(), right)["val_robust_accuracy"] == 100
    assert validated([monitor], Mean(), wrong)["val_robust_accuracy"] == 0
    for fold, accuracy in ((right, 100), (wrong, 0)):
        trainer = quiet_trainer(max_epochs=1, callbacks=[monitor])
        trainer.fit(Watched(linear_mean()), right, fold)
        assert trainer.callback_metrics["val_robust_accuracy"] == accuracy
    trainer.save_checkpoint("wrong.ckpt")
    figures = trainer.validate(Watched(linear_mean()), right, ckpt_path="wrong.ckpt", verbose=False)[0]
    assert figures["val_robust_accuracy"] == 100
    trainer = quiet_trainer(max_epochs=2, callbacks=[monitor])
    trainer.fit(Watched(linear_mean()), right, right, ckpt_path="wrong.ckpt")
    assert trainer.callback_metrics["val_robust_accuracy"] == 0


def test_a_step_that_normalises_is_noticed():
    def normalise(images):
        return (images - 0.5) / 0.2

    module, loader = Watched(linear_mean(), normalise), loader_of(IMAGES, LABELS)
    with pytest.warns(RobustevalWarning, match="validation_step prepares.*`forward="):
        validated([RobustnessMonitor(queries=1)], module, loader)


@pytest.mark.filterwarnings("error::robusteval.RobustevalWarning")
def test_forward_is_the_remedy():
    module = Watched(linear_mean(), lambda images: 1 - images)
    monitor = RobustnessMonitor(queries=30, forward=lambda module, images: module(1 - images))
    assert validated([monitor], module, loader_of(IMAGES, 1 - LABELS))["val_median_l2"] > 0.3


def test_several_monitors_and_loaders():
    monitors = [RobustnessMonitor(queries=30, name="right"), RobustnessMonitor(queries=30, loader=1, name="wrong")]
    figures = validated(monitors, Mean(), [loader_of(IMAGES, LABELS), loader_of(IMAGES, 1 - LABELS)])
    assert (figures["val_median_l2/right"], figures["val_median_l2/wrong"]) == (recount(Mean()), 0)
    monitors = [RobustnessMonitor(queries=30), RobustnessMonitor("rays", 30)]
    figures = validated(monitors, Mean(), loader_of(IMAGES, LABELS))
    assert (figures["val_median_l2"], figures["val_median_linf"]) == (recount(Mean()), recount(Mean(), attack="rays"))
    assert "val_pp/attack=rays,norm=linf" in figures


def test_batches_that_cannot_be_read_are_refused_before_the_first_epoch():
    trainer, loader = quiet_trainer(max_epochs=1, callbacks=[RobustnessMonitor()]), loader_of(4 * IMAGES - 2, LABELS)
    with pytest.raises(InputError, match="`mean` and `std`"):
        trainer.fit(Watched(linear_mean()), loader, loader)
    assert trainer.global_step == 0


def test_a_data_set_that_varies_gives_one_sample():
    class Noisy(list):
        def __getitem__(self, index):
            return 0.3 * torch.rand(1, 4, 4), 0

    assert sample_of(DataLoader(Noisy(range(9)), 3)) == sample_of(DataLoader(Noisy(range(9)), 3))


def test_a_module_with_one_score():
    layer = nn.Linear(16, 1)
    layer.load_state_dict({"weight": torch.ones(1, 16), "bias": torch.tensor([-8.0])})
    net, loader = nn.Sequential(nn.Flatten(), layer, nn.Sigmoid()), loader_of(IMAGES, LABELS[:, None].float())
    assert validated([RobustnessMonitor(queries=30, threshold=0.5)], net, loader)["val_median_l2"] == pytest.approx(
        recount(Mean()).expected, rel=0.05
    )
