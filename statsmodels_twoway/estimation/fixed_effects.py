"""Pooled least squares on residuals, and with it two-way fixed effects."""

from __future__ import annotations

from dataclasses import replace

from ..linalg.grids import Array, combine, cross_products, observed, residual
from ..linalg.projection import demean
from .estimate import EffectiveDF, Estimate
from .problem import Problem


def pooled_regression(problem: Problem, residuals: Array, df: EffectiveDF) -> Estimate:
    """Regress the residualised outcome on the regressors, in two stages if instrumented."""
    data = problem.data
    gram = cross_products(observed(residuals, data.mask), problem.weights)
    params, regressors = data.solve(gram), combine(data.first_stage(gram).T, residuals)
    estimate = Estimate.of(problem, params, regressors, residual(residuals, params), df)
    return replace(estimate, within_cells=data.within_cells)


def two_way_estimate(problem: Problem) -> Estimate:
    """Return the two-way fixed effects fit."""
    return pooled_regression(problem, net_of_effects(problem), EffectiveDF(1.0, 1.0, 0))


def two_way_slopes(problem: Problem) -> Array:
    """Return its coefficients alone."""
    return problem.data.solve(cross_products(net_of_effects(problem), problem.weights))


def regressor_gram(problem: Problem) -> Array:
    """Return the cross products of the regressors, net of additive and absorbed effects."""
    data, among = problem.data, slice(1, len(problem.data.values))
    within = observed(problem.within(data.x), data.mask)
    return cross_products(within, problem.weights) + data.within_gram[among, among]


def net_of_effects(problem: Problem) -> Array:
    """Return every variable net of the additive and absorbed effects; zero in holes."""
    data = problem.data
    if problem.weights is not None or problem.absorbed is not None:
        return observed(problem.within(data.stack), data.mask)
    return demean(data.stack)  # holes hold the additive fit
