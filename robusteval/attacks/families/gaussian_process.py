"""The Bayes attack's Gaussian process, on BoTorch."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from robusteval.attacks.base import Task

RAW_POINTS = 200
LATENT_BOX = 2.0
OPTIMISER_STEPS = 5


class ExpectedImprovement:
    """Fits a Matérn-5/2 process to the failed points and proposes the next. It runs on the CPU, in float64."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._fitted: dict[str, Any] = {}

    def propose(self, failed: Tensor) -> Tensor | None:
        """None where the fit breaks down; the caller then samples at random and keeps its count."""
        from linear_operator.utils.errors import NanError, NotPSDError

        raw = (self._task.rand(RAW_POINTS, 1, failed.shape[1]) * 2 - 1) * LATENT_BOX
        with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # BoTorch objects to constant outputs, which this method always has.
            try:
                proposal = self._maximise(self._fit(failed.cpu().double()), raw.cpu().double())
            except (NanError, NotPSDError):
                return None
        return proposal.to(failed) if proposal.isfinite().all() else None

    def _fit(self, points: Tensor) -> Any:
        from botorch.models import SingleTaskGP
        from botorch.models.utils.gpytorch_modules import (
            get_gaussian_likelihood_with_gamma_prior,
            get_matern_kernel_with_gamma_prior,
        )
        from botorch.optim.fit import fit_gpytorch_mll_scipy
        from gpytorch.mlls import ExactMarginalLogLikelihood

        process = SingleTaskGP(
            points,
            points.new_full((len(points), 1), -1.0),
            likelihood=get_gaussian_likelihood_with_gamma_prior(),
            covar_module=get_matern_kernel_with_gamma_prior(points.shape[1]),
            outcome_transform=None,
        )
        with torch.no_grad():  # Each fit goes on from the last, so a few steps are enough.
            for name, parameter in process.named_parameters():
                parameter.copy_(self._fitted.get(name, parameter))
        likelihood = ExactMarginalLogLikelihood(process.likelihood, process).train()
        fit_gpytorch_mll_scipy(likelihood, options={"maxiter": OPTIMISER_STEPS})
        self._fitted = {name: parameter.detach() for name, parameter in process.named_parameters()}
        return process.eval()

    @staticmethod
    def _maximise(process: Any, raw: Tensor) -> Tensor:
        from botorch.acquisition import LogExpectedImprovement
        from botorch.generation import gen_candidates_scipy

        acquisition = LogExpectedImprovement(process, best_f=-1.0)
        with torch.no_grad():
            start = raw[acquisition(raw).argmax()][None]
        best, _ = gen_candidates_scipy(
            start, acquisition, -LATENT_BOX, LATENT_BOX, options={"maxiter": OPTIMISER_STEPS}
        )
        return best.detach().flatten()
