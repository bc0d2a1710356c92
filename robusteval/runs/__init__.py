"""The run folder: write it, resume it, read it and verify it."""

from robusteval.runs.folder import Run, load_run
from robusteval.runs.verify import verify_run

__all__ = ["Run", "load_run", "verify_run"]
