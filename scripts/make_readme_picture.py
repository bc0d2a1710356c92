"""Draw the README's picture from the runs of benchmarks/all_attacks.py:

python scripts/make_readme_picture.py runs/all-attacks/mnist
"""

from __future__ import annotations

import sys
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from robusteval.metrics import median
from robusteval.records import curves
from robusteval.report.figures import STYLE, line_style, log_distance_axis
from robusteval.report.gallery import panels, representative
from robusteval.runs.folder import load_run

PICTURE = Path(__file__).parent.parent / "docs" / "comparison.png"
ATTACKS = ("sparse-drift", "lp-efficient", "hop-skip-jump", "cgba")


def main(folder: Path) -> None:
    runs = {name: load_run(folder / name) for name in (*ATTACKS, "white-box")}
    figure = Figure((10, 3.7), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1, 1.15))
    axes = left.subplots()
    for position, name in enumerate(ATTACKS):
        run, style = runs[name], line_style(position)
        axes.plot(run.curve_queries, median(curves(run.records)), label=name, **style)
        axes.plot(run.settings.queries, run.summary["median_l2"], "o", color=style["color"])
    axes.axhline(runs["white-box"].summary["median_l2"], color="#555555", linestyle=":", label="white-box reference")
    log_distance_axis(axes, 0.8, 6)
    axes.set(xlabel="Queries", ylabel=f"Median L2 over {len(run.records)} images", ylim=(0.8, 6), xlim=(0, None))
    axes.legend()

    index = representative(runs[ATTACKS[0]].records, "l2", 1)["Typical"][0].index
    for row, name in zip(right.subfigures(2), ATTACKS, strict=False):
        run = runs[name]
        record = next(record for record in run.records if record.index == index)
        shown = panels(run.original(index), run.example(index))
        row.suptitle(f"{name}: L2 {record.l2:.2f}, PP {record.pp:.0f} %", fontsize=10, fontweight="bold")
        captions = (
            f"classified as {record.label}",
            f"classified as {record.adversarial_label}",
            "the change",
            "untouched: white",
        )
        images = (shown.original, shown.adversarial, shown.perturbation, shown.untouched)
        for panel, image, caption in zip(row.subplots(1, 4), images, captions, strict=True):
            panel.imshow(image.permute(1, 2, 0), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            panel.set(xticks=[], yticks=[])
            panel.set_xlabel(caption, fontsize=9)
            panel.spines[:].set_visible(True)
    figure.savefig(PICTURE, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    with matplotlib.rc_context(STYLE):
        main(Path(sys.argv[1]))
