"""What a test finds out before its first attack, and what it passes on to the report."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from robusteval import ImageData, InputError, RobustevalWarning, RobustnessModule, load_images, load_model, run_attack
from robusteval.cli import main
from robusteval.core.batch import checked_batch
from robusteval.engine.probing import observe
from robusteval.harness.opening import class_order_doubt
from robusteval.report.wording import cautions
from robusteval.runs.findings import read_findings

from ..toys import Mean, Spy, dark_and_light, loader_of, quiet_trainer, saved_run, toy_arguments
from .test_unsure import Noisy, hidden_noise

IMAGES, LABELS = dark_and_light(8)


def by_label(model):
    return lambda rows: model(rows).argmax(1)


def secretly_noisy():
    """Too faint to change a clean image's label."""
    draw = hidden_noise(iter(range(10**6)))
    return Noisy(lambda images: draw(images) / 5)


def against_the_batch(rows):
    """As with batch statistics: the boundary moves with the other images."""
    return Mean()(rows + (rows - rows.mean(0)) / 2)


def run(model, loader, **settings):
    module = RobustnessModule(model, **{"queries": 40} | settings)
    quiet_trainer().test(module, loader, verbose=False)
    return module


@pytest.mark.parametrize(
    "form", [lambda model: model, by_label, lambda model: lambda rows: (1e3 * model(rows)).softmax(1)]
)
@pytest.mark.parametrize(
    ("make", "varies", "by_batch"),
    [(Mean, False, False), (secretly_noisy, True, None), (lambda: against_the_batch, False, True)],
)
def test_chance_and_the_batch_show_in_scores_and_in_labels(form, make, varies, by_batch):
    spy = Spy(form(make()))
    seen = observe(spy, checked_batch(IMAGES, LABELS))
    assert (bool(seen.varies), seen.depends_on_batch) == (varies, by_batch)
    assert seen.rows == spy.count <= 8 + 32
    assert torch.equal(spy.rows, (spy.rows * 255).round() / 255)


@pytest.mark.parametrize("rows", range(12))
def test_the_probe_keeps_to_its_rows(rows):
    assert observe(spy := Spy(by_label(Mean())), checked_batch(IMAGES, LABELS), 2, rows).rows == spy.count <= 8 + rows
    assert max(map(len, spy.batches)) <= 2


def test_the_check_runs_once_and_its_rows_are_reported_apart():
    spy, data = Spy(by_label(Mean())), dark_and_light(40)
    done = saved_run("run", spy, data, batch_size=20, queries=2, report=True)
    rows = read_findings(done.path).check_rows
    assert 32 < rows <= 64
    assert spy.count == rows + sum(record.queries + record.free_queries for record in done.records)
    assert f"{rows} rows, which count as no queries" in Path("run/report.html").read_text()
    assert cautions(done) == [note for note in cautions(done) if "No example" in note or "falling" in note]
    before = spy.count
    saved_run("run", spy, data, batch_size=20, queries=2)
    assert spy.count == before + read_findings(done.path).recheck_rows
    assert read_findings(done.path).check_rows == rows


def test_several_loaders_share_the_rows():
    assert 32 < run(Mean(), [loader_of(*dark_and_light(24), 24)] * 3, queries=1).check_rows <= 64


@pytest.mark.filterwarnings("ignore::robusteval.RobustevalWarning")
def test_hidden_chance_is_allowed_for_and_reaches_the_report_past_any_filter():
    done = saved_run("run", by_label(secretly_noisy()), (IMAGES[:2], LABELS[:2]), queries=300)
    assert all(record.repeats >= 20 for record in done.records)
    assert any("different answers for the same image" in note for note in cautions(done))


def test_a_model_that_draws_numbers_and_ignores_them_is_steady():
    def wasteful(rows):
        return Mean()(rows) + 0 * torch.rand(())

    assert run(wasteful, loader_of(IMAGES, LABELS)).records == run(Mean(), loader_of(IMAGES, LABELS)).records


def test_any_warning_of_the_test_reaches_the_report_and_the_conventions_are_stored():
    model = load_model(lambda rows: (against_the_batch(rows / 255), rows.flatten(1)), input_range=(0, 255))
    with pytest.warns(RobustevalWarning):
        saved_run("run", model, (IMAGES, LABELS), queries=5, report=True)
    page = Path("run/report.html").read_text()
    assert "depends on the others in its batch" in page
    assert "has several outputs" in page
    assert json.loads(Path("run/run.json").read_text())["conventions"]["input_range"] == [0, 255]


def test_near_chance_over_the_whole_test_reaches_the_report():
    images, labels = dark_and_light(64)
    assert any(
        "32 of 64" in note for note in cautions(saved_run("run", data=(images / 4, labels), queries=1, batch_size=8))
    )


def test_a_command_that_attacks_nothing_fails_where_python_warns(capsys):
    assert main(["test", *toy_arguments(2), "--model.input_range=[0, 0.1]", "--data.indices=[1]"]) == 2
    assert "robusteval check" in capsys.readouterr().err
    with pytest.warns(RobustevalWarning, match="none was attacked"):
        run(Mean(), loader_of(IMAGES[:2], 1 - LABELS[:2]))


@pytest.mark.parametrize(
    ("labels", "answers", "said"),
    [
        (list(range(0, 200, 10)), list(range(1, 201, 10)), "1 above the labels"),
        ([0, 1, 2] * 10, [1, 0, 2] * 10, "takes 'cat' for 'dog', and 'dog' for 'cat'"),
        ([0, 1, 2] * 10, [0, 1, 2] * 9 + [1, 0, 2], None),
        ([0] * 28 + [1, 1], [2] * 30, None),
        (list(range(30)), [label * 7 % 31 for label in range(30)], None),
    ],
)
def test_another_class_order_is_told_from_a_bad_model(labels, answers, said):
    doubt = class_order_doubt(labels, answers, ["cat", "dog", "bird"])
    assert doubt is None if said is None else said in doubt


MEAN, STD = torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1), torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1)


class Expecting(nn.Module):
    """The mean model, for normalised images."""

    def forward(self, images):
        return Mean()(images * STD + MEAN)


@pytest.mark.parametrize("declared_on", ["module", "model", "both"])
def test_a_normalising_loader_gives_the_records_of_a_plain_one(declared_on):
    images, labels = dark_and_light(4, (3, 4, 4))
    images[0] = (images[0] * 10 + 130).round() / 255  # Normalised, this one lies in [0, 1] too.
    loaded, labels[0] = load_model(Expecting(), mean=MEAN, std=STD), 1
    statistics = {} if declared_on == "model" else {"mean": MEAN, "std": STD.numpy()}
    module = run(
        Expecting() if declared_on == "module" else loaded, loader_of((images - MEAN) / STD, labels, 1), **statistics
    )
    assert module.records == run(loaded, loader_of(images, labels, 1)).records
    assert [record.pp for record in module.records.values()] == run_attack(
        loaded, images, labels, queries=40
    ).pp.tolist()


def test_statistics_that_are_not_the_loaders_are_refused():
    images, labels = dark_and_light(4, (3, 4, 4))
    with pytest.raises(InputError, match="it gives plain 8-bit images"):
        run(Expecting(), loader_of(images, labels), mean=MEAN, std=STD)
    with pytest.raises(InputError, match="declare its statistics"):
        run(load_model(Expecting(), mean=MEAN, std=STD), loader_of(2 * images - 1, labels))


def test_a_normalising_loader_trains_the_network_on_its_own_images():
    spy, images = Spy(nn.Sequential(nn.Flatten(), nn.Linear(16, 2))), (IMAGES - 0.4) / 0.2
    quiet_trainer(max_steps=1).fit(RobustnessModule(spy, mean=0.4, std=0.2), loader_of(images, LABELS, 8))
    assert torch.allclose(spy.rows, images, atol=1e-6)


def test_the_class_order_is_judged_on_the_whole_source(capsys):
    as_text = sorted(range(12), key=str)
    levels = np.repeat(np.arange(12), 10)
    np.savez("twelve.npz", images=np.tile((20 * levels + 10).astype(np.uint8), (4, 4, 1)).T, labels=levels)

    def model(rows):
        return torch.eye(12)[[as_text.index(int(mean * 255 / 20) % 12) for mean in rows.flatten(1).mean(1)]]

    with pytest.warns(RobustevalWarning, match="The model numbers the classes as text is sorted"):
        module = RobustnessModule(model, queries=1)
        quiet_trainer().test(module, datamodule=ImageData("twelve.npz", count=10), verbose=False)
    assert module.summary["clean_accuracy"] == 100


@pytest.mark.parametrize("what", ["mask", "targets"])
def test_masks_and_targets_never_go_to_another_image_of_a_subset(what):
    images, labels = dark_and_light(12)
    np.savez("toy.npz", images=images.numpy(), labels=labels.numpy())
    given = torch.eye(16)[:12].view(12, 1, 4, 4).bool() if what == "mask" else 1 - labels
    plain, indexed = TensorDataset(images, labels), load_images("toy.npz")
    for dataset, indices, count in ((plain, range(6, 12), 12), (plain, range(11, -1, -1), 12), (indexed, [2, 0, 1], 3)):
        with pytest.raises(InputError, match="Subset"):
            run(Mean(), DataLoader(Subset(dataset, indices)), queries=1, **{what: given[:count]})
    for dataset, own in ((plain, given[6:]), (indexed, given)):
        assert len(run(Mean(), DataLoader(Subset(dataset, range(6, 12)), 6), queries=1, **{what: own}).records) == 6
