"""The bias corrections of interactive fixed effects, those for weak factors among them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ..linalg.decompositions import leading_svd
from ..linalg.factor_model import FactorFit
from ..linalg.grids import Array, cross_products, flatten, inverse, observed, period_pairs, residual
from ..linalg.projection import EFFECTS, project_out
from ..moment.data import Problem
from ..moment.estimate import EffectiveDF, Estimate
from ..moment.lags import correct_for_lags

_KNOWN_ROUNDS = 20


def interactive_estimate(
    problem: Problem, fit: FactorFit, *, project_loadings: bool = True
) -> Estimate:
    """Describe the fit by Bai's (2009) regressors, net of both factors and loadings."""
    data = problem.data
    rank = fit.factors.shape[1]
    weights = problem.cell_weights
    loadings = fit.loadings if project_loadings else fit.loadings[:, :0]
    regressors = data.x if problem.absorbed is None else problem.within(data.x)
    # Alternating projections, if the factors and the absorbed effects do not commute.
    for _ in range(_KNOWN_ROUNDS if len(regressors) else 0):
        regressors = project_out(regressors, loadings, fit.factors, problem.effects, weights)
        if problem.absorbed is None:
            break
        previous = regressors
        regressors = problem.within(regressors)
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
    problem = estimate.problem
    resid = estimate.resid
    regressors = problem.within(problem.data.x)
    left = fit.loadings @ inverse(fit.loadings.T @ fit.loadings)
    right = fit.factors / len(fit.factors)
    responses = np.zeros(len(regressors))
    basis = fit.factors / len(fit.factors) ** 0.5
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
    problem = estimate.problem
    amplification = None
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


def debias(least_squares: Estimate, values: Array, rank: int) -> tuple[Estimate, Array]:
    """Return the estimate, and each coefficient's largest bias from one weak factor.

    `values` are the variables net of the absorbed effects, and `rank` bounds the number of factors.

    A coefficient's estimate is ⟨A, Y − Γ̂⟩, where Γ̂ estimates the factor structure and the N × T
    weights A trade its worst bias against the variance. One weak factor biases it by at most 2
    s₁(A) s₁(Û), where s₁ is the largest singular value and Û holds the residuals.

    References
    ----------
    Armstrong, Weidner and Zeleneev, Robust estimation and inference in panels with interactive
    fixed effects.
    """
    bound = 2 * rank * np.sqrt(values.shape[1:]).sum()
    found = [_minimax_weights(values[1:], at, bound) for at in range(len(values) - 1)]
    weights = np.stack([each[0] for each in found])
    tops = np.array([each[1] for each in found])
    params = least_squares.params + np.tensordot(weights, least_squares.resid, 2)

    rest = residual(values, params)
    spectrum = leading_svd(rest, rank + 1)
    rest -= spectrum.rebuild(np.sqrt(spectrum.squares[:rank]))
    params = params + np.tensordot(weights, rest, 2)
    # Regressors whose least-squares weights are these weights.
    regressors = np.tensordot(inverse(cross_products(weights)), weights, 1)
    effects = least_squares.problem.data.residual(params) - rest
    estimate = replace(
        least_squares, params=params, regressors=regressors, resid=rest, effects=effects
    )
    return estimate, 2 * np.sqrt(spectrum.squares[rank]) * tops


def _minimax_weights(regressors: Array, position: int, bound: float) -> tuple[Array, float]:
    """Minimise bound² s₁(A)² + ‖A‖², with ⟨A, X⟩ one for this regressor and zero for the others.

    Returns A and s₁(A). A is proportional to X − Zψ with its singular values capped, where Z holds
    the other regressors and ψ minimises the dual objective, which is convex.
    """
    own = regressors[position]
    others = np.delete(regressors, position, axis=0)
    unit = np.linalg.norm(own)
    weights = own / unit
    if len(others):
        basis = np.linalg.qr(flatten(others).T)[0].T.reshape(others.shape)

        def net(slopes: Array) -> Array:
            return own / unit - np.tensordot(slopes, basis, 1)

        start = np.tensordot(basis, own / unit, 2)
        scale = np.vdot(_capped(net(start), bound), net(start))

        def dual(slopes: Array) -> tuple[float, Array]:
            capped = _capped(net(slopes), bound) / scale
            return float(np.vdot(capped, net(slopes))), -2 * np.tensordot(basis, capped, 2)

        slopes = minimize(dual, start, jac=True, method="BFGS", options={"gtol": 1e-9}).x
        weights = _capped(net(slopes), bound)
        weights -= np.tensordot(np.tensordot(basis, weights, 2), basis, 1)
    else:
        weights = _capped(weights, bound)
    weights /= np.vdot(weights, own)
    return weights, float(np.sqrt(leading_svd(weights, 1).squares[0]))


def _capped(grid: Array, bound: float) -> Array:
    """Cap the singular values s at the μ that solves Σ (s − μ)₊ = bound² μ."""
    spectrum = leading_svd(grid, min(grid.shape))
    values = np.sqrt(spectrum.squares)
    cap = (np.cumsum(values) / (bound**2 + np.arange(1, len(values) + 1))).max()
    return spectrum.rebuild(np.minimum(values, cap))
