"""A network together with its conventions."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from robusteval.core.answers import Model, scores_or_labels
from robusteval.core.conventions import Conventions
from robusteval.core.facts import conventions_of, facts_of
from robusteval.core.outputs import judged_output
from robusteval.core.statistics import per_channel
from robusteval.models.fingerprints import fingerprint as fingerprint
from robusteval.models.front_end import FrontEnd
from robusteval.notes import Note

# The first release's names.
Preprocessing = Conventions
preprocessing_of = conventions_of


class Classifier(nn.Module):
    """Takes (N, C, H, W) RGB images in [0, 1] and returns scores or labels, or what `fooled` judges.

    `load_model` makes one.
    """

    reads_answers = True
    notes: tuple[Note, ...] = ()
    """What was said while it was loaded. Every run of it repeats them."""
    mean: Tensor | None
    std: Tensor | None

    def __init__(
        self,
        network: Model,
        preprocessing: Conventions,
        spec: dict[str, Any] | None = None,
        front_end: FrontEnd | None = None,
    ) -> None:
        super().__init__()
        self.front_end = front_end
        self.network = network
        self.preprocessing = preprocessing
        self.spec = spec
        """The arguments of `load_model` that make this model again."""
        weights = next(network.parameters(), None) if isinstance(network, nn.Module) else None
        for name, values in (("mean", preprocessing.mean), ("std", preprocessing.std)):
            buffer = None if values is None else torch.tensor(values, dtype=torch.float32).view(-1, 1, 1)
            if buffer is not None and weights is not None:
                buffer = buffer.to(weights)
            self.register_buffer(name, buffer, persistent=False)

    @property
    def conventions(self) -> Conventions:
        return self.preprocessing

    @property
    def rounds_input(self) -> bool:
        """It sees nothing finer than 8 bits."""
        return facts_of(self).rounds_input

    def network_input(self, images: Tensor) -> Tensor:
        conventions = self.conventions
        if self.front_end is not None:
            images = self.front_end(images)
        if conventions.channel_order == "bgr" and images.shape[1] >= 3:
            images = torch.cat([images[:, :3].flip(1), images[:, 3:]], 1)
        if conventions.input_range != (0, 1):
            black, white = conventions.input_range
            images = images * (white - black) + black
        if self.mean is not None and self.std is not None:
            # A service's rows stay on the host, and the threads that send them must not read from a GPU.
            held: Any = self if self.mean.device == images.device else conventions
            images = (images - per_channel(held.mean, images)) / per_channel(held.std, images)
        return images.permute(0, 2, 3, 1).contiguous() if conventions.layout == "channels-last" else images

    def forward(self, images: Tensor) -> Any:
        rows, read = len(images), judged_output if self.conventions.fooled else scores_or_labels
        return read(self.network(self.network_input(images)), rows, self.conventions)


class Backbone(Classifier):
    """A network that is called for its inner feature maps. Its output is passed on unread."""

    def forward(self, images: Tensor) -> Any:
        return self.network(self.network_input(images))
