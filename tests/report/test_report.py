import dataclasses
import html
import re
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from robusteval import load_model, load_run
from robusteval.report import write_report
from robusteval.report.figures import accuracy_steps
from robusteval.report.wording import cautions
from robusteval.verdict.statistics import holm, median_interval, rate_interval, sign_test

from ..toys import Constant, Linear, Mean, dark_and_light, read_rows, saved_run

NAMES = ["<b>x</b>", "$a_1$ & 猫"]


def shown(key, tag="(?:b|span|small|td)"):
    page = Path("run/report.html").read_text()
    return html.unescape(re.search(f'data-key="{key}"[^>]*>(.*?)</{tag}>', page)[1])


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.?\d*", text)]


@pytest.mark.plots
def test_every_figure_equals_a_recount_from_the_csv():
    images, labels = dark_and_light(21)
    labels[20] = 1
    run = saved_run("run", data=(images, labels), report=True, epsilon=0.75)
    rows = [row for row in read_rows("run/records.csv") if row["status"] != "misclassified"]
    l2, pp, queries, classes = (np.array([float(row[key]) for row in rows]) for key in ("l2", "pp", "queries", "label"))
    closest = np.array([float(row["closest_distance"]) for row in rows])
    fooled = int((closest <= 0.75).sum())

    def wilson(count, total):
        rate, z = count / total, 1.959964
        half = z * np.sqrt(rate * (1 - rate) / total + z**2 / 4 / total**2)
        return [100 * (rate + z**2 / 2 / total + side * half) / (1 + z**2 / total) for side in (-1, 1)]

    rates = {"success_rate": (fooled, 20), "clean_accuracy": (20, 21), "robust_accuracy": (20 - fooled, 21)}
    for key, (count, total) in rates.items():
        assert numbers(shown(key)) == pytest.approx([100 * count / total], abs=0.051)
        assert numbers(shown(f"{key}_interval")) == pytest.approx(wilson(count, total), abs=0.051)
    assert numbers(shown("median_l2")) == pytest.approx([np.median(l2)], abs=5.1e-4)
    assert numbers(shown("median_l2_interval")) == pytest.approx(np.sort(l2)[[5, 14]], abs=5.1e-4)
    assert numbers(shown("pp")) == pytest.approx([pp.mean()], abs=0.051)
    assert numbers(shown("pp_interval")) == pytest.approx(
        stats.t.interval(0.95, 19, pp.mean(), stats.sem(pp)), abs=0.051
    )
    assert numbers(shown("mean_queries")) == pytest.approx([queries.mean()], abs=0.51)
    assert (shown("images"), shown("attacked")) == ("21", "20")
    own = classes == 0
    expected = [0, 10, np.median(l2[own]), 100 * np.mean(closest[own] <= 0.75), pp[own].mean(), 10]
    assert numbers(shown("class_0", "tr"))[:6] == pytest.approx(expected, rel=2e-3)
    for (before, after), count in Counter((row["label"], row["adversarial_label"]) for row in rows).items():
        assert shown(f"change_{before}_{after}") == str(count)
    assert numbers(shown(f"image_{l2.argmin()}_distance")) == pytest.approx([l2.min()], abs=5.1e-4)
    sizes, accuracy = accuracy_steps(run)
    assert accuracy == pytest.approx([100 * (closest > size).sum() / 21 for size in sizes])
    assert {path.stem for path in Path("run/figures").glob("*.svg")} == {"distance", "success", "accuracy", "sparsity"}


def test_intervals_and_tests_against_known_values():
    assert median_interval(torch.arange(1.0, 101)) == (40, 61)
    assert np.isnan(median_interval(torch.arange(5.0))).all()
    assert rate_interval(50, 100) == pytest.approx((40.38, 59.62), abs=0.01)
    assert sign_test(torch.zeros(6), torch.full((6,), torch.inf)) == (6, 0, 1 / 32)
    assert holm([0.01, 0.04, 0.03]) == pytest.approx([0.03, 0.06, 0.06])


def test_a_falling_curve_draws_a_caution_and_a_flat_one_does_not():
    model = Linear((1, 8, 8))
    short, long = (
        saved_run(str(q), model, (model.images, model.labels), attack="cgba", queries=q) for q in (200, 3000)
    )
    assert any("still falling" in note for note in cautions(short))
    assert cautions(long) == []


def test_masked_gradients_are_called_out():
    run = saved_run("run", lambda rows: Mean()((rows * 255).round() / 255), reference=True)
    assert any("Masked gradients" in note for note in cautions(run))


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"model": Constant()}, "No start, nor any other candidate"),
        ({"data": (dark_and_light(2)[0], torch.tensor([1, 0]))}, "No image has been attacked"),
        ({"attack": "bayes", "epsilon": 1.5}, "Queries to success"),
        ({"attack": "white-box"}, "gradients"),
        ({"attack": "sparse-evo", "epsilon": 4}, "Median L0"),
    ],
)
@pytest.mark.plots
def test_unusual_runs(settings, text):
    saved_run("run", report=True, **settings)
    page = Path("run/report.html").read_text()
    assert text in page
    assert "upper bound" in page
    assert settings.get("attack") != "bayes" or "Median L2" not in page


def test_an_unfinished_run():
    saved_run("run")
    next(Path("run/batches").iterdir()).unlink()
    assert "unfinished: 4 of 8" in write_report("run").read_text()


@pytest.mark.plots
def test_ten_thousand_photographs_stay_under_five_megabytes(monkeypatch):
    run = saved_run("run", data=dark_and_light(2, (3, 224, 224)), queries=30)
    random = np.random.default_rng(0)
    records = [
        dataclasses.replace(
            run.records[index % 2],
            index=index,
            label=index % 1000,
            prediction=index % 1000,
            l2=random.random(),
            pp=100 * random.random(),
            status="found" if index % 50 else "not-found",
        )
        for index in range(10_000)
    ]
    monkeypatch.setattr("robusteval.runs.folder._stem", lambda folder, kind, index: folder / kind / f"{index % 2:06d}")
    assert write_report(dataclasses.replace(load_run("run"), records=records)).stat().st_size < 5e6


@pytest.mark.plots
def test_in_a_browser():
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser_path is None:
        pytest.skip("no Chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    saved_run("run", load_model(Mean(), classes=NAMES), report=True)
    address, fetched = Path("run/report.html").resolve().as_uri(), []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser_path).new_page(viewport={"width": 375, "height": 700})
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(address)
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) > 20
        assert all(widths)
        assert [url for url in fetched if not url.startswith("data:")] == [address]
        assert all(name in page.inner_text("body") for name in NAMES)
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
