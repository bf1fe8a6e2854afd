"""The debiased estimator of Armstrong, Weidner and Zeleneev, which allows for weak factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ..estimation.estimate import Estimate
from ..linalg.grids import Array, cross_products, flatten, inverse, residual
from ..linalg.svd import leading_svd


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
    weights, tops = np.stack([each[0] for each in found]), np.array([each[1] for each in found])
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
    own, others = regressors[position], np.delete(regressors, position, axis=0)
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
