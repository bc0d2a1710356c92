"""`robusteval check`: a look at a model and its images, before hours are spent on them."""

from robusteval.checking.check import check_model

__all__ = ["check_model"]
