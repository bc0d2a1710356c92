"""Train the flower cases: python benchmarks/flowers.py [head] [tuned] [dino] [lora]

They stand for what most users bring: a public backbone, fine-tuned on a few classes of their own. The photographs are
read from `data/flowers/`, and the models and image files are written to `build/flowers/`.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import timm
import torch
import transformers
from PIL import Image
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parametrize
from torchvision.transforms import v2

PHOTOS, OUT = Path("data/flowers"), Path("build/flowers")
CLASSES = ["daisy", "dandelion", "roses", "sunflowers", "tulips"]
SIDE, BATCH = 112, 32
DINO = "facebook/dinov2-small"
PARTS = {"pool": slice(0, 100), "case": slice(100, 150), "tuning": slice(150, 200)}
normalised = v2.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))


def read_photos(split: str) -> tuple[np.ndarray, np.ndarray]:
    """The classes take turns, each in the order of its file names."""
    folders = [sorted((PHOTOS / split / name).iterdir()) for name in CLASSES]
    paths = [path for turn in zip(*folders, strict=True) for path in turn]
    pictures = [Image.open(path).convert("RGB").resize((SIDE, SIDE), Image.Resampling.BILINEAR) for path in paths]
    return np.stack(pictures), np.arange(len(paths)) % len(CLASSES)


def fitted_head(features_of: Callable[[Tensor], Tensor], images: Tensor, labels: Tensor) -> nn.Linear:
    with torch.no_grad():
        features = torch.cat([features_of(normalised(some)) for some in images.split(BATCH)])
    centre, spread = features.mean(0), features.std()
    head = nn.Linear(features.shape[1], len(CLASSES))
    optimiser = torch.optim.LBFGS(head.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = functional.cross_entropy(head((features - centre) / spread), labels) + 0.01 * head.weight.square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    with torch.no_grad():
        head.weight /= spread
        head.bias -= head.weight @ centre
    return head


def with_fitted_head(name: str, images: Tensor, labels: Tensor) -> nn.Module:
    network = timm.create_model(name, pretrained=True, num_classes=0).eval()
    network.fc = fitted_head(network, images, labels)
    return network


def train(network: Callable, optimiser: torch.optim.Optimizer, augment: Callable, epochs: int, *data: Tensor) -> None:
    images, labels = data
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(images)).split(BATCH)]
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, optimiser.defaults["lr"], len(batches))
    for rows in batches:
        shown = normalised(torch.stack([augment(image) for image in images[rows]]))
        optimiser.zero_grad()
        functional.cross_entropy(network(shown), labels[rows]).backward()
        optimiser.step()
        schedule.step()


def head(images: Tensor, labels: Tensor) -> None:
    """A linear head on the frozen ResNet-50."""
    save_file(with_fitted_head("resnet50.a1_in1k", images, labels).state_dict(), OUT / "head.safetensors")


def tuned(images: Tensor, labels: Tensor) -> None:
    """ResNet-18 with such a head, then all weights for 76 steps, with live batch norm."""
    network = with_fitted_head("resnet18.a1_in1k", images, labels).train()
    augment = v2.Compose([v2.RandomCrop(SIDE, padding=8, padding_mode="reflect"), v2.RandomHorizontalFlip()])
    train(network, torch.optim.AdamW(network.parameters(), 3e-4), augment, 4, images, labels)
    save_file(network.state_dict(), OUT / "tuned.safetensors")


def new_dino() -> nn.Module:
    """Its head reads the class token and the mean of the other tokens."""
    return transformers.AutoModelForImageClassification.from_pretrained(DINO, id2label=dict(enumerate(CLASSES)))


def save_dino(network: nn.Module, folder: Path) -> None:
    """With a model card that names its base model, as Hugging Face's trainer writes one."""
    network.save_pretrained(folder)
    sizes = {"size": {"shortest_edge": SIDE}, "crop_size": {"height": SIDE, "width": SIDE}}
    transformers.AutoImageProcessor.from_pretrained(DINO, **sizes).save_pretrained(folder)
    (folder / "README.md").write_text(f"---\nbase_model: {DINO}\n---\n", encoding="utf-8")


def dino(images: Tensor, labels: Tensor) -> None:
    """A linear head on the frozen DINOv2."""
    network = new_dino()
    network.classifier = nn.Identity()
    network.classifier = fitted_head(lambda some: network(some).logits, images, labels)
    save_dino(network, OUT / "dino")


class LowRank(nn.Module):
    def __init__(self, width: int, rank: int = 8) -> None:
        super().__init__()
        self.down = nn.Parameter(torch.randn(rank, width) / width**0.5)
        self.up = nn.Parameter(torch.zeros(width, rank))

    def forward(self, weight: Tensor) -> Tensor:
        return weight + self.up @ self.down


def lora(images: Tensor, labels: Tensor) -> None:
    """DINOv2 with LoRA on its attention and a new head, trained together on random crops. No attack is tuned on it."""
    network = new_dino().requires_grad_(False)
    network.classifier.requires_grad_()
    adapted = [part for part in network.modules() if isinstance(part, nn.Linear) and len(set(part.weight.shape)) == 1]
    for layer in adapted:
        parametrize.register_parametrization(layer, "weight", LowRank(layer.in_features))
    optimiser = torch.optim.AdamW([weight for weight in network.parameters() if weight.requires_grad], 1e-3)
    augment = v2.Compose([v2.RandomResizedCrop(SIDE, (0.5, 1)), v2.RandomHorizontalFlip()])
    train(lambda some: network(some).logits, optimiser, augment, 2, images, labels)
    for layer in adapted:
        parametrize.remove_parametrizations(layer, "weight")
    save_dino(network, OUT / "lora")


def main() -> None:
    recipes = {recipe.__name__: recipe for recipe in (head, tuned, dino, lora)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(recipes), help="by default all")
    options = parser.parse_args()
    OUT.mkdir(parents=True, exist_ok=True)
    pictures, labels = read_photos("test")
    for part, rows in PARTS.items():
        np.savez(OUT / f"{part}.npz", images=pictures[rows], labels=labels[rows])
    pictures, labels = read_photos("train")
    for name in options.models:
        torch.manual_seed(0)
        recipes[name](torch.from_numpy(pictures).permute(0, 3, 1, 2) / 255, torch.from_numpy(labels))
        print(f"Trained flowers-{name}", flush=True)


if __name__ == "__main__":
    main()
