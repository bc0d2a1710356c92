"""Gates, the baseline, the export and the notes, through the command line."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from torchvision.datasets import ImageFolder
from torchvision.transforms.functional import to_tensor

from robusteval import InputError, export_run, load_images, load_model, load_run
from robusteval.cli import main
from robusteval.report.comparison import Cell, Comparison
from robusteval.report.comparison_report import comparison_headline
from robusteval.report.markdown import summary_markdown
from robusteval.verdict.baseline import against_baseline

from ..toys import Constant, Linear, Mean, dark_and_light, read_summary, saved_run, toy_arguments


class Nearer(Mean):
    """Its boundary lies much nearer to the dark images."""

    def forward(self, images):
        return super().forward(images + 0.09)


def run_test(*flags, count=6):
    return main(["test", *toy_arguments(count), "--model.reference=short", "--data.batch_size=16", "--out=run", *flags])


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        (["--min_median_linf=0.25"], "--model.norm linf"),
        (["--min_median_l2=0.25", "--model.norm=linf"], "--model.norm l2"),
        (["--min_clean_accuracy=0.9"], "give 90"),
        (["--min_clean_accuracy=90", "--data.only_correct=true"], "always 100"),
        (["--max_success_rate=nan"], "max_success_rate"),
        (["--min_median_l2="], "min_median_l2"),
        (["--config=blank.yaml"], "has no value"),
        (["--baseline="], "is empty"),
        (["--gate_on=nearest"], "closest"),
    ],
)
def test_a_gate_that_could_show_nothing_is_refused_before_work(flags, text, capsys):
    Path("blank.yaml").write_text("min_median_l2:  # from CI\n")
    assert run_test(*flags) == 2
    assert text in capsys.readouterr().err
    assert not Path("run").exists()


def test_no_gate_passes_on_a_void_run(capsys):
    assert run_test("--model.source=tests.toys.Constant", "--min_median_l2=0.1", "--model.queries=12") == 3
    assert "void" in capsys.readouterr().err
    assert (read_summary("run")["trust"], "FAILED" in Path("run/summary.md").read_text()) == ("void", True)


def test_the_released_gate_judges_the_attack_and_closest_judges_gradients_too():
    model = Linear((1, 16, 16), 8)
    np.savez("plane.npz", images=model.images.numpy(), labels=model.labels.numpy())
    flags = ["--model.source=tests.toys.Linear", "--model.arguments={shape: [1, 16, 16]}", "--data.source=plane.npz"]
    flags += ["--model.queries=30", f"--min_median_l2={1.2 * model.true_distance('l2').median()}"]
    assert run_test(*flags) == 0
    assert run_test(*flags, "--gate_on=closest") == 3
    assert run_test(*flags, "--gate_on=closest", "--out=all") == 3
    assert [sum(record.reference_rows > 0 for record in load_run(name).records) for name in ("run", "all")] == [6, 8]


def test_the_baseline_passes_another_seed_fails_a_nearer_boundary_and_refuses_unlike_tests(capsys):
    images = torch.randint(60, 100, (12, 1, 4, 4), generator=torch.Generator().manual_seed(0)).byte()
    np.savez("dark.npz", images=images.numpy(), labels=np.zeros(12, int))
    dark = "--data.source=dark.npz"
    assert run_test(dark, "--out=base") == 0
    assert run_test(dark, "--baseline=base", "--model.seed=1", "--min_clean_accuracy=100") == 0
    assert run_test(dark, "--baseline=base", f"--model.source={__name__}.Nearer", "--out=worse") == 3
    assert "times the baseline's" in capsys.readouterr().err
    for flags, text in (
        ([dark, "--model.queries=20"], "`queries` 60"),
        ([], "share 0 images"),
        ([dark, "--out=base"], "own folder"),
    ):
        assert run_test("--baseline=base", "--out=other", *flags) == 2
        assert text in capsys.readouterr().err
    assert not Path("other/batches").exists()


def test_a_loss_of_accuracy_fails_though_the_distances_grew():
    old = saved_run("run", data=dark_and_light(24), batch_size=24, queries=12).evidence
    records = [
        dataclasses.replace(record, prediction=1 - record.label, status="misclassified")
        if record.index < 5
        else dataclasses.replace(record, closest_distance=2 * record.closest_distance)
        for record in old.records
    ]
    results = against_baseline(old, dataclasses.replace(old, records=records))
    assert {result.gate: result.passed for result in results} == {
        "baseline accuracy": False,
        "baseline label-only distance": True,
    }
    assert "p = 0.016" in results[0].text  # Half of 2 to the power of -5.


def test_one_class_is_said_everywhere_and_balanced_covers_all(capsys):
    images, labels = dark_and_light(12)
    order = labels.argsort(stable=True)
    np.savez("sorted.npz", images=(images[order] * 255).round().byte().numpy(), labels=labels[order].numpy())
    flags = ["--data.source=sorted.npz", "--data.count=4", "--model.queries=12"]
    assert run_test(*flags) == 0
    assert main(["compare", "run", "--out=both"]) == 0
    out, err = capsys.readouterr()
    pages = [
        Path(name).read_text() for name in ("run/report.html", "run/summary.md", "run/summary.json", "both/report.html")
    ]
    assert [text.count("cover only one class of 2") for text in (" ".join(out.split()), err, *pages)] == [
        2,
        1,
        1,
        1,
        1,
        1,
    ]
    assert "<code>--data.balanced true</code>" in pages[0]
    assert run_test(*flags, "--data.balanced=true", "--out=balanced") == 0
    assert [record.label for record in load_run("balanced").records] == [0, 0, 1, 1]


@pytest.mark.filterwarnings("ignore::robusteval.RobustevalWarning")
def test_a_comparison_crowns_neither_noise_nor_a_collapsed_model_and_refuses_unlike_masks():
    def headline(**runs):
        return comparison_headline(
            Comparison("", [Cell.of(name, "drift", run, 60, None, {}) for name, run in runs.items()])
        )

    same, seeded, constant = saved_run("a"), saved_run("b", seed=1), saved_run("c", Constant())
    assert headline(a=same, b=seeded).startswith("No measurable difference")
    assert headline(a=same, c=constant) == "“c” has collapsed, so its distances mean nothing."
    with pytest.raises(InputError, match="mask"):
        headline(a=same, d=saved_run("d", mask=torch.arange(16).view(4, 4) > 1))


def test_an_export_opens_in_imagefolder_and_in_our_loader():
    model = load_model(Mean(), classes=["dark", "light"], input_shape=[1, 4, 4])
    run = saved_run("run", model)
    assert main(["export", "run", "--out=examples"]) == 0
    folder = ImageFolder("examples", to_tensor)
    assert (folder.classes, folder.targets) == (["dark", "light"], [0] * 4 + [1] * 4)
    assert Mean()(torch.stack([image for image, _ in folder])).argmax(1).tolist() == [1] * 4 + [0] * 4
    ours = load_images("examples", model)
    assert (list(ours.labels), torch.equal(ours[0]["image"], run.example(0))) == (folder.targets, True)

    Path("examples/mine.txt").write_text("mine")
    light = dataclasses.replace(run, records=run.records[1::2])
    with pytest.warns(match="ImageFolder would number"):
        export_run(light, "examples")
    assert sorted(path.name for path in Path("examples").iterdir()) == ["files.robusteval", "light", "mine.txt"]
    assert list(load_images("examples", model).labels) == [1] * 4


def test_hostile_names_stay_text_and_floats_are_not_exported():
    run = saved_run("run", load_model(Mean(), classes=["../up", "[a](http://b) @c"]), queries=15)
    assert {path.parent for path in export_run(run, "examples")} == {Path("examples/0"), Path("examples/1")}
    assert not any(markup in summary_markdown(run) for markup in ("[a]", "http://", "@c"))
    with pytest.raises(InputError, match="quantize queries"):
        export_run(saved_run("floats", quantize="off", queries=15), "none")
