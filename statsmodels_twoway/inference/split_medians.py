"""The median over repeated sample splits (Chernozhukov et al. 2018, section 3.4)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.estimate import Estimate
from .clustering import with_variances
from .covariance import Covariance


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
    """Add each split's squared distance from the median to its covariance, and take medians.

    Only the variances are medians. The correlations are those of the mean, which is always valid.
    """
    gaps = [estimate.params - median.params for estimate in estimates]
    wider = np.array(
        [c.matrix + np.outer(gap, gap) for c, gap in zip(covariances, gaps, strict=True)]
    )
    variances = np.median(np.diagonal(wider, axis1=1, axis2=2), axis=0)
    return replace(covariances[0], matrix=with_variances(wider.mean(axis=0), variances))
