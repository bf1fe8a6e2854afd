"""Interactive fixed effects as a regression on residualised variables, and its bias corrections."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.dynamics import correct_for_lags
from ..estimation.estimate import EffectiveDF, Estimate
from ..estimation.problem import Problem
from ..factors.least_squares import FactorFit
from ..linalg.grids import Array, cross_products, inverse, observed, period_pairs
from ..linalg.projection import EFFECTS, project_out

_KNOWN_ROUNDS = 20


def interactive_estimate(
    problem: Problem, fit: FactorFit, *, project_loadings: bool = True
) -> Estimate:
    """Describe the fit by Bai's (2009) regressors, net of both factors and loadings."""
    data, rank, weights = problem.data, fit.factors.shape[1], problem.cell_weights
    loadings = fit.loadings if project_loadings else fit.loadings[:, :0]
    regressors = data.x if problem.absorbed is None else problem.within(data.x)
    # Alternating projections, if the factors and the absorbed effects do not commute.
    for _ in range(_KNOWN_ROUNDS if len(regressors) else 0):
        regressors = project_out(regressors, loadings, fit.factors, problem.effects, weights)
        if problem.absorbed is None:
            break
        previous, regressors = regressors, problem.within(regressors)
        if (_norms(previous - regressors, data.mask) <= 1e-3 * _norms(previous, data.mask)).all():
            break
    per_entity, per_period = EFFECTS[problem.effects]
    df = EffectiveDF(rank + per_period, rank + per_entity, rank)
    return replace(
        Estimate.of(problem, fit.params, regressors, fit.resid, df), converged=fit.converged
    )


def bias_terms(estimate: Estimate, fit: FactorFit, lags: int) -> Array:
    """Return the three biases of Moon and Weidner (2017), a row each, for a balanced panel.

    The first comes from regressors that respond to the errors of up to `lags` periods before;
    the others from unequal variances over entities, and from unequal variances and correlation
    over time. With `lags` zero these are the two biases of Bai (2009, section 7).

    References
    ----------
    Bai (2009), Panel data models with interactive fixed effects, Econometrica.

    Moon and Weidner (2017), Dynamic linear panel regression models with interactive fixed effects,
    Econometric Theory.
    """
    problem, resid = estimate.problem, estimate.resid
    regressors = problem.within(problem.data.x)
    left = fit.loadings @ inverse(fit.loadings.T @ fit.loadings)
    right = fit.factors / len(fit.factors)
    responses, basis = np.zeros(len(regressors)), fit.factors / len(fit.factors) ** 0.5
    if not _has_exact_part(problem):
        basis = np.hstack([basis, _row_effects(problem)])
    over_time = np.einsum("it,it->t", resid, resid)[:, None] * right
    for lag in range(1, lags + 1):
        later, earlier = period_pairs(problem.steps, lag)
        projection = np.einsum("tr,tr->t", basis[later], basis[earlier])
        responses += (
            np.einsum("kit,it->kt", regressors[:, :, later], resid[:, earlier]) @ projection
        )
        products = np.einsum("it,it->t", resid[:, later], resid[:, earlier])[:, None]
        over_time[later] += products * right[earlier]
        over_time[earlier] += products * right[later]
    over_time -= right @ (fit.factors.T @ over_time)
    over_entities = np.einsum("it,it->i", resid, resid)[:, None] * left
    over_entities -= left @ (fit.loadings.T @ over_entities)
    directions = over_entities @ right.T, left @ over_time.T
    moments = [responses, *(np.tensordot(regressors, each, 2) for each in directions)]
    return -np.array(moments) @ estimate.bread


def correct_bias(estimate: Estimate, fit: FactorFit, lags: int | None) -> Estimate:
    """Remove Bai's biases, or those of Moon and Weidner if `lags` is given.

    Their formula counts entity effects and trends among the factors, and sums over a few lags.
    What those do to a lagged outcome is known at every lag, so that part is removed exactly.
    """
    problem, amplification = estimate.problem, None
    params = estimate.params - bias_terms(estimate, fit, lags or 0).sum(axis=0)
    if lags is not None and _has_exact_part(problem):
        outcome = estimate.resid + np.tensordot(params, estimate.regressors, 1)
        stack = np.concatenate([outcome[None], estimate.regressors])
        mean = np.full((len(fit.factors), 1), len(fit.factors) ** -0.5)
        params, amplification = correct_for_lags(problem, stack, cross_products(stack), mean)
    effects = problem.data.residual(params) - estimate.resid
    return replace(estimate, params=params, effects=effects, amplification=amplification)


def _row_effects(problem: Problem) -> Array:
    """Return an orthonormal basis of what each entity has its own absorbed effects on."""
    if problem.absorbed is not None:
        return problem.absorbed.row_basis
    n_periods = problem.data.shape[1]
    return np.full((n_periods, int(EFFECTS[problem.effects][0])), n_periods**-0.5)


def _has_exact_part(problem: Problem) -> bool:
    return bool(problem.data.outcome_lags) and _row_effects(problem).size > 0


def _norms(stack: Array, mask: Array | None) -> Array:
    return np.linalg.norm(observed(stack, mask), axis=(1, 2))
