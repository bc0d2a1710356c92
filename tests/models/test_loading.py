import sys
from pathlib import Path

import pytest
import torch
from pytorch_lightning import LightningModule
from safetensors.torch import save_file, save_model
from torch import nn

from robusteval import InputError, RobustnessModule, load_model, run_attack
from robusteval.models import SmallNet
from robusteval.models.classifier import fingerprint
from robusteval.models.fingerprints import same_fingerprint

from ..toys import loader_of, quiet_trainer

IMAGES = torch.rand(5, 1, 28, 28, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def network():
    return SmallNet().eval()


@pytest.mark.parametrize("prefix", ["", "module.", "model.network.", "module._orig_mod.", "backbone._orig_mod."])
@pytest.mark.parametrize("file", ["plain.pt", "nested.ckpt", "weights.safetensors"])
def test_weights_as_people_save_them(network, prefix, file):
    state = {prefix + key: value for key, value in network.state_dict().items()}
    if file.endswith("safetensors"):
        save_file(state, file)
    else:
        torch.save({"state_dict": state, "epoch": 3} if file.endswith("ckpt") else state, file)
    assert torch.equal(load_model("robusteval.models.SmallNet", file)(IMAGES), network(IMAGES))


def test_one_network_among_other_things_in_a_checkpoint(network):
    def under(prefix, module):
        return {prefix + key: value for key, value in module.state_dict().items()}

    torch.save({"state_dict": under("net.", network) | {"loss.weight": torch.ones(10)}}, "one.ckpt")
    with pytest.warns(UserWarning, match=r"loss\.weight"):
        assert torch.equal(load_model(SmallNet().eval(), "one.ckpt")(IMAGES), network(IMAGES))
    torch.save({"state_dict": under("student.", network) | under("teacher.", SmallNet())}, "two.ckpt")
    with pytest.raises(
        InputError, match=r"several networks that fit, under 'state_dict.student' and 'state_dict.teacher'"
    ):
        load_model(SmallNet(), "two.ckpt")


def test_a_bare_networks_weights_fit_a_module_that_holds_it_compiled(network):
    torch.save(network.state_dict(), "bare.pt")
    holder = nn.ModuleDict({"backbone": nn.ModuleDict({"_orig_mod": SmallNet().eval()})})
    load_model(holder, "bare.pt")
    assert torch.equal(holder.backbone._orig_mod(IMAGES), network(IMAGES))


def test_tied_weights_in_safetensors():
    def tied():
        network = nn.Sequential(nn.Flatten(), nn.Linear(4, 4), nn.Linear(4, 4))
        network[2].weight = network[1].weight
        return network

    network, images = tied(), torch.rand(2, 1, 2, 2)
    save_model(network, "tied.safetensors")
    assert torch.equal(load_model(tied(), "tied.safetensors")(images), network(images))


def test_torchscript_is_called_what_it_is():
    torch.jit.trace(nn.Flatten(), IMAGES).save("script.pt")
    for arguments in (["script.pt"], ["robusteval.models.SmallNet", "script.pt"]):
        with pytest.raises(InputError, match="TorchScript program"):
            load_model(*arguments)


def test_a_frozen_module_runs_under_lightning(network):
    frozen, loader = torch.jit.freeze(torch.jit.trace(network, IMAGES)), loader_of(IMAGES, network(IMAGES).argmax(1))
    assert quiet_trainer().test(RobustnessModule(frozen, queries=3), loader)[0]["clean_accuracy"] == 100


class Stranger(LightningModule):
    def __init__(self, width):
        super().__init__()
        self.model = SmallNet(width=width)

    def forward(self, images):
        return {"logits": self.model(images)}


def test_a_lightning_module_takes_its_saved_arguments():
    module = Stranger(5)
    torch.save(
        {"state_dict": module.state_dict(), "hyper_parameters": {"width": 5, "_instantiator": "os.system"}}, "a.ckpt"
    )
    assert torch.equal(load_model(f"{__name__}.Stranger", "a.ckpt")(IMAGES), module.model(IMAGES))


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_a_checkpoint_runs_no_code():
    torch.save({"state_dict": Trap()}, "trap.pt")
    with pytest.raises(InputError, match=r"holds a \S*(getattr|touch).*could run code"):
        load_model("robusteval.models.SmallNet", "trap.pt")
    assert not Path("sprung").exists()


def only_labels(images):
    return [0] * len(images)


def test_a_function_by_path():
    assert load_model(f"{__name__}:only_labels")(IMAGES).tolist() == [0] * 5


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("robusteval.models.MnistNet", {"weights": "small.pt"}, "does not fit MnistNet"),
        ("robusteval.models.SmallNet", {"weights": "small.pt", "arguments": {"width": 3}}, "size mismatch"),
        ("robusteval.models.SmallNet", {"weights": "https://example.invalid/a.ckpt"}, "does not exist"),
        ("robusteval.models.SmallNet", {"arguments": {"depth": 3}}, "Cannot build"),
        ("robusteval.models.SmallNet", {"mean": [0.5]}, "give both"),
        ("small.pt", {}, "Give it as `weights`"),
        ("torchvision:resnet19", {}, "Did you mean"),
        ("mystery", {}, "Unknown model"),
        ("absent.onnx", {}, "does not exist"),
    ],
)
def test_bad_sources_are_named(network, source, options, message):
    torch.save(network.state_dict(), "small.pt")
    with pytest.raises(InputError, match=message):
        load_model(source, **options)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(InputError, match=r'pip install ".\[timm\]"'):
        load_model("timm/resnet18.a1_in1k")


def test_the_fingerprint_follows_weights_and_normalisation(network):
    plain = fingerprint(load_model(network))
    assert fingerprint(load_model(network)) == plain
    assert fingerprint(load_model(network, mean=[0.1], std=[1])) != plain
    network.layers[0].bias.data += 1
    assert fingerprint(load_model(network)) != plain


def test_torchvision_brings_its_preprocessing():
    import torchvision

    torch.save(torchvision.models.squeezenet1_1().state_dict(), "w.pt")
    found = load_model("torchvision:squeezenet1_1", "w.pt").preprocessing
    assert (found.input_shape, found.resize, found.mean[0], found.class_names[1]) == (
        (3, 224, 224),
        256,
        0.485,
        "goldfish",
    )


def test_timm_brings_its_preprocessing():
    timm = pytest.importorskip("timm")
    torch.save(timm.create_model("test_resnet.r160_in1k").state_dict(), "w.pt")
    found = load_model("timm/test_resnet.r160_in1k", "w.pt").preprocessing
    assert (found.input_shape, found.mean[0], found.class_names[1]) == ((3, 160, 160), 0.5, "goldfish")


def test_hugging_face_agrees_with_its_own_processor():
    transformers = pytest.importorskip("transformers")
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1], id2label={0: "cat", 1: "dog"})
    network = transformers.ResNetForImageClassification(config).eval()
    processor = transformers.ViTImageProcessor(
        size={"height": 32, "width": 32}, image_mean=[0.4] * 3, image_std=[0.3] * 3
    )
    network.save_pretrained("hub")
    processor.save_pretrained("hub")
    model, levels = load_model("hub"), torch.randint(256, (2, 3, 32, 32), dtype=torch.uint8)
    assert model.preprocessing.class_names == ["cat", "dog"]
    assert torch.allclose(
        model(levels / 255), network(**processor(list(levels), return_tensors="pt")).logits, atol=1e-5
    )


@pytest.mark.parametrize("batch", ["N", 2])
@pytest.mark.parametrize("channels_last", [False, True])
def test_onnx(batch, channels_last):
    pytest.importorskip("onnxruntime")
    onnx = pytest.importorskip("onnx")
    weights, make = torch.randn(60, 4), onnx.helper
    nodes = [
        make.make_node("Transpose", ["x"], ["first"], perm=[0, 3, 1, 2] if channels_last else [0, 1, 2, 3]),
        make.make_node("Flatten", ["first"], ["flat"]),
        make.make_node("MatMul", ["flat", "w"], ["y"]),
    ]
    x = make.make_tensor_value_info("x", 1, [batch, 4, 5, 3] if channels_last else [batch, 3, 4, 5])
    graph = make.make_graph(
        nodes,
        "g",
        [x],
        [make.make_tensor_value_info("y", 1, [batch, 4])],
        [onnx.numpy_helper.from_array(weights.numpy(), "w")],
    )
    onnx.save(make.make_model(graph, opset_imports=[make.make_opsetid("", 17)], ir_version=8), "m.onnx")
    model, images = load_model("m.onnx"), torch.rand(5, 3, 4, 5)
    assert model.preprocessing.input_shape == (3, 4, 5)
    assert torch.allclose(model(images), images.flatten(1) @ weights, atol=1e-5)


def save_onnx(weights, *, element=1, batch=1, **options):
    """Two outputs: the flattened image, then its product with `weights`."""
    pytest.importorskip("onnxruntime")
    onnx = pytest.importorskip("onnx")
    make = onnx.helper
    nodes = [
        make.make_node("Cast", ["x"], ["real"], to=1),
        make.make_node("Flatten", ["real"], ["7"]),
        make.make_node("MatMul", ["7", "w"], ["8"]),
    ]
    inputs = [make.make_tensor_value_info("x", element, [batch, 1, 28, 28])]
    outputs = [make.make_tensor_value_info(name, 1, [batch, width]) for name, width in (("7", 784), ("8", 3))]
    graph = make.make_graph(nodes, "g", inputs, outputs, [onnx.numpy_helper.from_array(weights.numpy(), "w")])
    onnx.save(make.make_model(graph, opset_imports=[make.make_opsetid("", 17)], ir_version=8), "m.onnx", **options)


def test_onnx_with_features_first_and_bytes_for_input():
    weights = torch.randn(784, 3)
    save_onnx(weights, element=2)
    for choice in ({"classes": ["a", "b", "c"]}, {"output": "8"}, {"output": 8}, {"output": -1}):
        expected = (IMAGES * 255).round().flatten(1) @ weights
        assert torch.allclose(load_model("m.onnx", **choice)(IMAGES), expected, atol=0.01)
    with pytest.raises(InputError, match=r"'7' of shape \(5, 784\) and '8' of shape \(5, 3\)"):
        load_model("m.onnx")(IMAGES)
    with pytest.raises(InputError, match=r"takes images of shape \(1, 28, 28\)"):
        load_model("m.onnx")(IMAGES[..., :5])


def test_onnx_runtime_out_of_memory_halves_the_batch():
    class Fail(Exception):
        """Like ONNX Runtime's own, no RuntimeError."""

    def run(outputs, feed):
        if len(feed["x"]) > 2:
            raise Fail("BFCArena::AllocateRawInternal Failed to allocate memory for requested buffer of size 64")
        return real(outputs, feed)

    save_onnx(torch.randn(784, 3), batch="N")
    model = load_model("m.onnx", output="8")
    labels, session = model(IMAGES).argmax(1), model.network._session(IMAGES.device)
    real, session.run = session.run, run
    assert run_attack(model, IMAGES, labels, "boundary", 20).found.any()


def test_what_an_onnx_file_says_of_itself_is_named():
    onnx = pytest.importorskip("onnx")
    save_onnx(torch.randn(784, 3))
    graph = onnx.load("m.onnx")
    onnx.helper.set_model_props(graph, {"names": "{0: 'a', 1: 'b', 2: 'c'}", "author": "x"})
    onnx.save(graph, "m.onnx")
    with pytest.warns(UserWarning, match="names = {0: 'a'"):
        assert "author" in load_model("m.onnx").notes[-1].text
    assert [note.level for note in load_model("m.onnx", classes=["a", "b", "c"]).notes] == ["info"]


@pytest.mark.parametrize("name", ["model.onnx_data", "w" * 200])
def test_the_fingerprint_covers_every_file_that_an_onnx_graph_names(name):
    save_onnx(torch.randn(784, 3), save_as_external_data=True, location=name)
    before = fingerprint(load_model("m.onnx"))
    Path(name).write_bytes(torch.randn(784, 3).numpy().tobytes())
    after = fingerprint(load_model("m.onnx"))
    assert not same_fingerprint(before, after)
    assert same_fingerprint(before[:16], after)  # What the first release stored.


@pytest.mark.parametrize("dynamic", [None, ({0: torch.export.Dim.AUTO},)])
def test_torch_export_under_lightning(network, dynamic):
    torch.export.save(torch.export.export(network, (IMAGES[:2].clone(),), dynamic_shapes=dynamic), "m.pt2")
    model = load_model("m.pt2")
    assert torch.allclose(model(IMAGES), network(IMAGES), atol=1e-5)
    figures = quiet_trainer().test(RobustnessModule(model, queries=10), loader_of(IMAGES, network(IMAGES).argmax(1)))
    assert figures[0]["clean_accuracy"] == 100


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_models_of_other_types(dtype):
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 3)).to(dtype)
    labels = model(IMAGES.to(dtype)).argmax(1)
    result = run_attack(model, IMAGES, labels, queries=80)
    assert result.found.any()
    assert all(model(result.adversarial[[at]].to(dtype)).argmax() != labels[at] for at in range(5) if result.found[at])
