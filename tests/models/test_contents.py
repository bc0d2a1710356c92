"""Used or named: nothing that a checkpoint holds is dropped in silence."""

import argparse
import collections
import fractions
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import save_file
from torch import nn

from robusteval import InputError, RobustnessModule, load_model, load_run
from robusteval.cli import main
from robusteval.models import SmallNet

from ..toys import loader_of, quiet_trainer

pytestmark = pytest.mark.filterwarnings("ignore::robusteval.errors.RobustevalWarning")
IMAGES = torch.rand(4, 1, 28, 28, generator=torch.Generator().manual_seed(0))
SOURCE = "robusteval.models.SmallNet"
NETWORK, OTHER = SmallNet(), SmallNet()
STATISTICS = torch.tensor([0.3]).view(1, 1, 1), torch.tensor([0.2]).view(1, 1, 1)


def under(prefix, module=NETWORK):
    return {prefix + key: value for key, value in module.state_dict().items()}


def loaded(checkpoint, source=SOURCE, **arguments):
    torch.save(checkpoint, "w.pt")
    return load_model(source, "w.pt", **arguments)


def said(model, level="warning"):
    return " ".join(note.text for note in model.notes if note.level == level)


@pytest.mark.parametrize(
    ("prefix", "names"),
    [
        ("module.model.", ("module.normalizer.new_mean", "module.normalizer.new_std")),
        ("1.", ("0.mean", "0.std")),
        ("", ("mu", "sigma")),
    ],
)
def test_a_stored_normaliser_is_applied(prefix, names):
    checkpoint = {"model": under(prefix) | dict(zip(names, STATISTICS, strict=True))}
    model = loaded(checkpoint)
    assert torch.equal(model(IMAGES), NETWORK((IMAGES - 0.3) / 0.2)) and names[0] in said(model, "info")
    assert not said(model) and not said(load_model(**model.spec))
    overridden = loaded(checkpoint, mean=0, std=1)
    assert torch.equal(overridden(IMAGES), NETWORK(IMAGES)) and names[0] in said(overridden)


@settings(max_examples=8)
@given(*[st.sampled_from(["model", "state_dict", "gate", "x.y", "best_weights"])] * 2, st.booleans())
def test_weights_are_found_and_strays_are_named_under_any_key(tmp_path_factory, home, stray, is_beside):
    path, extra = tmp_path_factory.mktemp("any") / "w.pt", {f"{stray}.temperature": torch.ones(2)}
    torch.save({home: under("inner.") | extra} if is_beside else {home: under(""), "more": [extra]}, path)
    model = load_model(SOURCE, path)
    assert torch.equal(model(IMAGES), NETWORK(IMAGES)) and f"{stray}.temperature" in said(model)


@pytest.mark.parametrize(
    ("checkpoint", "key"),
    [
        ({"model_ema": under("", OTHER), "model": under("")}, "model_ema"),
        ({"ema": {"module": under("", OTHER)}, "model_state": under("module.")}, "ema"),
        ({"state_dict": under("model.") | under("swa.module.", OTHER)}, "swa"),
        (under("") | under("teacher.", OTHER), "teacher"),
    ],
)
def test_the_choice_among_sets_of_weights_is_said_and_can_be_changed(checkpoint, key):
    model = loaded(checkpoint)
    assert torch.equal(model(IMAGES), NETWORK(IMAGES)) and key in said(model) and "weights_key" in said(model)
    chosen = load_model(**loaded(checkpoint, weights_key=key).spec)
    assert torch.equal(chosen(IMAGES), OTHER(IMAGES)) and not said(chosen)
    with pytest.raises(InputError, match=f"has weights under .*{key}"):
        loaded(checkpoint, weights_key="best")


def test_the_weights_of_a_deeper_network_do_not_fit():
    with pytest.raises(InputError, match=r"1 unknown ones \['layers.9.weight'\]"):
        loaded(under("") | {"layers.9.weight": torch.ones(2)})


def test_a_single_number_in_a_state_dict_and_a_files_metadata_are_named():
    save_file(under("net.") | {"temperature": torch.tensor(2.0)}, "w.safetensors", {"mean": "[0.5]", "std": "[2]"})
    text = said(load_model(SOURCE, "w.safetensors"))
    assert "temperature" in text and "mean [0.5]" in text


def test_a_scripts_own_objects_load_and_are_named():
    optimiser = torch.optim.Adam(OTHER.parameters(), 0)
    OTHER(IMAGES).sum().backward()
    optimiser.step()
    plain = {
        "args": argparse.Namespace(out=Path("runs"), img_size=28, lr=np.float32(0.1)),
        "best": np.float64(0.9),
        "random": np.random.get_state(),
        "history": collections.defaultdict(list, loss=[1.0]),
        "optimizer": optimiser.state_dict(),
    }
    model = loaded({"model": under(""), **plain})
    assert not said(model) and all(name in said(model, "info") for name in plain)
    with pytest.raises(InputError, match=r"fractions\.Fraction"):
        loaded({"model": under(""), "ratio": fractions.Fraction(1, 3)})


@pytest.mark.parametrize(
    ("stored", "arguments", "shown"),
    [
        ({"args": argparse.Namespace(mean=np.array([0.5]), std=(2,))}, {"mean": 0.5, "std": 2}, "args.mean [0.5]"),
        ({"class_to_idx": {"b": 1, "a": 0}}, {"classes": ["a", "b"]}, "class_to_idx"),
        ({"config": {"input_size": 32}}, {"input_shape": [1, 32, 32]}, "config.input_size = 32"),
    ],
)
def test_a_stored_convention_is_named_until_it_is_met(stored, arguments, shown):
    assert shown in said(loaded({"model": under(""), **stored}))
    assert not said(loaded({"model": under(""), **stored}, **arguments))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_quantised", [False, True])
def test_int8_weights(is_quantised):
    def quantised(network):
        return torch.ao.quantization.quantize_dynamic(network, {nn.Linear})

    network = quantised(NETWORK)
    model = loaded({"model": under("module.", network)}, quantised(SmallNet()) if is_quantised else SOURCE)
    assert torch.equal(model(IMAGES), network(IMAGES)) and not said(model)


def test_what_was_said_reaches_the_run_folder():
    torch.save({"model": under("1.") | {"0.mean": STATISTICS[0], "0.std": STATISTICS[1]}, "ema": under("", OTHER)}, "w")
    flags = [f"--model.source={SOURCE}", "--model.queries=5", "--model.reference=false", "--ckpt_path=w"]
    np.savez("toy.npz", images=IMAGES.numpy())
    assert main(["test", *flags, "--data.source=toy.npz", "--out=run"]) == 0
    assert {"other-weights", "normaliser-applied"} <= {note.code for note in load_run("run").verdict.notes}
    assert main(["verify", "run"]) == 0


def test_lightning_does_not_drop_a_normaliser_either():
    state = under("net.") | {"mean": STATISTICS[0], "std": STATISTICS[1]}
    torch.save({"state_dict": state, "pytorch-lightning_version": "2.6.6"}, "a.ckpt")
    with pytest.raises(InputError, match="normalises its images"):
        quiet_trainer().test(RobustnessModule(SmallNet()), loader_of(IMAGES, torch.arange(4)), ckpt_path="a.ckpt")
