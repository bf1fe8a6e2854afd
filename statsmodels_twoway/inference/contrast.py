"""The difference between the nonparametric estimate and that of a simpler model."""

from __future__ import annotations

import numpy as np

from ..estimation.estimate import Estimate
from ..estimation.orthogonal import OrthogonalFit
from ..linalg.grids import Array
from ..tuning import TUNING
from .corrections import correction
from .covariance import CovarianceRequest, sum_of_squares
from .matrices import Covariance


def contrast(fit: OrthogonalFit, simple: Estimate) -> tuple[Array, Covariance]:
    """Return the difference of the estimates, and its two-way clustered covariance.

    Both estimates are weighted sums of the same errors, so the difference of their influence
    functions is the difference of their weights times the error. Neither has to be efficient.
    That difference has two parts. One lies in what the smoother leaves, and takes the
    nonparametric residuals for the errors. The other lies in what it removes, which only the
    simpler model's residuals see. For weights W that are not symmetric, W stands in for W′.
    """
    theirs = simple.outcome_weights
    shared = fit.residualize(theirs)
    kept, removed = fit.residualize(fit.outcome_weights) - shared, theirs - shared
    request = CovarianceRequest()
    factors, own_factors = (correction(e, request.df_correction, True) for e in (simple, fit))
    influence = kept * fit.resid * (own_factors.cell / factors.cell) ** 0.5 - removed * simple.resid
    influence *= TUNING.contrast_inflation**0.5
    found = sum_of_squares(influence, np.ones(fit.resid.shape), simple, request, factors)
    return fit.params - simple.params, found
