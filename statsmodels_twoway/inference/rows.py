"""The covariance of a regression in which regressors also vary between the rows of a cell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.estimate import Estimate
from ..linalg.grids import combine
from .allowances import Allowances
from .clustering import with_variances
from .corrections import Correction
from .covariance import Covariance, CovarianceRequest, covariance, sum_of_squares


def row_covariance(
    estimate: Estimate, request: CovarianceRequest, allowances: Allowances | None
) -> Covariance:
    """Return the covariance, with a cell's rows always in one cluster.

    A cell's score has two parts, from its mean and from the deviations within it. Only the first
    is shrunk by the smoothing, so only that is scaled up by the usual corrections.
    """
    if estimate.within_cells is None:
        return covariance(estimate, request, allowances)
    if request.kind == "unadjusted":
        raise ValueError(
            "cov_type='unadjusted' would take a cell's rows for independent. With repeated=True "
            "leave out cov_type, or use 'robust', which clusters by cell."
        )
    residual_weights = np.append(1.0, -estimate.params)
    within = combine(estimate.bread, np.tensordot(residual_weights, estimate.within_cells, 1)[1:])
    between, ones = estimate.outcome_weights * estimate.resid, np.ones(estimate.resid.shape)
    none = Correction(1.0, 1.0, 1.0)
    if request.df_correction == "fixest" and request.kind == "clustered":
        return sum_of_squares(between + within, ones, estimate, request, none)
    found = covariance(estimate, request, allowances)
    if np.vdot(within, within) <= 1e-20 * np.vdot(between, between):
        return found

    def of(scores: np.ndarray) -> Covariance:
        """As in the default's errors, a second way of clustering may not lower a variance."""
        joint = sum_of_squares(scores, ones, estimate, request, none)
        if request.kind != "clustered" or request.df_correction != "adaptive":
            return joint
        sides = (replace(request, clusters=(side,)) for side in request.clusters)
        each = [joint, *(sum_of_squares(scores, ones, estimate, side, none) for side in sides)]
        variances = np.max([np.diag(part.matrix) for part in each], axis=0)
        return replace(joint, matrix=with_variances(joint.matrix, variances), repaired=False)

    scale = np.sqrt(np.diag(found.matrix) / (np.diag(of(between).matrix) + 1e-300))
    return of(scale[:, None, None] * between + within)
