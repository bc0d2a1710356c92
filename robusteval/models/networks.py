"""The small networks of the paper's experiments, the demo and the training guide."""

from __future__ import annotations

import torch.nn.functional as F
from torch import Tensor, nn


def _convolution_pair(inputs: int, outputs: int) -> list[nn.Module]:
    return [
        nn.Conv2d(inputs, outputs, 3),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
        nn.Conv2d(outputs, outputs, 3),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
        nn.MaxPool2d(2),
    ]


class _CarliniWagnerNet(nn.Module):
    """Four convolutions and three dense layers, named as in the published weights."""

    def __init__(self, channels: int, side: int, width: int, hidden: int, num_classes: int, dropout: float) -> None:
        super().__init__()
        self.features = nn.Sequential(*_convolution_pair(channels, width), *_convolution_pair(width, 2 * width))
        last_side = ((side - 4) // 2 - 4) // 2
        self.fc1 = nn.Linear(2 * width * last_side**2, hidden)
        self.fc2 = nn.Linear(hidden, hidden)
        self.fc3 = nn.Linear(hidden, num_classes)
        self.dropout = nn.Dropout(dropout)
        self.input_shape = (channels, side, side)

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.dropout(F.relu(self.fc1(self.features(images).flatten(1))))
        return self.fc3(self.dropout(F.relu(self.fc2(hidden))))


class MnistNet(_CarliniWagnerNet):
    """The MNIST network that Zhou et al. attack. Takes (N, 1, 28, 28) in [0, 1]."""

    def __init__(self, num_classes: int = 10, dropout: float = 0.5) -> None:
        super().__init__(1, 28, 32, 200, num_classes, dropout)


class CifarNet(_CarliniWagnerNet):
    """The CIFAR-10 network that Zhou et al. attack. Takes (N, 3, 32, 32) in [0, 1]."""

    def __init__(self, num_classes: int = 10, dropout: float = 0.5) -> None:
        super().__init__(3, 32, 64, 256, num_classes, dropout)


class SmallNet(nn.Module):
    """Two strided convolutions and two dense layers: quick to train and to attack on a CPU."""

    def __init__(self, channels: int = 1, side: int = 28, width: int = 12, num_classes: int = 10) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(channels, width, 5, stride=2, padding=2),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, 2 * width, 3, stride=2, padding=1),
            nn.ReLU(inplace=True),
            nn.Flatten(),
            nn.Linear(2 * width * ((side + 3) // 4) ** 2, 64),
            nn.ReLU(inplace=True),
            nn.Linear(64, num_classes),
        )
        self.input_shape = (channels, side, side)

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images)


class _ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.padding = (outputs - inputs) // 2
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride=2 if self.padding else 1, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)

    def forward(self, features: Tensor) -> Tensor:
        residual = self.bn2(self.conv2(F.relu(self.bn1(self.conv1(features)), inplace=True)))
        if self.padding:
            features = F.pad(features[:, :, ::2, ::2], (0, 0, 0, 0, self.padding, self.padding))
        return F.relu(residual + features, inplace=True)


class ResNet20(nn.Module):
    """He et al.'s CIFAR-10 ResNet-20, with weightless shortcuts. Give `load_model` its mean and std."""

    def __init__(self, num_classes: int = 10) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 16, 3, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(_ResidualBlock(inputs, width), _ResidualBlock(width, width), _ResidualBlock(width, width))
            for inputs, width in ((16, 16), (16, 32), (32, 64))
        )
        self.linear = nn.Linear(64, num_classes)
        self.input_shape = (3, 32, 32)

    def forward(self, images: Tensor) -> Tensor:
        features = F.relu(self.bn1(self.conv1(images)), inplace=True)
        return self.linear(self.layer3(self.layer2(self.layer1(features))).mean((2, 3)))
