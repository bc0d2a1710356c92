"""Lightning callbacks. Import them from `robusteval.callbacks`."""

from .adversarial_training import AdversarialTraining
from .duration import DurationForecast
from .monitor import RobustnessMonitor
from .progress import QueryProgress
from .run_writer import RunWriter
from .wandb_dashboard import WandbDashboard

__all__ = [
    "AdversarialTraining",
    "DurationForecast",
    "QueryProgress",
    "RobustnessMonitor",
    "RunWriter",
    "WandbDashboard",
]
