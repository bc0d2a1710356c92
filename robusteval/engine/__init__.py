"""The only code that calls the model for an attack: budget, clipping, batching, seeds and confirmation."""

from robusteval.engine.pool import Pool
from robusteval.engine.result import AttackResult
from robusteval.engine.run import run_attack

__all__ = ["AttackResult", "Pool", "run_attack"]
