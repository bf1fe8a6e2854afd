"""Interactive fixed effects as a regression on residualised variables, and its bias correction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Array, PanelArrays, inverse, residual
from ..factors.least_squares import FactorFit
from ..factors.projection import EFFECTS, demean, project_out
from .estimate import Estimate, Spent, observed


def regression_weights(mask: Array | None, weights: Array | None) -> Array | None:
    """Return the weight of each cell in a least-squares fit, or None if all are equal."""
    if weights is not None:
        return weights / weights.mean()
    return None if mask is None else mask.astype(float)


def interactive_estimate(
    data: PanelArrays,
    fit: FactorFit,
    effects: str,
    weights: Array | None,
    *,
    project_loadings: bool = True,
) -> Estimate:
    """Describe the fit by Bai's (2009) regressors, net of both factors and loadings."""
    rank = fit.factors.shape[1]
    loadings = fit.loadings if project_loadings else fit.loadings[:, :0]
    cell_weights = regression_weights(data.mask, weights)
    regressors = project_out(data.x, loadings, fit.factors, effects, cell_weights)
    per_entity, per_period = EFFECTS[effects]
    return Estimate(
        fit.params,
        observed(regressors, data.mask),
        observed(fit.resid, data.mask),
        data.residual(fit.params) - fit.resid,
        Spent(rank + per_period, rank + per_entity, rank),
        data.mask,
        weights,
        fit.converged,
    )


def correct_bias(estimate: Estimate, data: PanelArrays, fit: FactorFit, effects: str) -> Estimate:
    """Remove Bai's (2009, section 7) biases of order 1/N and 1/T, from unequal variances.

    With Σ the entities' and Ω the periods' mean squared residuals, the moment is off by
    tr(X′ M_Λ Σ Λ (Λ′Λ)⁻¹ (F′F)⁻¹ F′) T + tr(X M_F Ω F (F′F)⁻¹ (Λ′Λ)⁻¹ Λ′) N.
    """
    n_entities, n_periods = data.shape
    squares = estimate.resid**2
    left = fit.loadings @ inverse(fit.loadings.T @ fit.loadings)
    right = fit.factors / n_periods
    unequal_entities = squares.mean(axis=1)[:, None] * left
    unequal_entities -= left @ (fit.loadings.T @ unequal_entities)
    unequal_periods = squares.mean(axis=0)[:, None] * right
    unequal_periods -= right @ (fit.factors.T @ unequal_periods)
    direction = n_periods * unequal_entities @ right.T + n_entities * left @ unequal_periods.T

    shift = estimate.bread @ np.tensordot(demean(data.x, effects), direction, 2)
    params = estimate.params + shift
    return replace(estimate, params=params, effects=residual(data.values, params) - estimate.resid)
