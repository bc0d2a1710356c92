"""Which examples to show, and their pictures."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

from PIL import Image
from torch import Tensor

from robusteval.runs.images import to_picture
from robusteval.verdict.records import Record

SMALL_SIDE = 96
LARGEST_SIDE = 224


@dataclass(frozen=True)
class Panels:
    original: Tensor
    adversarial: Tensor
    perturbation: Tensor
    """Magnified around mid-grey, so that its largest entry is black or white."""
    untouched: Tensor
    """White where a value is unchanged; grey where only some channels are."""
    magnification: float


def panels(original: Tensor, example: Tensor) -> Panels:
    delta = example - original
    magnification = 0.5 / max(float(delta.abs().max()), 1e-12)
    return Panels(original, example, 0.5 + magnification * delta, delta.eq(0).float().mean(0, True), magnification)


def data_uri(image: Tensor, largest: int = LARGEST_SIDE) -> str:
    """Small images exactly; photographs as JPEG, which keeps the report small."""
    picture, buffer = to_picture(image), io.BytesIO()
    kind = "png" if max(picture.size) <= SMALL_SIDE else "jpeg"
    picture.thumbnail((largest, largest), Image.Resampling.LANCZOS)
    picture.save(buffer, kind, quality=85)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def representative(records: Sequence[Record], key: str, each: int = 4) -> dict[str, list[Record]]:
    """The examples at both ends and in the middle of the order by `key`, none twice."""
    found = sorted((record for record in records if record.found), key=lambda record: getattr(record, key))
    ends = min(each, len(found) // 3)
    typical = min(each, len(found) - 2 * ends)
    middle = (len(found) - typical) // 2
    groups = {
        "Most fragile": found[:ends],
        "Typical": found[middle : middle + typical],
        "Hardest": found[len(found) - ends :],
    }
    return {title: members for title, members in groups.items() if members}
