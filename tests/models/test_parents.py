"""Which public checkpoint `auto` takes for a model's parent."""

import json
from pathlib import Path

import pytest
import torch

from robusteval import InputError, RobustevalWarning, load_model, run_attack
from robusteval.attacks import Auto
from robusteval.attacks.guided_drift import DEFAULT_GUIDE
from robusteval.models import guides, parents
from robusteval.models.parents import POPULAR, parent_of

from ..toys import Mean, dark_and_light, tiny_guide


@pytest.fixture(autouse=True)
def small_hub(monkeypatch):
    Path("card.md").write_text("---\nbase_model:\n- google/base\n---\n")
    monkeypatch.setattr(parents, "_is_public", lambda name: not name.startswith("secret/"))
    monkeypatch.setattr(parents, "_hub_card", lambda name: Path("card.md") if name.endswith("tuned") else None)


@pytest.mark.parametrize(
    ("source", "weights", "parent"),
    [
        ("timm/resnet50.a1_in1k", "mine.pt", "timm/resnet50.a1_in1k"),
        ("hf:timm/convnext_tiny", None, "timm/convnext_tiny"),
        ("timm:local-dir:mine", None, None),
        ("torchvision:resnet18", "mine.pt", "torchvision:resnet18"),
        ("microsoft/resnet-50", "mine.pt", "microsoft/resnet-50"),
        ("me/tuned", None, "google/base"),
        ("secret/tuned", "mine.pt", "google/base"),
        ("secret/model", None, None),
        ("http://127.0.0.1/v2/models/a", None, None),
        ("/models/mine.onnx", None, None),
        ("my_models.Net", "mine.pt", None),
        ("demo", None, None),
    ],
)
def test_a_source_names_its_public_checkpoint(source, weights, parent):
    assert parent_of({"source": source, "weights": weights}) == parent


@pytest.mark.parametrize(
    ("name", "content", "parent"),
    [
        ("adapter_config.json", '{"base_model_name_or_path": "google/base"}', "google/base"),
        ("README.md", "---\nbase_model: google/base\n---\n", "google/base"),
        ("README.md", "---\nbase_model: my/folder\n---\n", None),
        ("README.md", "---\n: [\n---\n", None),
        ("config.json", '{"_name_or_path": "secret/model"}', None),
        ("config.json", '{"model_type": "dinov2", "hidden_size": 384}', "facebook/dinov2-small"),
    ],
)
def test_a_folder_names_its_base_model_and_never_itself(name, content, parent):
    Path("my/folder").mkdir(parents=True)
    Path("my/folder", name).write_text(content)
    assert parent_of({"source": "my/folder"}) == parent


def tuned_from(source):
    model = load_model(Mean())
    model.spec = {"source": source, "weights": "mine.pt", "arguments": {"num_classes": 2}}
    return model


def test_auto_loads_the_parent_by_its_name_alone(monkeypatch):
    loaded = []
    monkeypatch.setattr(guides, "_by_name", lambda arguments: loaded.append(json.loads(arguments)) or tiny_guide())
    _, stored = guides.with_loaded_networks(Auto(), tuned_from("timm/mine"), (3, 72, 72))
    assert loaded == [{"source": "timm/mine"}, {"source": DEFAULT_GUIDE}]
    assert [(guide["is_parent"], guide["is_model"]) for guide in stored] == [(True, False), (False, False)]


def test_a_parent_that_cannot_be_had_is_a_note_and_not_a_failure(monkeypatch):
    def offline(_):
        raise InputError("No network.")

    monkeypatch.setattr(guides, "_by_name", offline)
    with pytest.warns(RobustevalWarning, match="without timm/mine.*No network"):
        assert run_attack(tuned_from("timm/mine"), *dark_and_light(2), "auto", 40).found.all()


def test_popular_parents_are_announced_before_any_download(monkeypatch):
    events = []
    monkeypatch.setattr(parents, "is_downloaded", lambda name: name == DEFAULT_GUIDE)
    monkeypatch.setattr(guides, "warn", lambda _, text: events.append(text))
    monkeypatch.setattr(guides, "_by_name", lambda arguments: events.append(arguments) or tiny_guide())
    _, stored = guides.with_loaded_networks(Auto(guide="popular"), torch.mean, (3, 8, 8))
    assert [guide["name"] for guide in stored] == list(POPULAR)
    assert "facebook/dinov2-small (88 MB)" in events[0]
    assert DEFAULT_GUIDE not in events[0]
