import doctest
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torchmetrics import MetricCollection

from robusteval import InputError, metrics
from robusteval.metrics import MedianL2, MedianLinf, SuccessRate, UnattackedPixels, median


def batch(distances):
    values = torch.tensor(distances, dtype=torch.float32)
    adversarial = torch.zeros(len(values), 1, 1, 2)
    adversarial[:, 0, 0, 0] = values.nan_to_num(posinf=0)
    return adversarial, torch.zeros_like(adversarial), values.isfinite()


@given(st.lists(st.one_of(st.integers(0, 99).map(float), st.just(math.inf)), min_size=1, max_size=9))
def test_the_median_is_numpys(values):
    assert median(torch.tensor(values)).item() == np.median(values)


@pytest.mark.parametrize("size", [1, 3, 9])
@pytest.mark.parametrize("kind", [MedianL2, MedianLinf])
def test_the_batch_size_does_not_matter(kind, size):
    metric, values = kind(), [1, 2, 3, 4, 5, 90, 6, 80, 100]
    for start in range(0, 9, size):
        metric(*batch(values[start : start + size]))
    assert metric.compute() == 5


def test_failures_stay_in_the_median_and_the_denominator_but_not_in_pp():
    values = batch([1, 2, math.inf, math.inf])
    assert MedianL2()(*values) == math.inf
    assert SuccessRate(1.5)(*values) == 25
    assert SuccessRate()(*values) == 50
    assert UnattackedPixels()(*values) == 50


def test_ready_values():
    distances = torch.tensor([1, 2, math.inf])
    assert (MedianL2()(distances).item(), SuccessRate(2)(distances).item()) == (2, pytest.approx(200 / 3))
    assert UnattackedPixels()(torch.tensor([80.0, 100.0]), found=torch.tensor([True, False])) == 80
    with pytest.raises(InputError, match="NaN"):
        MedianL2()(torch.tensor([math.nan]))


def test_a_repeated_index_counts_once():
    metric = MedianL2()
    metric.update(*batch([1, 9]), indices=torch.tensor([2**24, 2**24 + 1]))
    metric.update(*batch([9, 2]), indices=torch.tensor([2**24 + 1, 3]))
    assert metric.compute() == 2


def test_a_collection_keeps_its_metrics_apart():
    collection = MetricCollection(
        {"near": SuccessRate(1), "far": SuccessRate(2), "l2": MedianL2(), "linf": MedianLinf()}
    )
    collection.update(*batch([0.5]))
    collection.update(torch.ones(1, 1, 1, 2), torch.zeros(1, 1, 1, 2))
    assert collection.compute() == pytest.approx({"near": 50, "far": 100, "l2": (0.5 + 2**0.5) / 2, "linf": 0.75})


def test_pp_by_entry_and_by_pixel():
    originals = torch.zeros(1, 3, 2, 2)
    adversarial = originals.clone()
    adversarial[0, 1, 0, 0] = 1
    assert UnattackedPixels()(adversarial, originals) == pytest.approx(91.667, abs=1e-3)
    assert UnattackedPixels(by_pixel=True)(adversarial, originals) == 75


def test_eight_levels_are_within_eight_over_255():
    originals = torch.arange(248.0).view(-1, 1, 1, 1)
    assert SuccessRate(8 / 255, "linf")((originals + 8) / 255, originals / 255) == 100


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
@pytest.mark.parametrize("kind", [MedianL2, SuccessRate, UnattackedPixels])
def test_no_image_gives_nan(kind):
    assert kind().compute().isnan()
    assert kind()(*batch([])).isnan()


def test_nan_is_refused():
    with pytest.raises(InputError, match="NaN"):
        MedianL2().update(torch.full((1, 1, 1, 1), torch.nan), torch.zeros(1, 1, 1, 1))


def test_the_docstring_example():
    assert doctest.testmod(metrics) == (0, 2)
