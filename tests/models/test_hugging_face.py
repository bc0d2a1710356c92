"""What a Hugging Face folder holds beside a plain classifier."""

import sys

import pytest
import torch

from robusteval import InputError, load_model, run_attack
from robusteval.core.facts import facts_of

transformers = pytest.importorskip("transformers")
IMAGES = torch.rand(3, 3, 8, 8, generator=torch.Generator().manual_seed(0))
SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
SIZES |= {"image_size": 8, "patch_size": 4, "initializer_range": 0.5}


def saved(kind="ViTForImageClassification", folder="hub", dtype=torch.float32, **config):
    network = getattr(transformers, kind)(transformers.ViTConfig(**SIZES | config)).to(dtype).eval()
    network.save_pretrained(folder)
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}, do_normalize=False).save_pretrained(folder)
    return network


def test_a_multi_label_model_is_fooled_when_its_set_changes():
    network = saved(num_labels=4, problem_type="multi_label_classification")
    network.classifier.bias.data -= network(IMAGES).logits.mean(0)
    network.save_pretrained("hub")
    for model in (load_model("hub"), network, lambda images: network(images).logits):
        result = run_attack(model, IMAGES, torch.ones(3, 4), "boundary", 15)
        changed = (network(result.adversarial).logits > 0).ne(network(IMAGES).logits > 0).any(1)
        assert result.found.any() and torch.equal(changed, result.found)


@pytest.mark.parametrize("folder", ["hub", "alone"])
def test_an_adapter_is_merged_or_refused(folder, monkeypatch):
    peft = pytest.importorskip("peft")
    saved(num_labels=2 if folder == "alone" else 5)
    base = transformers.ViTForImageClassification.from_pretrained("hub", num_labels=5, ignore_mismatched_sizes=True)
    lora = peft.LoraConfig(target_modules="all-linear", modules_to_save=["classifier"], init_lora_weights=False)
    tuned = peft.get_peft_model(base, lora).eval()
    tuned.classifier.modules_to_save.default.bias.data += torch.arange(5)
    tuned.save_pretrained(folder)
    model = load_model(folder)
    torch.testing.assert_close(model(IMAGES), tuned(IMAGES).logits, atol=1e-3, rtol=1e-3)
    assert facts_of(model).untrained is None and [note.code for note in model.notes] == ["adapter-merged"]
    monkeypatch.setitem(sys.modules, "peft", None)
    with pytest.raises(InputError, match=r"holds an adapter.*pip install peft"):
        load_model(folder)


def test_half_precision_and_other_files_are_said():
    saved(dtype=torch.bfloat16)
    saved(folder="hub/checkpoint-5")
    with pytest.warns(UserWarning, match="runs in torch.bfloat16"):
        assert "checkpoint-5/model.safetensors" in load_model("hub", arguments={"dtype": "auto"}).notes[0].text
    assert len(load_model("hub", arguments={"dtype": "float32"}).notes) == 1


def test_a_backbone_takes_a_new_head_or_that_of_its_weights():
    saved("ViTModel")
    with pytest.warns(UserWarning, match="pooler"):
        new = load_model("hub", arguments={"num_classes": 3})
        assert "classifier.bias" in facts_of(new).untrained
        torch.save(new.network.state_dict(), "three.pt")
        tuned = load_model("hub", "three.pt")
    assert torch.equal(tuned(IMAGES), new(IMAGES)) and facts_of(tuned).untrained is None


def test_an_embedding_never_comes_from_a_random_pooler():
    network = saved()
    with pytest.warns(UserWarning, match=r"classifier\.weight"):
        model = load_model("hub", fooled="embedding")
    torch.testing.assert_close(model(IMAGES), network.vit(IMAGES).last_hidden_state[:, 0])


def test_a_segmenter_and_a_model_of_images_and_texts_load_for_their_decisions():
    sizes = {"num_encoder_blocks": 1, "depths": [1], "hidden_sizes": [4], "decoder_hidden_size": 4, "sr_ratios": [1]}
    transformers.SegformerForSemanticSegmentation(transformers.SegformerConfig(**sizes)).save_pretrained("maps")
    transformers.SegformerImageProcessor(size={"height": 8, "width": 8}).save_pretrained("maps")
    assert load_model("maps", fooled="segmentation")(IMAGES).shape == (3, 2, 2, 2)
    texts = {name: SIZES[name] for name in list(SIZES)[:4]} | {"vocab_size": 4}
    config = transformers.CLIPConfig(text_config=texts, vision_config=SIZES, projection_dim=5)
    transformers.CLIPModel(config).save_pretrained("clip")
    transformers.CLIPImageProcessor(size={"shortest_edge": 8}, crop_size=8).save_pretrained("clip")
    assert load_model("clip", fooled="embedding")(IMAGES).shape == (3, 5)
