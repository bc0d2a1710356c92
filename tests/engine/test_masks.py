"""Only the region inside a mask may change, with any attack and through every door."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from robusteval import InputError, RobustnessModule, load_run, run_attack, run_reference, verify_run
from robusteval.attacks import ATTACKS, Attack
from robusteval.cli import main
from robusteval.runs.images import save_image

from ..toys import Linear, Mean, Spy, dark_and_light, loader_of, quiet_trainer, saved_run

TOP = torch.arange(4).view(4, 1) < 3


@pytest.mark.parametrize(("attack", "norm"), [(name, norm) for name, kind in ATTACKS.items() for norm in kind.norms])
def test_no_query_leaves_the_mask(attack, norm):
    (images, labels), spy = dark_and_light(2), Spy(Mean())
    result = run_attack(spy, images[:1], labels[:1], attack, 200, norm, pool=images, mask=TOP, epsilon=2.0)
    assert (spy.rows[:, :, 3] == images[0, :, 3]).all()
    assert torch.equal(result.adversarial[0, :, 3], images[0, :, 3])
    assert result.found.item()


def test_the_engine_confines_an_attack_that_knows_no_masks():
    class Whiten(Attack):
        def search(self, task):
            yield torch.ones_like(task.image)[None]
            task.result = torch.ones_like(task.image)

    images, masks = torch.full((2, 1, 4, 4), 0.4), torch.stack([TOP, TOP.flip(0)])[:, None]
    result = run_attack(Mean(), images, [0, 0], Whiten(), 5, mask=masks, quantize="off")
    assert torch.equal(result.adversarial, images.masked_fill(masks, 1))


@pytest.mark.parametrize("scattered", [False, True])
def test_a_quarter_of_the_image_has_a_known_distance(scattered):
    model, mask = Linear((1, 28, 28), 1), torch.zeros(28, 28, dtype=torch.bool)
    mask[:14, 7:21] = True
    mask = torch.rand(28, 28) < 0.25 if scattered else mask
    exact = model.lead(model.images).abs() / (model.normal * mask).norm()
    assert 1 - 1e-5 <= run_attack(model, model.images, model.labels, queries=2000, mask=mask).l2 / exact <= 1.15
    assert 1 <= run_reference(model, model.images, model.labels, mask=mask).l2 / exact <= 1.01


@pytest.mark.parametrize(
    ("mask", "message"),
    [(TOP & False, "lets nothing change"), (torch.ones(3, 4) > 0, "does not broadcast"), (TOP * 0.5, "Give booleans")],
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises(InputError, match=message):
        run_attack(Mean(), *dark_and_light(2), mask=mask)


def test_masks_go_by_index_and_a_folder_keeps_them():
    masks = torch.stack([TOP.roll(index, 0) for index in range(8)])[:, None]
    run = saved_run("run", mask=masks, batch_size=3)
    for record in run.records:
        assert torch.equal(run.mask(record.index), masks[record.index].expand(1, 4, 4))
        assert not (run.example(record.index) != run.original(record.index))[~run.mask(record.index)].any()
    assert verify_run("run", Mean()) == []
    with pytest.raises(InputError, match="region was"):
        saved_run("run", mask=TOP)
    save_image(Path("run/masks/000000"), masks[1].expand(1, 4, 4).float())
    assert verify_run("run", Mean()) == ["Image 0: the example changes entries outside its mask."]


def test_a_checkpoint_keeps_the_mask():
    module, trainer = RobustnessModule(Mean(), queries=30, mask=TOP), quiet_trainer()
    trainer.test(module, loader_of(*dark_and_light(2)), verbose=False)
    trainer.save_checkpoint("own.ckpt")
    assert RobustnessModule.load_from_checkpoint("own.ckpt", model=Mean()).settings == module.settings


def test_pictures_as_masks_on_the_command_line_and_in_an_extension(capsys):
    images, labels = dark_and_light(2)
    for image, label in zip(images, labels.tolist(), strict=True):
        for folder in ("pictures", "masks"):
            Path(folder, str(label)).mkdir(parents=True)
        save_image(Path(f"pictures/{label}/same"), image)
        twice_as_large = np.kron(TOP.roll(label, 0).expand(4, 4).numpy(), np.ones((2, 2), bool))
        Image.fromarray(twice_as_large).save(f"masks/{label}/same.bmp")
    flags = ["test", "--model.source=tests.toys.Mean", "--model.queries=60", "--data.source=pictures"]
    assert main([*flags, "--model.mask=masks", "--out=run"]) == 0
    assert main(["extend", "run", "--queries=120", "--out=more"]) == 0
    for run in map(load_run, ("run", "more")):
        assert [run.mask(index)[0, :, 0].tolist() for index in (0, 1)] == [[1, 1, 1, 0], [0, 1, 1, 1]]
        assert verify_run(run.path) == []
    assert main([*flags, "--model.mask=masks/0/same.bmp", "--out=one"]) == 0
    assert torch.equal(load_run("one").mask(1), load_run("run").mask(0))
    Path("masks/1/same.bmp").unlink()
    assert main([*flags, "--model.mask=masks", "--out=short"]) == 2
    assert "1/same.png" in capsys.readouterr().err
