"""`auto`, and what its figures may and may not claim."""

import math
from pathlib import Path

import pytest
import torch

from robusteval import load_images, load_model, run_attack, run_reference, verify_run
from robusteval.attacks import Attack, Auto, SparseDrift
from robusteval.attacks.geoda import probe_counts
from robusteval.attacks.steps.corners import race_at
from robusteval.cli.configs import read_config
from robusteval.report.wording import metric_lines

from ..toys import ROOT, Linear, Mean, Spy, dark_and_light, read_rows, saved_run


class Thresholded(torch.nn.Module):
    """A weak linear part, and a cliff for any entry that moves by more than 0.2, as adversarial training builds."""

    def __init__(self):
        super().__init__()
        self.image, self.signs = torch.full((1, 1, 8, 8), 0.5), torch.randn(1, 8, 8).sign()

    def forward(self, images):
        change = images - self.image
        lead = (change * self.signs).mean((1, 2, 3)) + (change.abs() - 0.2).relu().sum((1, 2, 3)) - 0.17
        return torch.stack([-lead, lead], 1)


def test_drift_is_dropped_at_a_cliff_and_the_record_names_the_search_that_won():
    model = Thresholded()
    drift, auto = (
        run_attack(model, model.image, [0], name, 1500, "linf", quantize="off") for name in ("sparse-drift", "auto")
    )
    assert 0.17 <= auto.linf < min(0.202, drift.linf)
    assert (auto.search, drift.search) == (["corner-walk"], [""])


def test_the_race_reaches_a_fixed_radius():
    class Race(Attack):
        norms = ("linf",)

        def search(self, task):
            yield from race_at(task, task.epsilon)

    model = Linear(count=1)
    pool, epsilon = 0.5 + 0.3 * model.normal.sign() * torch.rand(2, 1, 6, 6), 1.05 * model.true_distance("linf").item()
    assert run_attack(model, model.images, [0], Race(), 1500, pool=pool.float(), epsilon=epsilon).linf <= epsilon + 1e-5


def test_epsilon_is_answered_by_a_dense_example_where_a_sparse_one_is_too_far():
    model = Linear((1, 12, 12), 1)
    epsilon = 1.06 * model.true_distance("l2").item()
    alone, asked = (
        run_attack(model, model.images, [0], name, 1400, epsilon=epsilon) for name in ("sparse-drift", "auto")
    )
    assert asked.l2 <= epsilon + 1e-6 < alone.l2


@pytest.mark.parametrize(("norm", "epsilon"), [("l2", 0.8), ("linf", 0.2)])
def test_stopping_early_saves_queries_and_claims_no_distance(norm, epsilon):
    run = saved_run("run", attack=Auto(stop_early=True), queries=500, norm=norm, epsilon=epsilon)
    assert run.summary["success_rate"] == 100
    assert run.summary["mean_queries"] < 250
    assert math.isnan(run.summary[f"median_{norm}"])
    assert all(row["search"] for row in read_rows("run/records.csv"))
    assert verify_run("run", Mean()) == []


def test_stopping_early_counts_nothing_beyond_epsilon():
    spy = Spy(Mean())
    result = run_attack(spy, *dark_and_light(2), Auto(stop_early=True), 200, epsilon=0.01)
    assert (result.status, result.first_success.tolist()) == (["not-found"] * 2, [0, 0])
    assert spy.count == result.queries.sum() + result.free_queries.sum()


def test_drift_is_as_sparse_as_each_image_allows_unless_told():
    model, pp = Linear((1, 16, 16), 1), {}
    for name, power in (("spread", 1), ("peaked", 5)):
        model.normal, image = torch.randn(1, 16, 16).double() ** power, torch.full((1, 1, 16, 16), 0.5)
        edge = 0.3 * model.normal.norm()
        pp[name] = run_attack(lambda rows, edge=edge: (model.lead(rows) > edge).long(), image, [0], queries=1500).pp
    assert pp["peaked"] > pp["spread"] + 10
    model = Linear((1, 16, 16), 1)
    assert run_attack(model, model.images, [0], SparseDrift(keep=0.5), 800).pp.item() == pytest.approx(50, abs=3)


def test_drift_in_linf_finds_the_signs():
    model = Linear((1, 16, 16), 1)
    assert run_attack(model, model.images, [0], queries=1500, norm="linf").linf < 1.1 * model.true_distance("linf")


def test_without_epsilon_robust_accuracy_is_shown_at_customary_sizes():
    run = saved_run("run", epsilon=None, norm="linf")
    lines = {line.title: line.value for line in metric_lines(run)}
    survivors = sum(record.closest("linf") > 0.2 for record in run.records)
    assert lines["Robust at 0.2"] == f"{100 * survivors / 8:.1f} %"
    assert "Robust accuracy" not in lines
    assert run.summary["robust_accuracy"] == 0


def test_geoda_shares_out_its_budget_as_in_its_paper():
    counts = probe_counts(4000, 0.6)
    assert 50 <= counts[0] <= 80
    assert counts[-1] / counts[-2] == pytest.approx(0.6 ** (-2 / 3), rel=0.01)
    assert 3700 < sum(counts) < 4000


def test_the_reference_is_no_farther_than_the_label_only_example():
    class Stepped(Mean):
        """Its gradient points the wrong way."""

        def forward(self, images):
            return super().forward(2 * images.detach() - images)

    run = saved_run("run", Stepped(), dark_and_light(2), reference=True)
    assert all(record.reference_distance <= 1.001 * record.l2 for record in run.records)


@pytest.mark.parametrize(
    ("case", "proven", "epsilon"), [("defended-mnist", 152, 0.3), ("defended-cifar10", 97, 2 / 255)]
)
def test_no_figure_is_below_a_proven_bound(case, proven, epsilon):
    """Of 200 images, so many are proven robust. A cheap attack on all leaves few in doubt, which `auto` then gets."""
    config = read_config(ROOT / f"benchmarks/cases/{case}.yaml")
    settings, data = config["model"], Path(ROOT, config["data"]["source"])
    if not data.is_file():
        pytest.skip("The defended networks are not in data/. scripts/prepare_data.py says how to get them.")
    keys = ("source", "arguments", "mean", "std")
    model = load_model(weights=ROOT / settings["weights"], **{key: settings[key] for key in keys if key in settings})
    items = list(load_images(data, model))
    images, labels = torch.stack([item["image"] for item in items]), torch.tensor([item["label"] for item in items])
    cheap = run_reference(model, images, labels, "linf", steps=15, classes=1, restarts=0)
    robust = (cheap.attacked & (cheap.linf > epsilon + 2e-7)).nonzero()[:, 0]
    nearest = robust[cheap.linf[robust].argsort()[:4]]
    options = {"norm": "linf", "epsilon": epsilon, "quantize": "off", "pool": (images, labels)}
    result = run_attack(model, images[nearest], labels[nearest], "auto", 2000, **options)
    assert proven <= len(robust) - (result.linf <= epsilon + 2e-7).sum() <= proven + 16
