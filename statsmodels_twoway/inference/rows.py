"""The covariance of a regression in which regressors also vary between the rows of a cell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.estimate import Estimate
from ..linalg.grids import Array, combine, cross_products
from .allowances import Allowances
from .corrections import Correction, residual_df
from .covariance import CovarianceRequest, covariance, sum_of_squares
from .matrices import Covariance, excess, mean_ratio, ratios


def row_covariance(
    estimate: Estimate, request: CovarianceRequest, allowances: Allowances | None
) -> Covariance:
    """Return the covariance, with a cell's rows always in one cluster.

    A cell's score has two parts, from its mean and from the deviations within it. Only the first
    is shrunk by the smoothing, so only that gets the usual corrections, whose excess is added.
    """
    if estimate.within_cells is None:
        return covariance(estimate, request, allowances)
    if request.kind == "unadjusted":
        raise ValueError(
            "cov_type='unadjusted' would take a cell's rows for independent. With repeated=True "
            "leave out cov_type, or use 'robust', which clusters by cell."
        )
    shares = ratios(estimate.within_cells.gram[1:, 1:], estimate.gram)[0]
    if residual_df(estimate) - np.count_nonzero(shares < 1e-10) < 1:
        raise ValueError(
            f"The {estimate.nobs} cells are too few: the model fits their means exactly, so "
            "nothing shows how much cells differ. Add entities or periods; or, if you take the "
            "rows for independent, use least squares on them."
        )
    within = within_scores(estimate)
    between, ones = estimate.outcome_weights * estimate.resid, np.ones(estimate.resid.shape)
    none = Correction(1.0, 1.0, 1.0)
    if request.df_correction == "fixest" and request.kind == "clustered":
        return sum_of_squares(between + within, ones, estimate, request, none)
    found = covariance(estimate, request, allowances)
    if mean_ratio(cross_products(within), cross_products(between) + cross_products(within)) < 1e-12:
        return found
    floored = request.df_correction == "adaptive"
    whole, plain = (
        sum_of_squares(scores, ones, estimate, request, none, floored=floored)
        for scores in (between + within, between)
    )
    return replace(whole, matrix=whole.matrix + excess(found.matrix, plain.matrix))


def within_scores(estimate: Estimate) -> Array:
    """Return what the deviations within each cell contribute to the error of β̂."""
    if estimate.within_cells is None:
        return np.zeros(estimate.regressors.shape)
    residual_weights = np.append(1.0, -estimate.params)
    return combine(estimate.bread, estimate.within_cells.products_with(residual_weights)[1:])
