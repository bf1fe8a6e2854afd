"""The median over repeated sample splits (Chernozhukov et al. 2018, section 3.4)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.estimate import Estimate
from .matrices import Covariance, mean_ratio


def median_estimate(estimates: list[Estimate]) -> tuple[Estimate, int]:
    """Return the median coefficients, with the residuals of the nearest split, and its number."""
    if len(estimates) == 1:
        return estimates[0], 0
    every = np.array([estimate.params for estimate in estimates])
    params = np.median(every, axis=0)
    central = int(np.argmin((np.abs(every - params) / (every.std(axis=0) + 1e-300)).sum(axis=1)))
    nearest = estimates[central]
    effects = nearest.problem.data.residual(params) - nearest.resid
    return replace(nearest, params=params, effects=effects), central


def median_covariance(
    median: Estimate, estimates: list[Estimate], covariances: list[Covariance]
) -> Covariance:
    """Add each split's squared distance from the median to its covariance, and take the median.

    That is the middle one of these matrices, ranked by their size relative to their mean.

    References
    ----------
    Chernozhukov et al. (2018), Double/debiased machine learning for treatment and structural
    parameters, Econometrics Journal.
    """
    gaps = [estimate.params - median.params for estimate in estimates]
    wider = np.array(
        [c.matrix + np.outer(gap, gap) for c, gap in zip(covariances, gaps, strict=True)]
    )
    order = np.argsort([mean_ratio(matrix, wider.mean(axis=0)) for matrix in wider])
    middle = order[[(len(order) - 1) // 2, len(order) // 2]]
    return replace(covariances[0], matrix=wider[middle].mean(axis=0))
