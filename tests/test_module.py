import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from robusteval import InputError, RobustnessModule, run_attack
from robusteval.attacks import Attack

from .toys import Bands, Linear, Mean, Spy, dark_and_light, loader_of, quiet_trainer, stateful


def logged(module, loader, **options):
    return quiet_trainer(**options).test(module, loader, verbose=False)[0]


def test_logged_figures_equal_a_recount():
    images, labels = dark_and_light(7)
    labels[3] = 0
    figures = logged(RobustnessModule(Mean(), "lp-efficient", 150, epsilon=0.85), loader_of(images, labels, 3))
    result = run_attack(Mean(), images, labels, "lp-efficient", 150)
    delta = np.delete((result.adversarial - images).numpy().reshape(7, -1), 3, 0)
    l2 = np.linalg.norm(delta, axis=1)
    expected = {
        "median_l2": np.median(l2),
        "median_linf": np.median(np.abs(delta).max(1)),
        "success_rate": 100 * np.mean(l2 <= 0.85),
        "pp": 100 * np.mean(delta == 0),
        "clean_accuracy": 600 / 7,
        "robust_accuracy": 100 * np.sum(l2 > 0.85) / 7,
        "mean_queries": result.queries.sum().item() / 6,
    }
    assert {key: figures[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    assert 0 < figures["success_rate"] < 100


@pytest.mark.parametrize(
    "options", [{"batch_size": 1}, {"batch_size": 4, "shuffle": True}, {"batch_size": 6, "num_workers": 1}]
)
def test_records_do_not_depend_on_the_loader(options):
    data = dark_and_light(6)
    first, second = (RobustnessModule(Mean(), queries=60, targets="random") for _ in range(2))
    logged(first, loader_of(*data, 3))
    logged(second, loader_of(*data, **options))
    assert first.records == second.records
    assert len(first.records) == 6


def test_the_model_sees_only_charged_and_free_rows():
    spy = Spy(Mean())
    module = RobustnessModule(spy, queries=40)
    logged(module, loader_of(*dark_and_light(5)))
    assert spy.count - module.check_rows == sum(
        record.queries + record.free_queries for record in module.records.values()
    )


class Stream(IterableDataset):
    def __iter__(self):
        return ({"pixel_values": image, "labels": label} for image, label in zip(*dark_and_light(5), strict=True))


def test_a_tested_module_can_be_pickled():
    module = RobustnessModule(Mean(), "lp-efficient", 20)
    logged(module, loader_of(*dark_and_light(2)), enable_progress_bar=True)
    assert pickle.loads(pickle.dumps(module)).records == module.records


def test_streams_dicts_and_unlabelled_batches():
    assert logged(RobustnessModule(Mean(), queries=40), DataLoader(Stream(), 2))["found"] == 5
    assert logged(RobustnessModule(Mean(), queries=40), DataLoader(dark_and_light(3)[0], 2))["clean_accuracy"] == 100


def test_targets_per_image_or_from_the_batch():
    images = torch.tensor([0.2, 0.5, 0.8]).view(3, 1, 1, 1).expand(3, 1, 2, 2)
    items = [{"image": image, "label": at, "target": (at + 2) % 3} for at, image in enumerate(images)]
    for targets in ([2, 0, 1], "batch"):
        module = RobustnessModule(Bands(), queries=60, targets=targets)
        logged(module, DataLoader(items, 1))
        assert [record.adversarial_label for record in module.records.values()] == [2, 0, 1]


def test_a_rare_target_class_is_found_outside_the_sample():
    images, labels = torch.full((3000, 1, 2, 2), 0.2), torch.zeros(3000, dtype=torch.long)
    images[-1], labels[-1] = 0.9, 2
    assert (
        logged(RobustnessModule(Bands(), queries=40, targets=2), loader_of(images, labels, 2), limit_test_batches=1)[
            "found"
        ]
        == 2
    )


@dataclass(frozen=True)
class Stopping(Attack):
    def search(self, task):
        yield next(iter(()))


def test_stop_iteration_fails_the_test_loudly():
    with pytest.raises(RuntimeError, match="StopIteration"):
        logged(RobustnessModule(Mean(), Stopping()), loader_of(*dark_and_light(4)))
    with pytest.raises(RuntimeError, match="StopIteration"):
        logged(RobustnessModule(lambda rows: next(iter(()))), loader_of(*dark_and_light(4)))


def test_half_precision_is_exact_or_refused():
    loader = loader_of(*dark_and_light(4))
    plain = logged(RobustnessModule(Mean(), queries=50), loader)
    assert logged(RobustnessModule(Mean(), queries=50), loader, precision="bf16-mixed") == plain
    with pytest.raises(InputError, match="32-true"):
        logged(RobustnessModule(Mean(), queries=50), loader, precision="bf16-true")


def test_test_then_fit_then_test_from_eval_mode():
    spy, loader = Spy(stateful()).eval(), loader_of(*dark_and_light(32), 8)
    module = RobustnessModule(spy, queries=20, learning_rate=0.03)
    logged(module, loader)
    spy.modes.clear()
    quiet_trainer(max_epochs=12).fit(module, loader)
    assert spy.modes == {True}
    assert logged(module, loader)["clean_accuracy"] == 100


def test_the_white_box_reference_runs_in_inference_mode():
    model = Linear()
    loader = DataLoader(TensorDataset(model.images, model.labels), 2)
    true = model.true_distance("l2").median().item()
    assert logged(RobustnessModule(model, "white-box"), loader)["median_l2"] == pytest.approx(true, rel=0.01)
    assert logged(RobustnessModule(model, queries=30, reference=True), loader)["median_reference"] == pytest.approx(
        true, rel=0.01
    )
    with pytest.raises(InputError, match="differentiable"):
        logged(RobustnessModule(lambda rows: model(rows).argmax(1), reference=True), loader)


def test_a_fixed_epsilon_is_not_passed_off_as_a_distance():
    figures = logged(RobustnessModule(Mean(), "bayes", 200, epsilon=1.5), loader_of(*dark_and_light(4)))
    assert np.isnan(figures["median_l2"])
    assert figures["median_queries_to_success"] < 200


def test_the_progress_bar_counts_queries(capsys):
    logged(RobustnessModule(Mean(), "boundary", 50), loader_of(*dark_and_light(4)), enable_progress_bar=True)
    assert "queries/s" in capsys.readouterr().err


@pytest.mark.parametrize(
    "settings", [{"attack": "nope"}, {"queries": 0}, {"epsilon": -1}, {"targets": "all"}, {"norm": "l0"}]
)
def test_bad_settings_are_refused_at_construction(settings):
    with pytest.raises(InputError):
        RobustnessModule(Mean(), **settings)
