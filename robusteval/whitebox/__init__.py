"""Attacks that use the model's gradients. They are no hard-label attacks, and stand apart from the engine."""

from robusteval.whitebox.reference import WHITE_BOX, run_reference
from robusteval.whitebox.sparse import sparse_gradient_examples

__all__ = ["WHITE_BOX", "run_reference", "sparse_gradient_examples"]
