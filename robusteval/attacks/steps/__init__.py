"""Steps that any attack may use."""

from robusteval.attacks.steps.asking import ask, bisect, to_boundary, within

__all__ = ["ask", "bisect", "to_boundary", "within"]
