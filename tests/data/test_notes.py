from pathlib import Path

import pytest
from robusteval.callbacks import RunWriter
from torch.utils.data import DataLoader, Subset

from robusteval import InputError, RobustnessModule, load_images, load_model, load_run, run_attack
from robusteval.cli import main

from ..toys import Bands, quiet_trainer
from .pets import MODEL, pictures


def test_a_subset_still_says_where_its_labels_came_from():
    pictures("set/{name}/{file}")
    loader = DataLoader(Subset(load_images("set", MODEL), [0, 1]))
    quiet_trainer(callbacks=[RunWriter("run", report=False)]).test(RobustnessModule(MODEL, queries=10), loader)
    assert "names of the folders" in load_run("run").manifest.selection


def test_training_says_where_its_labels_came_from(capsys):
    pictures("set/{number}/{file}")
    model = ["--model.source=robusteval.models.SmallNet", "--model.input_shape=[1,28,28]"]
    assert main(["fit", *model, "--data.source=set", "--trainer.fast_dev_run=true"]) == 0
    assert "names of the folders" in capsys.readouterr().out


def test_an_unknown_header_in_a_class_file_is_caught_by_the_count():
    pictures("set/{name}/{file}")
    Path("c.txt").write_text("Tierart\ncat\ndog\nbird")
    with pytest.raises(InputError, match=r"3 scores.*4 class names.*'Tierart' is a header"):
        run_attack(load_model(Bands(), classes="c.txt"), load_images("set", MODEL)[0]["image"][None], [0], queries=10)
