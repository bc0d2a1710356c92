"""What a fit started from, so that its checkpoint is not taken for that of another model or of other images."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from robusteval.core.pixels import image_digest
from robusteval.errors import InputError
from robusteval.models.loading import load_model
from robusteval.notes import collecting
from robusteval.runs.files import read_json
from robusteval.runs.recheck import score_difference
from robusteval.runs.witnesses import SCORED, Asker, Witness

TRAINING_FILE = "fit.json"
READ_IMAGES = 256


def training_start(model: Any, images: Any) -> dict[str, Any]:
    """`images` is the training set. All of its labels count, and a sample of its pictures."""
    sample = [images[at]["image"] for at in range(0, len(images), 1 + len(images) // READ_IMAGES)]
    labels = [images.source.labels[index] for index in images.indices]
    content = hashlib.sha256(repr((list(map(int, labels)), list(map(image_digest, sample)))).encode())
    scores = _scores(model, sample[:SCORED])  # First, since a lazy layer has no weights until it is called.
    return {"images": content.hexdigest()[:16], "weights": _digests(model), "scores": scores}


def stored_training(folder: Path) -> dict[str, Any]:
    """Nothing for a folder that is older than the file."""
    if not (path := folder / TRAINING_FILE).is_file():
        return {}
    stored = read_json(path)
    if not (isinstance(stored, dict) and {"config", "images", "weights", "scores"} <= stored.keys()):
        raise InputError(f"{path} is damaged. Restore or delete it.")
    return stored


def start_changes(stored: dict[str, Any], now: dict[str, Any], model: Any) -> Iterator[str]:
    if not stored:
        return
    if stored["images"] != now["images"]:
        yield "the training images or their labels differ"
    elif changed := [name for name, digest in now["weights"].items() if stored["weights"].get(name) != digest]:
        with torch.random.fork_rng(devices=[]), collecting(silent=True):
            again = _digests(load_model(**model.spec))  # Weights that are drawn at random now differ again.
        if given := [name for name in changed if again.get(name) == now["weights"][name]]:
            yield f"the weights that it starts from differ, first of all {given[0]}"
    elif stored["scores"] and now["scores"]:
        sides = [
            [Witness("a training image", torch.zeros(0), 0, scores=torch.tensor(row)) for row in side["scores"]]
            for side in (stored, now)
        ]
        if difference := score_difference(sides[0], sides[1]):
            yield f"the model differs, though its weights do not: {difference}"


def _digests(model: Any) -> dict[str, str]:
    state = model.network.state_dict() if isinstance(model.network, nn.Module) else {}
    tensors = {name: value for name, value in state.items() if type(value) is Tensor and not value.is_quantized}
    return {
        name: hashlib.sha256(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes()).hexdigest()[:8]
        for name, tensor in tensors.items()
    }


def _scores(model: Any, images: list[Tensor]) -> list[list[float]] | None:
    """None for a randomised model, and for one that fails here: the training will say why, if it fails there too."""
    asker, asked = Asker(model, torch.device("cpu")), []
    with contextlib.suppress(RuntimeError, InputError), asker.ready():
        asked = [asker.scored("", image).scores for image in (*images, *images[:1])]
    rows = [scores.nan_to_num(0, 0, 0).tolist() for scores in asked if scores is not None]
    return rows[:-1] if rows and rows[0] == rows[-1] else None
