"""Each grade on a model whose true distance is known."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from robusteval import InputError, RobustevalWarning, RobustnessModule, evaluate, load_run, run_attack, verify_run
from robusteval.core.pixels import is_eight_bit
from robusteval.runs.images import save_image

from ..toys import Bands, Constant, Linear, Mean, Spy, dark_and_light, loader_of, quiet_trainer, read_summary


def judged(model, images, labels=None, **settings):
    return evaluate(model, images, labels, **{"attack": "sparse-drift", "queries": 60, "progress": False, **settings})


def codes(holder):
    return {note.code for note in holder.notes}


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_the_short_reference_finds_a_planes_distance_and_a_starved_attack_is_loose(norm):
    model = Linear((1, 16, 16), 4)
    verdict = judged(model, model.images, model.labels, norm=norm, queries=40)
    found, true = [record.reference_distance for record in verdict.records], model.true_distance(norm)
    assert found == pytest.approx(true.tolist(), rel=0.02)
    ratio = verdict.summary["median_closest_distance"] / np.median(true)
    assert (verdict.trust, ratio > 2) == ("loose", True)
    assert float(verdict.why.split("ended ")[1].split()[0]) == pytest.approx(ratio, rel=0.06)
    assert all(record.queries <= 40 and record.reference_rows for record in verdict.records)


def test_an_ample_attack_is_tight_with_gradients_and_unknown_without():
    model = Linear((1, 4, 4))
    tight = judged(model, model.images, model.labels, queries=400)
    assert tight.summary["median_closest_distance"] < 1.25 * model.true_distance("l2").median()
    blind = judged(lambda rows: model(rows).argmax(1), model.images, model.labels, queries=400)
    off = judged(model, model.images, model.labels, queries=400, reference=False)
    assert (tight.trust, blind.trust, off.trust) == ("tight", "unknown", "unknown")
    assert "no-reference" in codes(blind)
    assert tight.summary["median_l2"] == blind.summary["median_l2"] == off.summary["median_l2"]


def test_masked_gradients_are_said_and_never_tight():
    with pytest.warns(RobustevalWarning, match="Masked gradients"):
        verdict = judged(lambda rows: Mean()((rows * 255).round() / 255), *dark_and_light(4), queries=300)
    assert (verdict.trust, "masks its gradients" in verdict.why) == ("unknown", True)


def test_erratic_gradients_vouch_for_nothing():
    model = Linear((1, 4, 4))

    def noisy(rows):
        wave = 0.002 * (2000 * rows).sin()
        return model(rows + wave - wave.detach())

    with warnings.catch_warnings(action="ignore"):
        verdict = judged(noisy, model.images, model.labels, queries=400)
    assert verdict.evidence.steadiness < 0.7
    assert verdict.trust == "unknown"


def test_every_row_is_accounted_for_and_the_references_examples_are_8_bit_and_recounted():
    spy = Spy(Mean())
    verdict = judged(spy, *dark_and_light(4), out="run")
    run = load_run("run")
    assert (read_summary("run")["trust"], run.verdict) == (verdict.trust, verdict)
    examples = torch.stack([run.example(record.index, "reference") for record in run.records])
    assert is_eight_bit(examples).all()
    assert Mean()(examples).argmax(1).tolist() == [1, 0, 1, 0]
    without = Spy(Mean())
    judged(without, *dark_and_light(4), out="without", reference=False)
    assert spy.count - without.count == 1 + sum(record.reference_rows for record in run.records)
    assert verify_run("run", Mean()) == []
    save_image(run.path / "reference" / "000000", run.original(0))
    assert "reference example" in verify_run("run", Mean())[0]


def test_the_same_few_images_get_the_reference_whatever_the_batch():
    first, second = (judged(Mean(), *dark_and_light(20), queries=12, batch_size=size) for size in (7, 20))
    chosen = [[record.index for record in verdict.records if record.reference_rows] for verdict in (first, second)]
    assert chosen[0] == chosen[1]
    assert (len(chosen[0]), {index % 2 for index in chosen[0]}) == (6, {0, 1})


def test_the_closest_example_is_confirmed_and_counted():
    spy, (images, labels) = Spy(Mean()), dark_and_light(1, (1, 8, 8))
    result = run_attack(spy, images, labels, queries=400, quantize="queries", seed=1)
    fooling = spy.rows[torch.cat(spy.answers).argmax(1) == 1]
    assert float(result.closest_distance) == pytest.approx(float((fooling - images).flatten(1).norm(dim=1).min()))
    assert result.closest_distance < result.l2
    assert spy.count == int(result.queries + result.free_queries) <= 402
    epsilon = float(result.closest_distance + result.l2) / 2
    verdict = judged(Mean(), images, labels, queries=400, quantize="queries", seed=1, epsilon=epsilon, reference=False)
    assert (verdict.summary["success_rate"], verdict.summary["median_l2"] > epsilon) == (100, True)


@pytest.mark.filterwarnings("ignore::robusteval.RobustevalWarning")
@pytest.mark.parametrize(
    ("model", "labels", "settings", "text"),
    [
        (Constant(), [0] * 11 + [1], {}, "collapsed"),
        (Constant(), [0] * 12, {}, "constant"),
        (Constant(), [0] * 12, {"attack": "bayes", "epsilon": 0.5}, "constant"),
        (Mean(), [0] * 9 + [1, 1, 1], {}, "commonest class"),
        (Mean(), None, {"queries": 1}, "budget of 1"),
        (Mean(), [2] * 11 + [1], {"targets": 1}, "No image has been attacked"),
        (Mean(), None, {"norm": "linf", "epsilon": 0.003}, "as little as ε"),
    ],
)
def test_a_run_without_evidence_is_void(model, labels, settings, text):
    images, own = dark_and_light(12)
    wrapped = (lambda rows: torch.cat([model(rows), -torch.ones(len(rows), 1)], 1)) if labels and 2 in labels else model
    verdict = judged(wrapped, images, labels or own, **{"queries": 12, "reference": False, **settings})
    assert (verdict.trust, text in verdict.why) == ("void", True)


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"epsilon": 8 / 255}, "8/255"),
        ({"epsilon": 8, "norm": "linf"}, "8/255"),
        ({"epsilon": 0.003, "norm": "l2"}, "1/255"),
    ],
)
def test_an_epsilon_in_the_wrong_unit_is_warned_of_by_every_door(settings, text):
    with pytest.warns(RobustevalWarning, match=text):
        result = run_attack(Mean(), *dark_and_light(2), queries=10, **settings)
    with warnings.catch_warnings(action="ignore"):
        verdict = judged(Mean(), *dark_and_light(2), queries=10, reference=False, **settings)
    assert codes(result) <= codes(verdict)
    assert any(code.startswith("epsilon") for code in codes(result))


def test_blind_probes_on_photographs_are_a_warning_in_python_too():
    images, labels = dark_and_light(2, (1, 65, 65))
    with pytest.warns(RobustevalWarning, match="probed blindly"):
        run_attack(Mean(), images, labels, queries=10)
    with pytest.warns(RobustevalWarning, match="probed blindly"):
        quiet_trainer().test(module := RobustnessModule(Mean(), queries=12), loader_of(images, labels), verbose=False)
    assert module.verdict.trust == "loose"


class Unlisted(Dataset):
    def __init__(self, images, labels):
        self._items = list(zip(images, labels, strict=True))

    def __len__(self):
        return len(self._items)

    def __getitem__(self, index):
        return self._items[index]


def by_class(count):
    labels = torch.arange(3).repeat_interleave(count)
    levels = torch.randint(-5, 5, (len(labels), 1, 4, 4)) + torch.tensor([90, 120, 200])[labels].view(-1, 1, 1, 1)
    return levels / 255, labels


@pytest.mark.parametrize("form", ["tensors", "file", "dataset", "unlisted", "pairs", "loader"])
def test_a_sample_covers_every_class_in_any_form(form):
    images, labels = by_class(10)
    np.savez("images.npz", images=(images * 255).round().byte().numpy(), labels=labels.numpy())
    given = {
        "tensors": (images, labels),
        "file": ("images.npz",),
        "dataset": (TensorDataset(images, labels),),
        "unlisted": (Unlisted(images, labels),),
        "pairs": (list(zip(images, labels, strict=True)),),
        "loader": (DataLoader(TensorDataset(images, labels), 4, shuffle=True),),
    }
    verdict = judged(Bands(), *given[form], count=6, queries=15, reference=False)
    assert {name: row.images for name, row in verdict.by_class.items()} == {"0": 2, "1": 2, "2": 2}
    assert [record.label for record in verdict.records] == [labels[record.index] for record in verdict.records]


def test_classes_are_ranked_with_what_they_are_taken_for_and_names_stay_text():
    model = Bands()
    model.class_names = ["<dark>", "grey", "light"]
    verdict = judged(model, *by_class(2), queries=150)
    assert [(name, row.taken_for) for name, row in verdict.by_class.items()] == [
        ("<dark>", {"grey": 2}),
        ("grey", {"<dark>": 2}),
        ("light", {"grey": 2}),
    ]
    assert "&lt;dark&gt;" in verdict._repr_html_()
    assert "<dark>" not in verdict._repr_html_()
    assert str(verdict).startswith("Trust: TIGHT")
    assert len(str(verdict).splitlines()) <= 10


def test_a_stream_is_cut_at_the_count_and_the_model_keeps_its_mode():
    class Stream(IterableDataset):
        def __iter__(self):
            return zip(*dark_and_light(40), strict=True)

    model = nn.Sequential(nn.Dropout(), Mean()).train()
    assert judged(model, Stream(), count=4, batch_size=4, queries=12).summary["images"] == 4
    assert model.training


def test_bad_input_is_refused():
    images, labels = dark_and_light(2)
    for text, arguments in {
        "Did you mean 'mask'": {"masks": 1},
        "count": {"count": 0},
        "reference": {"reference": "long"},
    }.items():
        with pytest.raises(InputError, match=text):
            judged(Mean(), images, labels, **arguments)
    with pytest.raises(InputError, match="its own labels"):
        judged(Mean(), TensorDataset(images, labels), labels)
