"""A test, one step off Lightning's plain path."""

import copy
import re
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from pytorch_lightning import Callback, LightningDataModule, LightningModule
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningCLI
from robusteval.callbacks import QueryProgress, RunWriter
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, get_worker_info

from robusteval import InputError, RobustevalWarning, RobustnessModule, load_model, load_run, run_attack, verify_run
from robusteval.attacks import ATTACKS, SparseDrift
from robusteval.engine.batch import NearChanceWarning
from robusteval.metrics import median
from robusteval.runs.findings import read_findings

from .toys import ROOT, Mean, Spy, dark_and_light, loader_of, quiet_trainer, read_summary, stateful

IMAGES, LABELS = dark_and_light(10)


class Stream(IterableDataset):
    def __init__(self, images=IMAGES, labels=LABELS, sharded=True):
        self.items, self.sharded = list(zip(images, labels, strict=True)), sharded

    def __iter__(self):
        worker = get_worker_info()
        return iter(self.items[worker.id :: worker.num_workers] if worker and self.sharded else self.items)


class SizedStream(Stream):
    def __len__(self):
        return len(self.items)


def run(loaders, folder=None, model=None, trainer=None, **options):
    module = RobustnessModule(model or Mean(), **{"queries": 20, **options})
    callbacks = [RunWriter(folder, report=False)] if folder else []
    quiet_trainer(**{"callbacks": callbacks, **(trainer or {})}).test(module, loaders, verbose=False)
    return module


class Brightest(torch.nn.Module):
    """The brightest channel, where it leads by far: no noise reaches a class, so targets need the pool."""

    def forward(self, images):
        means = images.mean((2, 3))
        return torch.cat([means - means.mean(1, keepdim=True), torch.full_like(means[:, :1], 0.3)], 1)


def bgr_loader(**options):
    labels = torch.arange(6) % 3
    images = 0.1 * torch.rand(6, 3, 4, 4) + 0.8 * F.one_hot(labels)[..., None, None]
    return loader_of(images.flip(1), labels, 3, **options)


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("side", [4, 8])
def test_the_pool_passes_through_the_transfer_hooks(side, shuffle):
    class Data(LightningDataModule):
        def test_dataloader(self):
            return bgr_loader(shuffle=shuffle)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return F.interpolate(batch[0].flip(1), side), batch[1]

    assert run(Data(), "run", Brightest(), targets=0).summary["success_rate"] == 100
    assert verify_run("run", Brightest()) == []


def test_an_edit_that_the_pool_cannot_follow_is_said():
    class Swap(Callback):
        def on_test_batch_start(self, trainer, pl_module, batch, *_):
            batch[0] = batch[0].flip(1)

    with pytest.warns(RobustevalWarning, match="own pool"):
        module = run(bgr_loader(), model=Brightest(), targets=0, trainer={"callbacks": [Swap()]})
    assert module.summary["success_rate"] == 100


def test_images_of_several_sizes():
    items = [(torch.full((1, side, side), level), int(level > 0.5)) for side, level in ((4, 0.3), (5, 0.4), (4, 0.7))]
    assert run(DataLoader(items), queries=40).summary["images"] == 3


@pytest.mark.parametrize("key", ["gt_label", "cls", "class_id", "Category"])
def test_labels_under_other_keys(key):
    items = [{"image": image, key: 0, "image_id": 7} for image in IMAGES]
    assert run(DataLoader(items, 5), queries=1).summary["clean_accuracy"] == 50


@pytest.mark.parametrize("extra", [{"species": 0}, {"class_name": "cat"}, {"fine_label": 0, "coarse_label": 1}])
def test_what_may_be_a_label_is_never_passed_over(extra):
    with pytest.raises(InputError, match=next(iter(extra))):
        run(DataLoader([{"image": image, **extra} for image in IMAGES], 5))


@pytest.mark.filterwarnings("ignore:.*IterableDataset")
def test_streams_with_workers():
    assert run(DataLoader(SizedStream(), 4, num_workers=2), queries=1).summary["images"] == 10
    with pytest.warns(RobustevalWarning, match="repeat.* 10 of its 20"):
        run(DataLoader(Stream(sharded=False), 4, num_workers=2), queries=1)


def test_two_images_under_one_index_are_refused():
    with pytest.raises(InputError, match="index 0"):
        run(DataLoader([{"image": image, "label": 0, "index": 0} for image in IMAGES], 5))


def test_a_stored_record_counts_only_where_it_is_met():
    run(DataLoader(Stream(), 4), "run")
    whole = read_summary("run")
    with pytest.raises(InputError, match="Image 1 has the label 0, not 1"):
        run(DataLoader(Stream(labels=LABELS * 0), 4), "run")
    assert read_summary("run") == whole

    with pytest.warns(RobustevalWarning, match="6 images that this test did not meet"):
        assert run(DataLoader(Stream(IMAGES[:4], LABELS[:4]), 4), "run").summary["images"] == 4
    assert (read_summary("run")["images"], len(load_run("run").records), verify_run("run", Mean())) == (4, 4, [])

    spy = Spy(Mean())
    run(DataLoader(Stream(), 4), "spied", spy)
    before = spy.count
    run(DataLoader(Stream(), 3), "spied", spy)
    assert spy.count == before + read_findings(Path("spied")).recheck_rows
    run(DataLoader(Stream(), 4), "run")
    assert read_summary("run") == whole


@pytest.mark.filterwarnings("ignore:.*did not meet")
def test_a_shuffled_part_is_not_added_to_earlier_parts():
    for _ in range(3):
        module = run(loader_of(IMAGES, LABELS, shuffle=True), "run", trainer={"limit_test_batches": 1})
        assert module.summary["images"] == read_summary("run")["images"] == 4
        assert load_run("run").records == list(module.records.values())


def test_a_trial_claims_no_folder():
    with pytest.warns(RobustevalWarning, match="nothing is saved"):
        run(loader_of(IMAGES, LABELS), "run", trainer={"fast_dev_run": True})
    assert not Path("run").exists()


def test_each_loader_has_its_own_figures_and_folder(capsys):
    module, writer = RobustnessModule(Mean(), queries=20), RunWriter("run", report=False)
    loaders = [loader_of(IMAGES, LABELS), loader_of(IMAGES[:4], LABELS[:4] * 0)]
    first, second = quiet_trainer(callbacks=[writer, QueryProgress()]).test(module, loaders)
    assert (first["clean_accuracy/dataloader_idx_0"], second["clean_accuracy/dataloader_idx_1"]) == (100, 50)
    assert not first.keys() & second.keys()
    assert [len(records) for records in module.records_by_loader] == [10, 4]
    assert [read_summary(f"run/loader-{index}")["images"] for index in (0, 1)] == [10, 4]
    printed = next(line for line in capsys.readouterr().out.splitlines() if "clean_accuracy" in line)
    assert printed.index("100") < printed.index("50")


def test_near_chance_is_judged_over_the_whole_test():
    images, labels = dark_and_light(64)
    with pytest.warns(NearChanceWarning, match="32 of 64"):
        run(loader_of(images / 4, labels, 8), queries=1)
    labels[:16] = 1 - labels[:16]
    with warnings.catch_warnings():
        warnings.simplefilter("error", NearChanceWarning)
        run(loader_of(images, labels, 16), queries=1)


def saved(module, images=IMAGES, labels=LABELS):
    trainer = quiet_trainer(max_steps=1)
    trainer.fit(module, loader_of(images, labels))
    trainer.save_checkpoint("saved.ckpt")
    return "saved.ckpt"


@pytest.mark.parametrize("attack", ["opt", SparseDrift(keep=0.5)])
def test_a_checkpoint_holds_the_settings(attack):
    module = RobustnessModule(stateful(), attack, 40, 0.5, targets=torch.tensor(1), seed=3, pool=(IMAGES, LABELS))
    with pytest.raises(InputError, match="`model=`"):
        RobustnessModule.load_from_checkpoint(saved(module))
    again = RobustnessModule.load_from_checkpoint("saved.ckpt", model=stateful(), weights_only=True)
    assert again.settings == module.settings
    assert torch.equal(again._given_pool.images, IMAGES)
    assert RobustnessModule.load_from_checkpoint("saved.ckpt", model=stateful(), attack="boundary").settings.seed == 3


def test_a_checkpoint_holds_the_models_source_and_runs_no_function_that_it_names():
    images = torch.rand(4, 1, 28, 28)
    module = RobustnessModule(load_model("robusteval.models.SmallNet", arguments={"width": 2}, mean=[0.1], std=[0.3]))
    again = RobustnessModule.load_from_checkpoint(saved(module, images, LABELS[:4]))
    assert torch.equal(again.eval()(images), module.eval()(images))
    module.model.spec |= {"source": "os.mkdir", "arguments": {"path": "made"}}
    with pytest.raises(InputError, match="no class of networks"):
        RobustnessModule.load_from_checkpoint(saved(module, images, LABELS[:4]))
    assert not Path("made").exists()


def test_the_released_checkpoint_loads_and_says_that_it_has_no_settings():
    model = load_model("robusteval.models.SmallNet", arguments={"width": 2})
    with pytest.warns(RobustevalWarning, match="defaults apply"):
        RobustnessModule.load_from_checkpoint(ROOT / "tests/released/2f322d5/fit/last.ckpt", model=model)


class Own(LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone = stateful()

    def forward(self, images):
        return self.backbone(images)

    def training_step(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize("wrap", [lambda own: own, lambda own: own.backbone, load_model])
def test_the_best_checkpoint_of_ones_own_module(wrap):
    own, loader = Own(), loader_of(IMAGES, LABELS)
    trainer = quiet_trainer(max_epochs=1, enable_checkpointing=True, callbacks=[ModelCheckpoint("best")])
    trainer.fit(own, loader)
    best = own.backbone[0].weight.clone()
    own.backbone[0].reset_parameters()
    trainer.test(RobustnessModule(wrap(own), queries=1), loader, ckpt_path="best", verbose=False)
    assert torch.equal(own.backbone[0].weight, best)
    with pytest.raises(InputError, match="not a function around it"):
        trainer.test(RobustnessModule(lambda images: own(images)), loader, ckpt_path="best")


def test_the_other_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning.pytorch", sys)
    with pytest.warns(RobustevalWarning, match="from pytorch_lightning import Trainer"):
        RobustnessModule(Mean())


def test_a_compiled_module():
    module, loader = RobustnessModule(Mean(), queries=20), loader_of(IMAGES[:2], LABELS[:2])
    quiet_trainer().test(torch.compile(module, backend="eager"), loader, verbose=False)
    assert module.records == run(loader).records


def test_a_users_own_command_line_takes_an_attack_by_class_path(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["cli"])
    attack = {"class_path": "robusteval.attacks.SparseDrift", "init_args": {"keep": 0.5}}
    config = {"model": {"model": {"class_path": "tests.toys.Mean"}, "attack": attack}, "seed_everything": False}
    assert LightningCLI(RobustnessModule, args=config, run=False).model.settings.method == SparseDrift(keep=0.5)


def test_the_documented_examples():
    names = {}
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/lightning.md").read_text(encoding="utf-8"), re.DOTALL
    ):
        exec(block, names)
    assert names["best"].best_model_score > 0
    assert names["closest"].found
    assert names["distance"] == pytest.approx(names["run"].summary["median_l2"])


def test_a_copy_keeps_its_own_results():
    module = copy.deepcopy(original := RobustnessModule(Mean(), queries=5))
    quiet_trainer().test(module, loader_of(IMAGES, LABELS), verbose=False)
    assert (len(module.records), len(original.records)) == (10, 0)


class Interruption(Callback):
    def __init__(self, batch):
        self.batch = batch

    def on_test_batch_end(self, trainer, pl_module, outputs, batch, batch_idx, *_):
        if batch_idx == self.batch:
            raise InterruptedError


class Witness(Callback):
    """Which of the images the loader really gave."""

    def __init__(self):
        self.given = []

    def on_test_batch_start(self, trainer, pl_module, batch, *_):
        self.given += [int((image == IMAGES).flatten(1).all(1).nonzero()) for image in batch[0]]


TESTS = st.fixed_dictionaries(
    {
        "batch_size": st.integers(1, 7),
        "workers": st.sampled_from([0, 0, 0, 1, 2]),
        "shuffle": st.booleans(),
        "limit": st.sampled_from([None, None, 1, 2, 3]),
        "order": st.permutations(range(3)),
        "stop": st.none() | st.integers(0, 2),
    }
)


@pytest.mark.filterwarnings("ignore:.*did not meet", "ignore:.*IterableDataset", "ignore:.*near chance")
@settings(max_examples=12)
@given(kind=st.sampled_from([TensorDataset, Stream, SizedStream]), tests=st.lists(TESTS, min_size=2, max_size=3))
def test_the_summary_equals_a_recount_or_the_run_is_refused(tmp_path_factory, kind, tests):
    folder, labels = tmp_path_factory.mktemp("run"), LABELS.index_fill(0, torch.tensor([3]), 0)
    common = {"queries": 12, "epsilon": 0.9, "pool": (IMAGES, labels), "seed": 2}
    for number, drawn in enumerate(tests):
        shuffle = drawn["shuffle"] and kind is TensorDataset
        loader = DataLoader(kind(IMAGES, labels), drawn["batch_size"], shuffle, num_workers=drawn["workers"])
        callbacks = [witness := Witness(), RunWriter(folder, report=False), Interruption(drawn["stop"])]
        options = {"callbacks": [callbacks[at] for at in drawn["order"]], "limit_test_batches": drawn["limit"]}
        try:
            module = run(loader, trainer=options, **common)
        except InterruptedError:
            continue
        except InputError as refusal:
            assert number > 0
            assert "the images differ" in str(refusal) or "already attacked under that index" in str(refusal)
            continue
        rows = witness.given
        assert drawn["limit"] or sorted(rows) == list(range(10))
        indices = rows if kind is TensorDataset else None
        result = run_attack(Mean(), IMAGES[rows], labels[rows], indices=indices, **common)
        recount = {
            "images": len(rows),
            "median_l2": float(median(result.l2[result.attacked])),
            "robust_accuracy": 100 * float((result.attacked & (result.l2 > 0.9)).float().mean()),
            "found": int(result.found.sum()),
        }
        for summary in (module.summary, load_run(folder).summary):
            assert {key: summary[key] for key in recount} == pytest.approx(recount, nan_ok=True)
        assert (read_summary(folder)["complete"], read_summary(folder)["images"]) == (True, len(rows))


@pytest.mark.parametrize("attack", ATTACKS)
def test_every_attack_runs_with_deterministic_algorithms(attack):
    module = RobustnessModule(Mean(), attack, 150, epsilon=3.0)
    try:
        quiet_trainer(deterministic=True).test(module, loader_of(*dark_and_light(2)), verbose=False)
    finally:
        torch.use_deterministic_algorithms(False)
    assert module.summary["found"] > 0
