"""Libraries' models get the pixels that the libraries themselves would give them."""

import pickle

import numpy as np
import pytest
import torch
from PIL import Image

from robusteval import InputError, load_model
from robusteval.core.conventions import Conventions
from robusteval.models.geometry import fitted
from robusteval.models.library_pixels import checked_against
from robusteval.models.loading import load_backbone


def assert_same_pixels(model, recipe, mode="RGB"):
    _, height, width = model.conventions.input_shape
    level = (
        model.network_input(torch.ones(1, len(mode), 1, 1)) - model.network_input(torch.zeros(1, len(mode), 1, 1))
    ) / 255
    for size in ((301, 227), (190, 333)):
        picture = Image.fromarray(np.random.default_rng(1).integers(256, size=(*size, 3), dtype=np.uint8)).convert(mode)
        ours = torch.tensor(np.atleast_3d(fitted(picture, width, height, model.conventions))).permute(2, 0, 1) / 255
        assert ((model.network_input(ours[None])[0] - recipe(picture)) / level).abs().max() <= 2.01


def square(side):
    return {"height": side, "width": side}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("MobileViT", {"size": {"shortest_edge": 40}, "crop_size": square(32)}),
        ("EfficientNet", {"size": square(32), "include_top": True}),
        ("Levit", {"size": {"shortest_edge": 32}, "crop_size": square(32)}),
        ("PoolFormer", {"size": {"shortest_edge": 32}, "crop_size": square(32)}),
        ("DeiT", {"size": square(40), "crop_size": square(32)}),
        ("ViT", {"size": square(32), "do_rescale": False}),
    ],
)
def test_hugging_face_processors(kind, options):
    transformers = pytest.importorskip("transformers")
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1])
    transformers.ResNetForImageClassification(config).save_pretrained("hub")
    processor = getattr(transformers, f"{kind}ImageProcessor")(**options)
    processor.save_pretrained("hub")
    model = load_model("hub")
    assert_same_pixels(model, lambda picture: processor(picture, return_tensors="pt")["pixel_values"][0])
    assert pickle.loads(pickle.dumps(model.conventions)) == model.conventions  # A loader's workers get a copy.


def test_preprocessing_that_depends_on_the_picture_is_refused():
    def standardised(picture):
        pixels = torch.tensor(np.array(picture.resize((8, 8)))).permute(2, 0, 1).float()
        return pixels / pixels.max().clamp_min(1)

    with pytest.raises(InputError, match="Cannot reproduce the preprocessing of 'odd'"):
        checked_against(standardised, Conventions(input_shape=(3, 8, 8)), "odd")


@pytest.mark.parametrize(("crop_mode", "channels"), [("border", 3), ("squash", 3), ("center", 1)])
def test_timm(crop_mode, channels):
    timm = pytest.importorskip("timm")
    arguments = {"in_chans": channels, "pretrained_cfg_overlay": {"crop_mode": crop_mode, "crop_pct": 0.8}}
    network = timm.create_model("test_resnet.r160_in1k", **arguments)
    torch.save(network.state_dict(), "w.pt")
    model = load_model("hf:timm/test_resnet.r160_in1k", "w.pt", arguments=arguments)
    assert model.conventions.input_shape == (channels, 160, 160)
    recipe = timm.data.resolve_model_data_config(network) | {"mean": (0.5,) * channels, "std": (0.5,) * channels}
    if crop_mode == "center":
        assert model.conventions.fit is None
        assert model(torch.rand(1, 1, 160, 160)).shape == (1, 1000)
    else:
        assert_same_pixels(model, timm.data.create_transform(**recipe))


def test_googlenet_keeps_its_input_transform_with_a_weights_file():
    import torchvision

    network = torchvision.models.googlenet(aux_logits=False, init_weights=False)
    torch.save(network.state_dict(), "w.pt")
    assert load_model("torchvision:googlenet", "w.pt").network.transform_input


@pytest.mark.parametrize("kind", ["Dinov2", "ViTMAE"])
def test_a_backbone_is_no_classifier_but_can_be_loaded_for_its_features(kind):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "image_size": 8, "patch_size": 4}
    getattr(transformers, f"{kind}Model")(getattr(transformers, f"{kind}Config")(**sizes)).save_pretrained("hub")
    processor = transformers.ViTImageProcessor(size=square(8), image_mean=[0.1, 0.2, 0.3])
    processor.save_pretrained("hub")
    with pytest.raises(InputError, match="Choose"):
        load_model("hub")
    backbone, images = load_backbone(source="hub"), torch.rand(2, 3, 8, 8, requires_grad=True)
    assert_same_pixels(backbone, lambda picture: processor(picture, return_tensors="pt")["pixel_values"][0])
    assert torch.autograd.grad(backbone(images).last_hidden_state[..., 0].sum(), images)[0].any()
    assert not any(module.training for module in backbone.modules())
