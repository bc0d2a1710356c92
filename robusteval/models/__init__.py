"""Getting a user's model into one form, or saying clearly why not."""

from robusteval.models.classifier import Classifier
from robusteval.models.loading import load_model
from robusteval.models.networks import CifarNet, MnistNet, ResNet20, SmallNet

__all__ = ["CifarNet", "Classifier", "MnistNet", "ResNet20", "SmallNet", "load_model"]
