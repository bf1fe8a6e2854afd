"""Poisson regression with an unknown g, by the paper's orthogonal moment.

If E[Y] = exp(Xβ + g(α, γ)), then Z = Y · exp(−Xβ)/m has a mean that is just another unknown
function of α and γ. Here m is a product of an entity's and a period's effect, which only steadies
the scale. So β solves Σ m X̌ Ž = 0: the linear routine must find no slope of Z on X.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..estimation.estimate import Estimate
from ..estimation.orthogonal import OrthogonalFit
from ..estimation.problem import Problem
from ..estimation.rows import RowData
from ..linalg.grids import Array, flatten, inner_products, observed
from ..tuning import TUNING
from .two_way import fit_two_way, with_effects


class LinearFit(Protocol):
    @property
    def orthogonal(self) -> OrthogonalFit: ...


Linear = TypeVar("Linear", bound=LinearFit)


@dataclass(frozen=True)
class PoissonFit(Generic[Linear]):
    """The coefficients, and the linear fit of the last step.

    Attributes
    ----------
    sensitivity : ndarray of shape (K, K)
        The derivative of β̂ with respect to that fit's slopes. It turns their covariance into β̂'s.
    log_means : ndarray of shape (n,)
        The log of each row's fitted mean.
    two_way : ndarray
        The coefficients under additive effects.
    """

    params: Array
    linear: Linear
    sensitivity: Array
    log_means: Array
    two_way: Array
    converged: bool


def fit_additive(
    rows: RowData, like: Problem, fit: Callable[[Problem], Linear]
) -> PoissonFit[Linear]:
    """Fit two-way Poisson. Its last least-squares step is made by `fit`, for the covariance."""
    found, (y, x) = fit_two_way(rows), np.split(rows.values, [1])
    means = np.exp(found.log_means)
    working = replace(rows, values=np.vstack([y / means - 1, x]), weights=rows.weights * means)
    linear, identity = fit(working.problem(like)), np.eye(len(x))
    return PoissonFit(
        found.params, linear, identity, found.log_means, found.params, found.converged
    )


def fit_poisson(
    rows: RowData, like: Problem, fit: Callable[[Problem], Linear]
) -> PoissonFit[Linear]:
    """Solve the moment by Newton's method, from two-way Poisson; `fit` is the linear routine."""
    start, y, x = fit_two_way(rows, 1e-3), rows.values[0], rows.values[1:]
    offset = 0.0 if rows.offset is None else rows.offset
    # Additive effects in X belong to m. Without them the steps do not depend on X's origin.
    centred = rows.within(x, rows.weights * np.exp(start.log_means), 1e-6)
    params, change, damping = start.params, 0 * start.params, 1.0
    for _ in range(TUNING.most_poisson_steps):
        log_means = with_effects(rows, offset + params @ centred)
        scale = np.exp(log_means - params @ centred)  # m, times the exposure
        z = y / np.exp(log_means)
        working = replace(rows, values=np.vstack([z, x]), weights=rows.weights * scale)
        linear = fit(working.problem(like))
        estimate = linear.orthogonal.estimate

        sensitivity = np.linalg.pinv(_slopes_of(z * centred, working, linear.orthogonal))
        previous, change = change, sensitivity @ estimate.params
        size = _in_standard_errors(estimate)
        # The weights are learnt anew in each step, which can make the steps go back and forth.
        damping *= 0.5 if change @ estimate.gram @ previous < 0 and size < 3 else 1.0
        change = damping * change / max(float(np.std(change @ centred)), 1.0)
        params = params + change
        if settled := damping * size < TUNING.poisson_tolerance:
            break

    smooth = np.maximum(_smooth_part(estimate), TUNING.least_relative_mean)
    log_means = log_means + change @ centred + np.log(smooth).take(rows.cells)
    return PoissonFit(
        params, linear, sensitivity, log_means, start.params, settled and estimate.converged
    )


def noise_sizes(estimate: Estimate) -> Array:
    """Return the relative standard deviation of the noise in each cell of the outcome Z.

    Its variance is taken to be a power of the mean m, between the −1 of Poisson counts and the 0 of
    purely multiplicative errors. The power comes from the entities' residuals.
    """
    assert estimate.weights is not None
    means, seen = estimate.weights, estimate.weights > 0
    levels, squares = (
        np.log(grid.sum(axis=1) / seen.sum(axis=1) + 1e-300) for grid in (means, estimate.resid**2)
    )
    levels = levels - levels.mean()
    power = np.clip(levels @ squares / (levels @ levels + 1e-12), -1, 0)
    return np.where(seen, means, 1.0) ** (power / 2)


def _slopes_of(variables: Array, rows: RowData, fit: OrthogonalFit) -> Array:
    """Return the slopes on X that the fit's weights give other variables, a column for each."""
    estimate, means = fit.estimate, rows.means(variables)
    absorbed = estimate.problem.absorbed
    net = means if absorbed is None else observed(absorbed.residual(means), estimate.mask)
    slopes = inner_products(estimate.outcome_weights, fit.residualize(net))
    if estimate.within_cells is None:
        return slopes
    weights = rows.weights / rows.masses[rows.counts > 0].mean()
    return slopes + estimate.bread @ (rows.split()[1][1:] * weights @ variables.T)


def _in_standard_errors(estimate: Estimate) -> float:
    """Return the largest of the linear slopes, each over its error with cells independent."""
    scores = estimate.outcome_weights * estimate.resid
    if estimate.within_cells is not None:
        scores = scores + np.tensordot(estimate.bread, estimate.within_cells[0, 1:], 1)
    errors = np.linalg.norm(flatten(scores), axis=1) + 1e-9 * np.sqrt(np.diag(estimate.bread))
    return float(np.abs(estimate.params / errors).max())


def _smooth_part(estimate: Estimate) -> Array:
    """Return the part of Z that the weights take for heterogeneity."""
    return estimate.effects + np.tensordot(
        estimate.params, estimate.problem.data.x - estimate.regressors, 1
    )
