"""What every decision can do."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from robusteval.core.images import as_tensor
from robusteval.core.nested import outline, parts_of
from robusteval.errors import InputError

Names = Sequence[str] | None
LISTED = 6


class Decision(abc.ABC):
    """`outputs` are the model's for some rows, and `original` is its output for their original, as a batch of one."""

    @abc.abstractmethod
    def __call__(self, outputs: Any, original: Any) -> Any:
        """One boolean for each row: is the model fooled?"""

    @property
    @abc.abstractmethod
    def meaning(self) -> str:
        """Completes "An image counts as fooled when"."""

    @property
    @abc.abstractmethod
    def argument(self) -> str | None:
        """The text that makes this decision again, if one does."""

    @abc.abstractmethod
    def describe(self, output: Any, original: Any, names: Names) -> str:
        """One row's answer, in a few words."""

    def answer(self, output: Any, names: Names, channels_last: bool = False) -> Any:
        """The part of the model's output that is judged. Reading it a second time changes nothing."""
        return output

    def check(self, originals: Sequence[Any]) -> None:  # noqa: B027
        """Refuse outputs for clean images that show the decision to be set up wrongly."""


@dataclass(frozen=True)
class ReadyMade(Decision):
    """Its first option is its threshold."""

    name: ClassVar[str]

    @property
    def argument(self) -> str:
        first, *others = dataclasses.fields(self)
        options = [] if (threshold := getattr(self, first.name)) is None else [f"{threshold:.15g}"]
        options += [f"{o.name}={getattr(self, o.name)}" for o in others if getattr(self, o.name) != o.default]
        return f"{self.name}:{','.join(options)}".removesuffix(":")

    def __str__(self) -> str:
        return self.argument

    def with_threshold(self, threshold: float) -> ReadyMade:
        return dataclasses.replace(self, **{dataclasses.fields(self)[0].name: threshold})

    def _check_option(self, option: str, low: float = -math.inf, high: float = math.inf) -> None:
        value = getattr(self, option)
        if value is not None and not (isinstance(value, float) and low < value < high):
            wanted = f" between {low:g} and {high:g}" if math.isfinite(low) else ""
            raise InputError(f"`fooled` has {value!r} for the {option} of {self.name}; give a number{wanted}.")

    def _chosen(self, output: Any, usual: Sequence[str]) -> Tensor:
        """The only output, or the one with the most usual name."""
        if (parts := parts_of(output)) is None:
            return as_tensor(output, "the model's output")
        given = {name: part for name, part in parts.items() if part is not None}
        for name in usual if len(given) > 1 else given:
            if name in given:
                return self._chosen(given[name], usual)
        raise InputError(
            f"The model has several outputs, {outline(output)}, and nothing tells which one '{self.name}' is to judge. "
            "Give its name or position as `output`."
        )

    def _unfit(self, output: Any, wanted: str) -> InputError:
        return InputError(
            f"fooled='{self.name}' needs {wanted}, but the model returns {outline(output)}. "
            "Choose another `output`, give a function of your own as `fooled`, or fooled='label' for a classifier."
        )


def listed(things: Sequence[str], nothing: str) -> str:
    more = f" and {len(things) - LISTED} more" if len(things) > LISTED else ""
    return ", ".join(things[:LISTED]) + more if things else nothing


def name_of(number: int, names: Names | Mapping[int, str]) -> str:
    return str(names[number]) if names and 0 <= number < len(names) else f"class {number}"
