"""The example with the fewest changed pixels that any search has shown to the model."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from robusteval.core.answers import ABSTAINED, Model, predicted_labels
from robusteval.core.pixels import lengths
from robusteval.engine.chunks import default_rows
from robusteval.engine.oracle import Oracle
from robusteval.whitebox.gradients import NoGradientError, input_gradient

SAFE_LEAD = 1e-5
"""Of the largest score. Scores shift by less with the batch size, so such an example is confirmed alone too."""


class Best:
    """Searches ask the model through it. `rows` always name images of the group, and may repeat."""

    def __init__(
        self,
        oracle: Oracle,
        searched: Model,
        originals: Tensor,
        wanted: Tensor,
        masks: Tensor | None,
        *,
        targeted: bool,
        enough: int,
    ) -> None:
        """`wanted` holds the class to reach or, untargeted, the one to leave. `searched` is the model, or its copy."""
        self._oracle, self._searched, self._wanted = oracle, searched, wanted
        self._targeted, self._enough = targeted, enough
        self.rows_at_once = default_rows(originals[0].numel(), originals.device)
        self.originals, self.examples = originals, originals.clone()
        self.open = torch.ones_like(originals, dtype=torch.bool) if masks is None else masks.to(originals.device)
        self.counts = originals.new_full((len(originals),), math.inf)
        self._open_pixels = self.open.any(1).flatten(1).sum(1).to(originals)
        if (scores := oracle.scores(originals, searched)).ndim != 2:
            raise NoGradientError("The reference needs class scores, and this model gives labels. Use `sparse-evo`.")
        self._gives_probabilities = bool((scores >= 0).all() and ((scores.sum(1) - 1).abs() < 1e-2).all())
        self.clean_logits = self._logits(scores)

    def unfinished(self, rows: Tensor | None = None) -> Tensor:
        rows = torch.arange(len(self.counts), device=self.counts.device) if rows is None else rows
        return rows[self.counts[rows] > self._enough]

    def next_counts(self, rows: Tensor, share: float = 1.0) -> Tensor:
        """How many pixels to try: `share` of the best count, and at least one fewer."""
        counts = self.counts[rows]
        return (share * counts).floor().minimum(counts - 1).minimum(self._open_pixels[rows]).clamp_min(1).long()

    def rivals(self, count: int) -> Tensor:
        """(images, at most `count`): the likeliest classes that would count as a success."""
        if self._targeted:
            return self._wanted[:, None]
        others = self.clean_logits.scatter(1, self._wanted[:, None], -math.inf)
        return others.topk(min(count, others.shape[1] - 1)).indices

    def ask(self, rows: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The logits of these changed images, and which of them fool the model."""
        scores = torch.cat([self._oracle.scores(part, self._searched) for part in points.split(self.rows_at_once)])
        return self._logits(scores), self._keep(rows, points, scores)

    def slopes(self, rows: Tensor, points: Tensor, rivals: Tensor | None = None) -> Tensor:
        """The gradient of `lead`, within the masks."""
        scores, gradient = input_gradient(
            self._oracle, points, lambda scores: self.lead(rows, self._logits(scores), rivals)
        )
        self._keep(rows, points, scores)
        return gradient * self.open[rows]

    def lead(self, rows: Tensor, logits: Tensor, rivals: Tensor | None = None) -> Tensor:
        """Above 0 where the model is fooled: into `rivals`, or by default into any class that counts."""
        wanted = self._wanted[rows, None].clone()  # Autograd cannot keep a tensor that inference mode made.
        own, others = logits.gather(1, wanted), logits.scatter(1, wanted, -math.inf)
        if self._targeted:
            return (own - others.amax(1, keepdim=True))[:, 0]
        rival = others.amax(1, keepdim=True) if rivals is None else logits.gather(1, rivals[:, None].clone())
        return (rival - own)[:, 0]

    def _logits(self, scores: Tensor) -> Tensor:
        """A sure model's probabilities hardly move. An abstention that is no success is nothing to aim at."""
        logits = scores.float().clamp_min(1e-37).log() if self._gives_probabilities else scores.float()
        conventions = self._oracle.conventions
        if conventions.abstaining_class is None or conventions.abstention_fools:
            return logits
        return logits.masked_fill(
            torch.arange(logits.shape[1], device=logits.device) == conventions.abstaining_class, -1e4
        )

    def _keep(self, rows: Tensor, points: Tensor, scores: Tensor) -> Tensor:
        labels, wanted = predicted_labels(scores, self._oracle.conventions), self._wanted[rows]
        fooled = labels == wanted if self._targeted else (labels != wanted) & (labels != ABSTAINED) & ~labels.isnan()
        scale = 1 if self._gives_probabilities else scores.float().nan_to_num(0, 0, 0).abs().amax(1)
        fooled &= self.lead(rows, self._logits(scores)) >= SAFE_LEAD * scale
        counts = lengths(points - self.originals[rows], "l0").where(fooled, math.inf)
        for at in (counts < self.counts[rows]).nonzero()[:, 0].tolist():
            if counts[at] < self.counts[row := rows[at]]:
                self.counts[row], self.examples[row] = counts[at], points[at]
        return fooled
