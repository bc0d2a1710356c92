"""A data set's own class numbers, as the model's."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from robusteval.core.conventions import Conventions
from robusteval.data.sets import ImageSet, sentences
from robusteval.models.class_matching import BOXES as BOXES
from robusteval.models.class_matching import ClassMatcher as ClassMatcher
from robusteval.models.class_matching import as_number as as_number
from robusteval.notes import warn


def in_model_order(images: ImageSet, own_names: Sequence[str], conventions: Conventions) -> ImageSet:
    """A data set numbers its own classes from 0, which need not be how the model numbers them."""
    matcher = ClassMatcher(conventions)
    if not (matcher.names and own_names) or images.labels is None:
        return images
    if (indices := matcher.renumbering(own_names)) is None and not matcher.shares_numbering(own_names):
        doubt = (
            f"The data set's classes ({', '.join(own_names[:3])}, …) are not the model's, and its numbers are taken "
            "as they are. If they mean other classes to the model, give `classes` in the data set's words."
        )
        warn("classes-unmatched", doubt)
        return dataclasses.replace(images, note=sentences(images.note, doubt))
    if indices is None or indices == list(range(len(indices))):
        return images
    if not all(label < len(indices) for label in images.labels):  # EMNIST's letters count from 1.
        return images
    note = sentences(images.note, "Its classes are matched to the model's by name.")
    return dataclasses.replace(images, labels=[indices[label] for label in images.labels], note=note)
