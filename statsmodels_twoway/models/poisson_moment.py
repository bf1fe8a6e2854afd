"""Poisson regression with an unknown g, by the paper's orthogonal moment.

If E[Y] = exp(Xβ + g(α, γ)), then Z = Y/μ, with μ = m · exp(Xβ), has a mean that is just another
unknown function of α and γ. Here m is a product of an entity's and a period's effect, which only
steadies the scale. So β solves Σ m Q̌ Ž = 0: the linear routine must find no slope of Z on Q.

Any function Q of X would do. Q = exp(Xβ) · X̃, where X̃ is X net of the heterogeneity, weights each
cell by its mean, as the Poisson score does. With Q = X, the few cells in which exp(Xβ) is tiny
would dominate the moment.

References
----------
Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity, for
the linear moment.

Santos Silva and Tenreyro (2006), The log of gravity, Review of Economics and Statistics, for
Poisson regression with any variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.grids import (
    Array,
    combine,
    cross_products,
    flatten,
    inner_products,
    inverse,
    observed,
    slopes,
)
from ..linalg.regressions import EXACT
from ..moment.data import Problem
from ..moment.estimate import Estimate
from ..moment.orthogonal import OrthogonalFit, with_same_weights
from ..moment.rows import RowData
from ..tuning import TUNING

_MOST_STEPS = 100
_LONGEST_STEP = 5.0  # the second is in logs, and guards against overflow


WEAKLY_IDENTIFIED = (
    "Too little of the regressors is left beside g for outcomes this noisy, so the Poisson moment "
    "has no reliable root. Fit two-way Poisson, with twf.fixed_effects(family='poisson')."
)


@dataclass(frozen=True)
class PoissonFit:
    """The coefficients, and the linear fit of the last step.

    Attributes
    ----------
    moment : Estimate
        The regression of Z on Q, under that fit's weights.
    rates : ndarray of shape (N, T), or 1
        Each cell's mean of exp(Xβ), by which Q differs from X.
    sensitivity : ndarray of shape (K, K)
        The derivative of β̂ with respect to the moment's slopes.
    log_means : ndarray of shape (n,)
        The log of each row's fitted mean.
    two_way : ndarray
        The coefficients under additive effects.
    """

    params: Array
    linear: OrthogonalFit
    moment: Estimate
    rates: Array | float
    sensitivity: Array
    log_means: Array
    two_way: Array
    converged: bool
    is_one_step: bool = False


def fit_additive(
    rows: RowData, like: Problem, fit: Callable[[Problem], OrthogonalFit]
) -> PoissonFit:
    """Fit two-way Poisson. Its last least-squares step is made by `fit`, for the covariance."""
    found = fit_two_way(rows)
    (y, x) = np.split(rows.values, [1])
    means = np.exp(found.log_means)
    working = replace(rows, values=np.vstack([y / means - 1, x]), weights=rows.weights * means)
    linear = fit(working.problem(like))
    identity = np.eye(len(x))
    return PoissonFit(
        found.params,
        linear,
        moment=linear,
        rates=1.0,
        sensitivity=identity,
        log_means=found.log_means,
        two_way=found.params,
        converged=found.converged,
    )


def fit_poisson(
    rows: RowData, like: Problem, fit: Callable[[Problem], OrthogonalFit]
) -> PoissonFit:
    """Solve the moment by Newton's method, from two-way Poisson; `fit` is the linear routine.

    The moment's derivative has the mean I. If it is so noisy that it passes zero, the moment has
    other roots. An error as large upwards is the same sign, unless the start is far from the root.
    The estimate is then the first step alone, taken with that mean.
    """
    start = fit_two_way(rows, 1e-3)
    y = rows.values[0]
    x = rows.values[1:]
    offset = 0.0 if rows.offset is None else rows.offset
    # Additive effects in X belong to m. Without them the steps do not depend on X's origin.
    centred = rows.within(x, rows.weights * np.exp(start.log_means), 1e-6)
    params = start.params
    change = 0 * start.params
    damping = 1.0
    first = None
    for _ in range(TUNING.most_poisson_steps):
        log_means = with_effects(rows, offset + params @ centred)
        scale = np.exp(log_means - params @ centred)  # m, times the exposure
        means = np.exp(log_means)
        z = y / means
        working = replace(rows, values=np.vstack([z, x]), weights=rows.weights * scale)
        linear = fit(working.problem(like))
        net = rows.within(_residualized(working, linear), rows.weights * means, 1e-6)
        working = replace(working, values=np.vstack([z, means / scale * net]))
        moment = with_same_weights(linear, working.problem(like))
        smooth = np.maximum(_smooth_part(moment), TUNING.least_relative_mean)
        found = PoissonFit(
            params + moment.params,
            linear,
            moment=moment,
            rates=working.means((means / scale)[None])[0],
            sensitivity=np.eye(len(x)),
            log_means=log_means + np.log(smooth).take(rows.cells),
            two_way=start.params,
            converged=linear.converged,
        )
        first = first or replace(found, is_one_step=True)
        derivative = _slopes_of(z * centred, working, moment)
        rates = np.linalg.eigvals(derivative).real
        if rates.min() <= 0 or (rates.max() >= 2 and _in_standard_errors(first.moment) < 3):
            return first

        sensitivity = np.linalg.inv(derivative)
        previous = change
        change = sensitivity @ moment.params
        size = _in_standard_errors(moment)
        # The weights are learnt anew in each step, which can make the steps go back and forth.
        damping *= 0.5 if change @ moment.gram @ previous < 0 and size < 3 else 1.0
        change = damping * change / max(float(np.std(change @ centred)), 1.0)
        params = params + change
        if settled := damping * size < TUNING.poisson_tolerance:
            break
    return replace(
        found,
        params=params,
        sensitivity=sensitivity,
        log_means=found.log_means + change @ centred,
        converged=settled and linear.converged,
    )


def _residualized(rows: RowData, fit: OrthogonalFit) -> Array:
    """Return X̌ on each row: that of its cell, plus the row's deviation from the cell's mean."""
    cells = flatten(fit.regressors).take(rows.cells, axis=1)
    return cells if fit.within_cells is None else cells + rows.split()[1][1:]


def noise_sizes(estimate: Estimate) -> Array:
    """Return the relative standard deviation of the noise in each cell of the outcome Z.

    Its variance is taken to be a power of the mean m, between the −1 of Poisson counts and the 0 of
    purely multiplicative errors. The power comes from the entities' residuals.
    """
    assert estimate.weights is not None
    means = estimate.weights
    seen = estimate.weights > 0
    levels, squares = (
        np.log(grid.sum(axis=1) / seen.sum(axis=1) + 1e-300) for grid in (means, estimate.resid**2)
    )
    levels = levels - levels.mean()
    power = np.clip(levels @ squares / (levels @ levels + 1e-12), -1, 0)
    return np.where(seen, means, 1.0) ** (power / 2)


def _slopes_of(variables: Array, rows: RowData, fit: OrthogonalFit) -> Array:
    """Return the slopes on X that the fit's weights give other variables, a column for each."""
    means = rows.means(variables)
    absorbed = fit.problem.absorbed
    net = means if absorbed is None else observed(absorbed.residual(means), fit.mask)
    slopes = inner_products(fit.outcome_weights, fit.residualize(net))
    if fit.within_cells is None:
        return slopes
    weights = rows.weights / rows.masses[rows.counts > 0].mean()
    return slopes + fit.bread @ (rows.split()[1][1:] * weights @ variables.T)


def _in_standard_errors(estimate: Estimate) -> float:
    """Return the length of the linear slopes, in their errors with cells independent."""
    scores = estimate.outcome_weights * estimate.resid
    if estimate.within_cells is not None:
        with_outcome = estimate.within_cells.products_with(np.eye(1 + len(scores))[0])
        scores = scores + combine(estimate.bread, with_outcome[1:])
    precision = inverse(cross_products(scores) + 1e-18 * estimate.bread)
    return float(estimate.params @ precision @ estimate.params / len(scores)) ** 0.5


def _smooth_part(estimate: Estimate) -> Array:
    """Return the part of Z that the weights take for heterogeneity."""
    return estimate.effects + np.tensordot(
        estimate.params, estimate.problem.data.x - estimate.regressors, 1
    )


@dataclass(frozen=True)
class TwoWayPoisson:
    """A fit of log E[Y] = offset + Xβ + additive and absorbed effects.

    Attributes
    ----------
    log_means : ndarray of shape (n,)
    separated : ndarray of bool of shape (n,)
        The rows with Y = 0 whose mean the likelihood drives to zero.
    """

    params: Array
    log_means: Array
    converged: bool
    separated: Array


def fit_two_way(rows: RowData, tolerance: float = 1e-8) -> TwoWayPoisson:
    """Maximise the likelihood by iteratively reweighted least squares.

    It stops once no log mean moves by more than `tolerance`. It also stops if the rows with Y > 0
    have settled while some with Y = 0 keep falling, for those are separated (Correia, Guimarães
    and Zylkin 2021).
    """
    y = rows.values[0]
    x = rows.values[1:]
    params = np.zeros(len(rows.values) - 1)
    log_means = with_effects(rows, np.zeros(len(y)) if rows.offset is None else rows.offset)
    for _ in range(_MOST_STEPS):
        means = np.exp(log_means)
        weights = rows.weights * means
        errors = y / means - 1
        rest = rows.within(np.vstack([errors, x]), weights, max(tolerance * 1e-3, EXACT))
        x = rest[1:]
        gram = rest * weights @ rest.T  # starting from this x saves the next search
        change = slopes(gram)
        step = errors - rest[0] + change @ x
        length = _step_length(y, means, step, rows.weights)
        params = params + length * change
        log_means = np.maximum(log_means + length * step, -300)
        falling = (y == 0) & (step < -0.5)
        if np.abs(step).max() < tolerance or (falling.any() and np.abs(step[y > 0]).max() < 1e-4):
            return TwoWayPoisson(params, log_means, not falling.any(), falling)
    return TwoWayPoisson(params, log_means, False, np.zeros(len(y), dtype=bool))


def with_effects(rows: RowData, log_means: Array, sweeps: int = 3) -> Array:
    """Add effects that nearly match each entity's, period's and level's total of Y, in turn."""
    means = np.exp(np.maximum(log_means - log_means.max(), -300))
    # The turns stop early, so their order is set by the data, and not by how the user lists them.
    terms = sorted(rows.levels, key=lambda levels: (np.bincount(levels, rows.values[0]) ** 2).sum())
    for _ in range(sweeps):
        for numbers in (*np.divmod(rows.cells, rows.shape[1]), *terms):
            actual, fitted = (
                np.bincount(numbers, rows.weights * v) for v in (rows.values[0], means)
            )
            means = means * (actual / np.maximum(fitted, 1e-300))[numbers]
    return np.log(np.maximum(means, 1e-100 * means.max()))


def all_zero(rows: RowData) -> Array:
    """Flag the rows of each entity, period or absorbed level in which Y is always zero."""
    sides = (*np.divmod(rows.cells, rows.shape[1]), *rows.levels)
    return np.any([np.bincount(side, rows.values[0])[side] == 0 for side in sides], axis=0)


def _step_length(y: Array, means: Array, step: Array, weights: Array) -> float:
    """Halve a step until it raises the likelihood."""
    length = min(1.0, _LONGEST_STEP / max(step.max(), 1e-300))
    while length > 1e-6:
        gain = weights @ (y * length * step - means * np.expm1(length * step))
        if gain >= -1e-12 * (weights @ means):
            break
        length /= 2
    return length
