"""Labels in one form: a list with one class index for each image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from robusteval.core.images import as_tensor
from robusteval.errors import InputError


def checked_classes(values: Any, count: int, what: str) -> list[int]:
    """One class index for each of `count` images."""
    classes = as_tensor(values, what).cpu()
    if classes.shape == (count, 1):
        classes = classes[:, 0]
    if classes.shape != (count,):
        raise InputError(
            f"The {what} have shape {tuple(classes.shape)} for {count} images; give one whole number per image."
            + (_rows_remedy(classes) if len(classes.shape) > 1 and len(classes) == count else "")
        )
    if classes.is_floating_point() and not (classes.isfinite().all() and classes.eq(classes.round()).all()):
        raise InputError(f"The {what} are not whole numbers; give class indices.")
    if count and classes.long().min() < 0:
        raise InputError(f"The {what} include {int(classes.min())}; they are counted from 0.")
    return classes.long().tolist()


def numbered(labels: Any, names: Sequence[str] | None) -> Any:
    """Labels that are no indices but names of classes, such as "cat" or an estimator's -1, as indices."""
    values = labels.tolist() if hasattr(labels, "tolist") and names else labels
    if not (names and isinstance(values, (list, tuple))):
        return labels
    places = {str(name): place for place, name in reversed(list(enumerate(names)))}
    words = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    are_texts = all(isinstance(value, str) for value in values)
    # With the classes -1, 0 and 1, a label 1 could be either.
    is_clear = are_texts or all(place == int(name) for name, place in places.items() if name.isdecimal())
    return [places[word] for word in words] if words and is_clear and set(words) <= places.keys() else labels


def _rows_remedy(rows: Tensor) -> str:
    if rows.ndim > 2:
        return " For a segmentation or a detector, say so: load_model(model, fooled='segmentation'), or 'detection'."
    if bool(((rows.float().sum(1) - 1).abs() < 1e-2).all()):
        return " For these one-hot or soft rows, that is their argmax(1)."
    return " For a multi-label model, say so: load_model(model, fooled='labels')."


def check_in_range(classes: list[int], known: int | None, what: str) -> None:
    if known is not None and classes and max(classes) >= known:
        raise InputError(
            f"The {what} include class {max(classes)}, but the model has {known} classes (0 to {known - 1}). "
            "Number them as the model does."
        )
