"""The adversarially trained networks of Dathathri et al., whose robust accuracy has been proven."""

from torch import nn


class DefendedNet(nn.Sequential):
    def __init__(self, channels: int, side: int) -> None:
        super().__init__(
            nn.Conv2d(channels, 16, 4, 2, 1),
            nn.ReLU(),
            nn.Conv2d(16, 32, 4, 2, 1),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(2 * side * side, 100),
            nn.ReLU(),
            nn.Linear(100, 10),
        )
        self.input_shape = (channels, side, side)
