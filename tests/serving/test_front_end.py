import io
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from robusteval import InputError, load_model, load_run, run_reference
from robusteval.cli import main
from robusteval.runs.survival import read_survival

from ..toys import Mean, Spy
from .toy import command, local, toy_images


def through_pillow(image, quality):
    file = io.BytesIO()
    Image.fromarray((image * 255).round().byte().permute(1, 2, 0).squeeze(2).numpy()).save(
        file, "JPEG", quality=quality
    )
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1) / 255


def seen_behind(images, **front_end):
    load_model(spy := Spy(Mean()), front_end=front_end)(images)
    return spy.rows


@pytest.mark.parametrize("channels", [1, 3])
def test_jpeg_is_pillows(channels):
    images = torch.rand(2, channels, 9, 17)
    assert torch.equal(seen_behind(images, jpeg=75), torch.stack([through_pillow(image, 75) for image in images]))


def test_bits_and_resizing():
    ramp = torch.linspace(0, 1, 256).view(1, 1, 16, 16)
    assert (seen_behind(ramp, bits=2) * 255).round().unique().tolist() == [0, 85, 170, 255]
    board = (torch.arange(16) + torch.arange(16)[:, None]).remainder(2).float()[None, None]
    assert torch.allclose(seen_behind(board, resize=4), torch.full_like(board, 0.5), atol=0.01)
    assert torch.allclose(seen_behind(ramp, resize=16), ramp)


@pytest.mark.parametrize("front_end", [{"jpg": 75}, {"jpeg": 101}, {"bits": 0}, {"resize": 0.5}, "jpeg"])
def test_bad_front_ends_are_refused(front_end):
    with pytest.raises(InputError, match=r"front.end"):
        load_model(Mean(), front_end=front_end)


def test_rounding_gives_no_gradients_to_fail_with():
    with pytest.raises(InputError, match="gradient"):
        run_reference(load_model(Mean(), front_end={"bits": 4}), torch.full((1, 1, 4, 4), 0.3), [0])


def test_examples_survive_the_front_end_that_they_were_made_behind(capsys):
    assert main([*command("tests.serving.toy.local", "run"), "--model.front_end.jpeg=75", "--jpeg_survival"]) == 0
    run = load_run("run")
    found = [record for record in run.records if record.found]
    assert found and run.settings.quantize == "queries"
    for record in found:
        assert local(through_pillow(run.example(record.index), 75)[None]).argmax() != record.label
    assert "stood JPEG at quality 75" in Path("run/report.html").read_text()
    assert main(["verify", "run"]) == 0
    assert main([*command("tests.serving.toy.local", "run"), "--model.front_end.jpeg=74"]) == 2
    assert "the model differs" in capsys.readouterr().err


def test_survival_is_counted_only_when_asked():
    assert main(command("tests.serving.toy.local", "run", 12)) == 0
    run, labels = load_run("run"), toy_images(12)[1]
    assert read_survival(run) is None
    assert main(["report", "run", "--jpeg_survival"]) == 0
    expected = {
        quality: sum(
            int(local(through_pillow(run.example(at), quality)[None]).argmax() != labels[at]) for at in range(12)
        )
        for quality in (95, 75)
    }
    assert read_survival(run).survivors == expected and 0 < expected[75] < 12
    page = Path("run/report.html").read_text()
    assert f"{expected[95]} at quality 95 and {expected[75]} at quality 75" in page and "24 extra rows" in page
