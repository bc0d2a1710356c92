"""`fooled=` on linear models whose nearest fooling image is known, and on a real embedding and a real detector."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from robusteval import load_model, run_attack
from robusteval.core.pixels import to_levels

SIDE, IMAGES = 8, 16


def linear_cases(seed: int) -> tuple[Tensor, dict[str, tuple[Any, Tensor]]]:
    """Random images, and by decision a model of their coordinates along random axes, with the true distances."""
    generator = torch.Generator().manual_seed(seed)
    axes = torch.linalg.qr(torch.randn(SIDE**2, SIDE**2, generator=generator))[0]
    images = 0.3 + 0.4 * torch.rand(IMAGES, 1, SIDE, SIDE, generator=generator)

    def along(rows: Tensor) -> Tensor:
        return (rows.flatten(1) - 0.5) @ axes

    def detector(rows: Tensor) -> Tensor:
        scores = (along(rows)[:, :2] + 0.5).sigmoid()[..., None]
        boxes = torch.tensor([[0.0, 0, 1, 1], [2, 2, 3, 3]]).expand(len(rows), 2, 4)
        return torch.cat([boxes, scores, torch.zeros_like(scores)], 2)

    at, edges = along(images), torch.linspace(-0.5, 1.5, 80)
    # The object is the pixels whose edge lies under the first coordinate. It must halve, or more than double.
    sizes = (at[:, :1] > edges).sum(1)
    shrunk, grown = at[:, 0] - edges[(sizes - 1) // 2], edges[2 * sizes] - at[:, 0]
    return images, {
        "labels:0": (lambda rows: along(rows)[:, :5], at[:, :5].abs().amin(1)),
        "embedding:0.8": (lambda rows: along(rows)[:, :16], at[:, :16].norm(dim=1) * math.sin(math.acos(0.8))),
        "segmentation": (lambda rows: (along(rows)[:, :1] - edges).view(-1, 8, 10), shrunk.minimum(grown)),
        "detection": (detector, (at[:, :2] + 0.5).amin(1)),
    }


def linear(options: argparse.Namespace) -> None:
    images, cases = linear_cases(options.seed)
    for fooled, (network, truth) in cases.items():
        model = load_model(network, fooled=fooled)
        result = run_attack(model, images, None, options.attack or "auto", options.queries or 2000, quantize="off")
        ratios = result.closest_distance / truth
        print(
            f"{fooled}: the distance over the true one has median {ratios.quantile(0.5):.2f} and runs from "
            f"{ratios.min():.2f} to {ratios.max():.2f}; {int((ratios <= 1.25).sum())} of {IMAGES} are within 1.25"
        )


def photographs(names: list[str], height: int, width: int) -> Tensor:
    from skimage import data

    pictures = [Image.fromarray(getattr(data, name)()).resize((width, height), Image.BICUBIC) for name in names]
    return torch.from_numpy(np.stack(pictures)).permute(0, 3, 1, 2) / 255


def attacked(model: Any, images: Tensor, options: argparse.Namespace) -> Tensor:
    result = run_attack(model, images, None, options.attack or "guided-drift", options.queries or 400)
    for (before, after), l2, linf in zip(result.answers, result.l2, result.linf, strict=True):
        print(f"L2 {l2:.2f}, L∞ {255 * linf:.0f}/255: {before} → {after}")
    return result.adversarial


def embedding(options: argparse.Namespace) -> None:
    model = load_model("facebook/dinov2-small", fooled="embedding:0.8")
    attacked(model, photographs(["astronaut", "chelsea"], 224, 224), options)


def detector(options: argparse.Namespace) -> None:
    model = load_model("facebook/detr-resnet-50", fooled="detection", input_shape=[3, 224, 336])
    images = photographs(["coffee"], 224, 336)
    pair = torch.cat([images, attacked(model, images, options)])
    sheet = Image.new("RGB", (2 * 336 + 8, 224), "white")
    for place, image in enumerate(pair):
        picture = Image.fromarray(to_levels(image).permute(1, 2, 0).numpy())
        pen = ImageDraw.Draw(picture)
        with torch.no_grad():
            (found,) = model(image[None])
        for *corners, score, kind in found[found[:, 4] >= 0.5].tolist():
            box = (np.clip(corners, 0.003, 0.995) * (picture.size * 2)).tolist()
            pen.rectangle(box, outline="cyan")
            text = f"{model.conventions.class_names[int(kind)]} {score:.2f}"
            pen.text((box[0] + 3, box[1] + 2), text, "white", font_size=12, stroke_width=2, stroke_fill="black")
        sheet.paste(picture, (place * (336 + 8), 0))
    sheet.save(options.picture, quality=92)


def main() -> None:
    parts = {"linear": linear, "embedding": embedding, "detector": detector}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, help="the last two need scikit-image for their photographs")
    parser.add_argument("--attack")
    parser.add_argument("--queries", type=int)
    parser.add_argument("--seed", type=int, default=0, help="of the linear models")
    parser.add_argument("--picture", type=Path, default="detector.jpg")
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
