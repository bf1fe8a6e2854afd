"""The median over repeated sample splits (Chernozhukov et al. 2018, section 3.4)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.orthogonal import OrthogonalFit
from .matrices import Covariance, mean_ratio


def median_estimate(fits: list[OrthogonalFit]) -> OrthogonalFit:
    """Return the median coefficients, with the residuals and weights of the nearest split."""
    if len(fits) == 1:
        return fits[0]
    every = np.array([fit.params for fit in fits])
    params = np.median(every, axis=0)
    distances = np.abs(every - params) / (every.std(axis=0) + 1e-300)
    nearest = fits[int(np.argmin(distances.sum(axis=1)))]
    effects = nearest.problem.data.residual(params) - nearest.resid
    return replace(nearest, params=params, effects=effects, splits=tuple(fits))


def median_covariance(median: OrthogonalFit, covariances: list[Covariance]) -> Covariance:
    """Add each split's squared distance from the median to its covariance, and take the median.

    That is the middle one of these matrices, ranked by their size relative to their mean.

    References
    ----------
    Chernozhukov et al. (2018), Double/debiased machine learning for treatment and structural
    parameters, Econometrics Journal.
    """
    gaps = [estimate.params - median.params for estimate in median.splits]
    wider = np.array(
        [c.matrix + np.outer(gap, gap) for c, gap in zip(covariances, gaps, strict=True)]
    )
    order = np.argsort([mean_ratio(matrix, wider.mean(axis=0)) for matrix in wider])
    middle = order[[(len(order) - 1) // 2, len(order) // 2]]
    return replace(covariances[0], matrix=wider[middle].mean(axis=0))
