"""A callback of which one Trainer may have several."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from pytorch_lightning import Callback, LightningModule, Trainer


class Sibling(Callback):
    """Its state and its logged keys are told from those of its siblings by its settings, never by its position."""

    def __init__(self, name: str | None, identity: dict[str, Any]) -> None:
        self.name, self._identity = name, {"name": name, **identity}
        self._is_alone = False

    @property
    def state_key(self) -> str:
        """Lightning wants distinct keys before any hook can count the siblings. One alone keeps its state when its
        settings change."""
        return type(self).__qualname__ + ("" if self._is_alone else repr(self._identity))

    def siblings(self, trainer: Trainer) -> list[Self]:
        """This callback included, in an order that does not depend on the Trainer's."""
        others = [
            other for other in getattr(trainer, "callbacks", ()) if type(other) is type(self) and other is not self
        ]
        return sorted([self, *others], key=lambda sibling: repr(sibling._identity))

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._is_alone = len(self.siblings(trainer)) == 1

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._is_alone = False

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        states = checkpoint.get("callbacks", {})
        if len(self.siblings(trainer)) == 1 and self.state_key in states:  # Also once the fit is over.
            states[type(self).__qualname__] = states.pop(self.state_key)

    def tag(self, trainer: Trainer) -> str:
        """What follows a logged key: the name, or else the settings that set this callback apart."""
        if self.name:
            return f"/{self.name}"
        unnamed = [sibling._identity for sibling in self.siblings(trainer) if not sibling.name]
        apart = [key for key, value in self._identity.items() if any(other.get(key) != value for other in unnamed)]
        if "attack" in apart:
            apart = [key for key in apart if key != "options" or _share_an_attack(unnamed)]
        return "/" * bool(apart) + ",".join(f"{key}={self._identity[key]}" for key in apart)

    def log_figures(self, trainer: Trainer, module: LightningModule, figures: Mapping[str, float]) -> None:
        tagged = {key + self.tag(trainer): value for key, value in figures.items()}
        module.log_dict(tagged, sync_dist=True, reduce_fx="max")  # Every process holds the same figures.


def _share_an_attack(identities: list[dict[str, Any]]) -> bool:
    return len({identity["attack"] for identity in identities}) < len(identities)
