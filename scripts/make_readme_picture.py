"""Draw the README's picture: scikit-image's CC0 cat under two attacks. It needs `pip install scikit-image`."""

from __future__ import annotations

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image
from skimage import data

from robusteval import load_model, run_attack
from robusteval.core.pixels import from_levels
from robusteval.data.pictures import prepared
from robusteval.report.figures import STYLE
from robusteval.report.gallery import panels

PICTURE = Path(__file__).parent.parent / "docs" / "cat.jpg"
MODEL, QUERIES = "timm/resnet50.a1_in1k", 200


def main() -> None:
    model = load_model(MODEL)
    names = [name.partition(",")[0] for name in model.conventions.class_names]
    image = from_levels(prepared(Image.fromarray(data.chelsea()), model.conventions))
    label = int(model(image[None]).argmax())
    figure = Figure((8.4, 5), layout="constrained")
    for row, attack in zip(figure.subfigures(2), ("guided-drift", "sparse-drift"), strict=True):
        result = run_attack(model, image[None], [label], attack, QUERIES)
        shown = panels(image, result.adversarial[0])
        title = f"{attack}, {QUERIES} queries: L2 {result.l2.item():.1f}, PP {result.pp.item():.0f} %"
        row.suptitle(title, fontsize=11, fontweight="bold")
        captions = (names[label], names[int(result.adversarial_labels)], "the change, magnified", "untouched: white")
        images = (shown.original, shown.adversarial, shown.perturbation, shown.untouched)
        for panel, pixels, caption in zip(row.subplots(1, 4), images, captions, strict=True):
            panel.imshow(pixels.permute(1, 2, 0), cmap="gray", vmin=0, vmax=1)
            panel.set(xticks=[], yticks=[], xlabel=caption)
            panel.spines[:].set_visible(True)
    figure.savefig(PICTURE, dpi=120, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    with matplotlib.rc_context(STYLE):
        main()
