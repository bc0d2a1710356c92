"""The searches that need scores only, and so are not misled by gradients."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from robusteval.whitebox.l0.best import Best
from robusteval.whitebox.l0.by_gradients import take_the_steepest
from robusteval.whitebox.l0.pixels import changed, highest

PROPOSALS = 4
"""For each image in each round, so that the last few images still fill a forward pass."""
FIRST_MOVED_SHARE, NEAR = 0.3, 3
MOST_PROBES = 4096


def relocate(best: Best, rounds: int, generator: torch.Generator) -> None:
    """Sparse-RS (Croce et al., 2022), always on fewer pixels than the best: move some, and keep what raises the lead.

    All images share the random draws, so that an image's result does not depend on its batch.
    """
    originals = best.originals
    points, leads = best.examples.clone(), torch.full_like(best.counts, -math.inf)
    for done in range(rounds):
        if not len(rows := best.unfinished()):
            return
        left = (1 - done / rounds) ** 4
        counts = best.next_counts(rows, 1 - 0.2 * left)
        taken = changed(points[rows], originals[rows])
        shrinks = taken.flatten(1).sum(1) > counts
        leads[rows] = leads[rows].masked_fill(shrinks, -math.inf)
        kept = (counts - (FIRST_MOVED_SHARE * left * counts).long().clamp_min(1)).where(~shrinks, counts)
        proposed = [
            _proposal(best, rows, points[rows], taken, kept, counts, generator, is_near=bool(number % 2))
            for number in range(PROPOSALS)
        ]
        repeated = rows.repeat(PROPOSALS)
        lead, winner = best.lead(repeated, best.ask(repeated, torch.cat(proposed))[0]).view(PROPOSALS, -1).max(0)
        better = (lead >= leads[rows]).nonzero()[:, 0]
        points[rows[better]], leads[rows[better]] = torch.stack(proposed)[winner[better], better], lead[better]


def _proposal(
    best: Best,
    rows: Tensor,
    points: Tensor,
    taken: Tensor,
    kept: Tensor,
    counts: Tensor,
    generator: torch.Generator,
    *,
    is_near: bool,
) -> Tensor:
    """`kept` of the pixels stay, and new ones in corners of the colour cube make up `counts`."""
    originals, allowed = best.originals[rows], best.open[rows]
    draws = torch.rand(1, 2 + points.shape[1], *points.shape[2:], generator=generator, device="cpu").to(points)
    staying = highest(draws[:, :1].where(taken, -math.inf), kept)
    lots = draws[:, 1:2]
    if is_near:  # To a convolution, neighbours are worth more together than apart.
        lots = lots + F.max_pool2d(taken.to(points), NEAR, 1, NEAR // 2)
    free = allowed.any(1, keepdim=True) & ~staying
    new = highest(lots.where(free, -math.inf), counts - staying.flatten(1).sum(1))
    return draws[:, 2:].round().where(new & allowed, points.where(staying, originals))


def probe_values(best: Best, rows: Tensor, rivals: Tensor, generator: torch.Generator) -> None:
    """Measure the slopes that the gradient hides, by sending one value at a time to its farther end."""
    channels, height, width = shape = best.originals.shape[1:]
    order = torch.randperm(height * width, generator=generator, device="cpu").to(rows.device)
    entries = (order[:, None] + height * width * torch.arange(channels, device=rows.device)).flatten()
    for row in best.unfinished(rows)[:, None]:
        image, own = best.originals[row].flatten(), rivals[row][0]
        slopes = image.new_zeros(len(own), len(image))
        for probed in entries[best.open[row].flatten()[entries]][:MOST_PROBES].split(best.rows_at_once):
            ends, repeated = (image[probed] < 0.5).to(image), row.expand(len(probed))
            points = image.repeat(len(probed), 1).scatter_(1, probed[:, None], ends[:, None])
            logits, _ = best.ask(repeated, points.view(-1, *shape))
            for at, rival in enumerate(own.split(1)):
                before = best.lead(row, best.clean_logits[row], rival)
                rise = best.lead(repeated, logits, rival.expand(len(probed))) - before
                slopes[at, probed] = (rise / (ends - image[probed])).nan_to_num(0, 0, 0)
        take_the_steepest(best, row.expand(len(own)), slopes.view(-1, *shape))
