"""A head's size comes from the weights; and a model without a trained head can be trained, but not tested."""

from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision

from robusteval import InputError, RobustnessModule, check_model, load_model, run_attack
from robusteval.cli import main
from robusteval.models import SmallNet
from robusteval.models.loading import with_weights

from ..toys import loader_of, quiet_trainer

TIMM = "test_resnet.r160_in1k"
IMAGES, LABELS = torch.rand(4, 3, 32, 32, generator=torch.Generator().manual_seed(0)), torch.arange(4) % 2


@pytest.fixture
def pretrained():
    """Arguments that give timm's name its published weights from a file."""
    torch.save(timm.create_model(TIMM).state_dict(), "published.pt")
    return {"pretrained_cfg_overlay": {"file": "published.pt"}}


def figures_of(model):
    return quiet_trainer().test(RobustnessModule(model, queries=3), loader_of(IMAGES, LABELS), verbose=False)


@pytest.mark.parametrize(
    ("source", "build"),
    [
        (f"timm/{TIMM}", lambda: timm.create_model(TIMM, num_classes=5)),
        ("torchvision:squeezenet1_1", lambda: torchvision.models.squeezenet1_1(num_classes=5)),
        ("robusteval.models.SmallNet", lambda: SmallNet(num_classes=5)),
    ],
)
def test_the_heads_size_is_read_from_the_weights(source, build):
    torch.save(state := build().state_dict(), "five.pt")
    model = load_model(source, "five.pt")
    torch.testing.assert_close(model.network.state_dict(), state)
    assert model.spec["arguments"] == {"num_classes": 5} and not model.notes


def test_a_checkpoint_to_test_brings_its_head_too():
    torch.save({"state_dict": SmallNet(num_classes=5).state_dict()}, "five.ckpt")
    model = with_weights(load_model("robusteval.models.SmallNet"), Path("five.ckpt"))
    assert model(torch.rand(1, 1, 28, 28)).shape == (1, 5)


def test_a_new_head_is_refused_until_it_is_trained(pretrained):
    model = load_model(f"timm/{TIMM}", arguments=pretrained | {"num_classes": 2})
    for door in (figures_of, lambda model: check_model(model, IMAGES)):
        with pytest.raises(InputError, match=r"no trained head: fc\.bias"):
            door(model)
    with pytest.warns(UserWarning, match="no trained head"):
        run_attack(model, IMAGES, model(IMAGES).argmax(1), queries=3)
    quiet_trainer(max_steps=1).fit(RobustnessModule(model), loader_of(IMAGES, LABELS))
    assert figures_of(model)[0]["images"] == 4


def test_features_are_no_classes_but_an_embedding(pretrained):
    torch.save(timm.create_model(TIMM, num_classes=0).state_dict(), "body.pt")
    for arguments in ({"weights": "body.pt"}, {"arguments": pretrained | {"num_classes": 0}}):
        with pytest.raises(InputError, match="has no head"):
            figures_of(load_model(f"timm/{TIMM}", **arguments))
    embedder = load_model(f"timm/{TIMM}", arguments=pretrained, fooled="embedding")
    assert embedder(IMAGES).shape[1] == embedder.network.num_features and figures_of(embedder)[0]["attacked"] == 4


def test_torchvision_gets_a_new_head_on_its_published_weights(monkeypatch):
    state = torchvision.models.squeezenet1_1().state_dict()
    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", lambda *_, **__: state)
    model = load_model("torchvision:squeezenet1_1", arguments={"num_classes": 2})
    assert model(IMAGES).shape == (4, 2) and torch.equal(model.network.features[0].weight, state["features.0.weight"])
    with pytest.raises(InputError, match="no trained head"):
        figures_of(model)


def test_fit_replaces_the_head_of_its_first_weights_and_reports(pretrained, capsys, monkeypatch):
    monkeypatch.setattr("robusteval.cli.fit.publish", lambda comparison, folder: print(comparison.title))
    np.savez("toy.npz", images=torch.rand(10, 3, 8, 8).numpy(), labels=np.arange(10) % 2)
    model = [f"--model.source=timm/{TIMM}", "--model.input_shape=[3,32,32]", "--model.queries=3", "--model.norm=l0"]
    first = ["--model.weights=published.pt", '--model.arguments={"num_classes": 2}', "--model.attack=sparse-evo"]
    assert main(["fit", *model, *first, "--data.source=toy.npz", "--trainer.max_steps=1", "--report", "--out=f"]) == 0
    assert "held-out images" in capsys.readouterr().out
    assert load_model(f"timm/{TIMM}", "f/weights.pt")(IMAGES).shape == (4, 2)
