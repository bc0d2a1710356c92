"""A detection is lost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from robusteval.core.checks import check_choice
from robusteval.core.decisions.base import Names, ReadyMade, listed, name_of
from robusteval.core.images import as_tensor
from robusteval.core.nested import parts_of
from robusteval.errors import InputError

_LOST = {"any": "one of the detections", "best": "the surest of the detections", "all": "each of the detections"}
_FORMS = (
    "`boxes`, `scores` and `labels`, as torchvision gives them; `logits` and `pred_boxes`, as Hugging Face does; or "
    "rows of (x1, y1, x2, y2, score, class) for each image"
)
SCORE, CLASS = 4, 5


@dataclass(frozen=True)
class Detection(ReadyMade):
    """It reads every form as one tensor for each image, with rows of (x1, y1, x2, y2, score, class)."""

    name = "detection"
    score: float = 0.5
    overlap: float = 0.5
    lost: str = "any"

    def __post_init__(self) -> None:
        self._check_option("score", 0, 1)
        self._check_option("overlap", 0, 1)
        check_choice(self.lost, "option `lost` of detection", tuple(_LOST))

    @property
    def meaning(self) -> str:
        return (
            f"{_LOST[self.lost]} in the original is lost: no box of its class with a score of {self.score:g} or more "
            f"overlaps it by {self.overlap:g}"
        )

    def answer(self, output: Any, names: Names, channels_last: bool = False) -> list[Tensor]:
        try:
            is_each = isinstance(output, (list, tuple)) and not hasattr(output, "_fields")
            found = [_rows(part, names) for part in output] if is_each else list(_rows(output, names))
        except (KeyError, RuntimeError, IndexError) as error:
            raise self._unfit(output, _FORMS) from error
        found = [rows if rows.numel() else rows.reshape(0, CLASS + 1) for rows in found]
        if any(rows.ndim != 2 or rows.shape[1] != CLASS + 1 for rows in found):
            raise self._unfit(output, _FORMS)
        return found

    def check(self, originals: Any) -> None:
        rows = torch.cat([self._sure(original[0]).cpu() for original in originals])
        if (rows[:, 2:4] < rows[:, :2]).any() or rows[:, SCORE].gt(1).any() or rows[:, CLASS].frac().any():
            raise InputError(
                "The model's detections are not corners, a score up to 1 and a class: (x1, y1, x2, y2, score, class). "
                "Wrap the model in a function that returns them so."
            )

    def __call__(self, outputs: list[Tensor], original: list[Tensor]) -> Tensor:
        """Where the original has no detection, every row counts as fooled, so the image is not attacked."""
        before = self._sure(original[0])[: 1 if self.lost == "best" else None]
        lost = torch.stack([self._lost(rows, before) for rows in outputs])
        return lost.any(1) if self.lost != "all" and len(before) else lost.all(1)

    def describe(self, output: list[Tensor], original: list[Tensor], names: Names) -> str:
        now, before = self._sure(output[0]), self._sure(original[0])
        text = listed([f"{name_of(int(row[CLASS]), names)} {row[SCORE]:.2f}" for row in now.tolist()], "no detection")
        lost = listed([name_of(int(kind), names) for kind in before[self._lost(now, before), CLASS].tolist()], "")
        return f"{text} (lost: {lost})" if lost else text

    def _sure(self, rows: Tensor) -> Tensor:
        rows = rows[rows[:, SCORE] >= self.score]
        return rows[rows[:, SCORE].argsort(descending=True, stable=True)]

    def _lost(self, now: Tensor, before: Tensor) -> Tensor:
        old, new = before[:, None], now[None]
        shared = (old[..., 2:4].minimum(new[..., 2:4]) - old[..., :2].maximum(new[..., :2])).clamp_min(0).prod(-1)
        both = sum((box[..., 2:4] - box[..., :2]).prod(-1) for box in (old, new)) - shared
        kept = (shared >= self.overlap * both) & (old[..., CLASS] == new[..., CLASS]) & (new[..., SCORE] >= self.score)
        return ~kept.any(1)


def _rows(output: Any, names: Names) -> Tensor:
    """For one image, or for a batch."""
    if (parts := parts_of(output)) is None:
        return as_tensor(output, "the model's detections").float()
    if "pred_boxes" in parts:
        centre, size = _part(parts, "pred_boxes").split(2, -1)
        boxes = torch.cat([centre - size / 2, centre + size / 2], -1)
        scores, classes = _probabilities(_part(parts, "logits"), names).max(-1)
    else:
        boxes, scores = _part(parts, "boxes"), _part(parts, "scores")
        key = next((key for key in ("labels", "classes") if key in parts), None)
        classes = torch.zeros_like(scores) if key is None else _part(parts, key)
    return torch.cat([boxes, scores[..., None], classes.to(scores)[..., None]], -1)


def _part(parts: Mapping[Any, Any], name: str) -> Tensor:
    return as_tensor(parts[name], f"the model's {name}").float()


def _probabilities(logits: Tensor, names: Names) -> Tensor:
    """DETR has a last class for no object. Its successors have none, and score each class on its own."""
    if not names or logits.shape[-1] - len(names) not in (0, 1):
        raise InputError(
            f"The detector has {logits.shape[-1]} logits for each box, and {len(names or ())} class names. Give every "
            "name as `classes`: their number tells whether the last logit stands for no object."
        )
    return logits.sigmoid() if logits.shape[-1] == len(names) else logits.softmax(-1)[..., :-1]
