"""The searches that follow slopes."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from robusteval.core.pixels import LEVELS, unit
from robusteval.whitebox.l0.best import Best
from robusteval.whitebox.l0.pixels import best_colours, changed, highest

COLOUR_STRIDE, RATING_STRIDE, MEMORY = 0.25, 0.4, 0.97


def foretells_scores(best: Best, rows: Tensor, rivals: Tensor) -> Tensor:
    """Whether a step of one 8-bit level does roughly what the gradient says. Behind a rounding step it does not."""
    originals = best.originals[rows]
    slopes = best.slopes(rows, originals, rivals)
    points = (originals + slopes.sign() / LEVELS).clamp(0, 1)
    rise = best.lead(rows, best.ask(rows, points)[0], rivals) - best.lead(rows, best.clean_logits[rows], rivals)
    ratio = rise / (slopes * (points - originals)).flatten(1).sum(1)
    return (ratio > 0.05) & (ratio < 5)


def take_the_steepest(best: Best, rows: Tensor, slopes: Tensor) -> None:
    """Change pixels in the order of what they would gain a linear model, and bisect their number. Exact for one."""
    colours, gains = best_colours(slopes, best.originals[rows])
    low, high = torch.zeros_like(rows), best.next_counts(rows)
    going, tried = torch.arange(len(rows), device=rows.device), high.clone()
    while len(going):
        points = colours[going].where(highest(gains[going], tried[going]), best.originals[rows[going]])
        _, fooled = best.ask(rows[going], points)
        high[going], low[going] = tried[going].where(fooled, high[going]), low[going].where(fooled, tried[going])
        going = going[high[going] - low[going] > 1]
        tried = (low + high) // 2


def descend(best: Best, steps: int) -> None:
    """After Sparse-PGD (Zhong et al., 2024): every pixel has a colour and a rating, and the best rated are shown."""
    originals, points, colours = best.originals, best.examples.clone(), best.examples.clone()
    ratings = 0.5 * changed(points, originals).to(points)
    for step in range(steps):
        if not len(rows := best.unfinished()):
            return
        fade, images = (1 + math.cos(math.pi * step / steps)) / 2, originals[rows]
        slopes = best.slopes(rows, points[rows])
        colours[rows] = (colours[rows] + COLOUR_STRIDE * slopes.sign()).clamp(0, 1)
        gains = (slopes * (colours[rows] - images)).sum(1, keepdim=True)
        ratings[rows] = MEMORY * ratings[rows] + RATING_STRIDE * (0.1 + fade) * unit(gains)
        points[rows] = colours[rows].where(highest(ratings[rows], best.next_counts(rows, 1 - 0.25 * fade)), images)
