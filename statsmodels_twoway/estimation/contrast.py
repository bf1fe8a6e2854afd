"""The difference between the nonparametric estimate and that of a simpler model."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .corrections import correction
from .covariance import Covariance, CovarianceRequest, sum_of_squares
from .estimate import Estimate
from .orthogonal import OrthogonalFit


def contrast(fit: OrthogonalFit, simple: Estimate) -> tuple[Array, Covariance]:
    """Return the difference of the estimates, and its two-way clustered covariance.

    Both estimates are weighted sums of the same errors, so the difference of their influence
    functions is the difference of the weights times the error. Under the null the simpler
    model's residuals estimate that error best. Neither estimator has to be efficient.
    """
    weights = 1.0 if simple.weights is None else simple.weights
    gap = fit.outcome_weights() - np.tensordot(simple.bread, simple.regressors * weights, 1)
    request = CovarianceRequest()
    factors = correction(simple, request.df_correction, request.debiased)
    covariance = sum_of_squares(gap * simple.resid, simple, request, factors)
    return fit.estimate.params - simple.params, covariance
