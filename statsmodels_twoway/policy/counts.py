"""Policies whose effect is proportional, through the linear imputation.

Two-way Poisson on the untreated cells gives the means μᵢₜ = aᵢ bₜ exp(offset + Xβ). The linear
imputation then forecasts the relative errors (Y − μ)/s, where s is μ with each aᵢ shrunk towards
the mean. The effect in a set of cells is the log of their total over their imputed total. This is
an extension, and rests on simulation.

References
----------
Wooldridge (2023), Simple approaches to nonlinear difference-in-differences with panel data,
Econometrics Journal, for the additive case.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from ..covariance.allowances import Allowances, allowances_for
from ..linalg.grids import Array, flatten, seen_cells
from ..models.poisson_moment import fit_additive, fit_poisson
from ..models.presets import is_plain, method_for
from ..moment.data import Problem
from ..moment.estimate import Estimate
from ..moment.orthogonal import Method, fit_orthogonal
from ..moment.rows import RowData
from ..tuning import POLICY
from .assignment import Assignment

_MOST_SWEEPS = 2000


@dataclass(frozen=True)
class Counts:
    """An outcome that is not negative, and its two-way Poisson fit on the untreated cells.

    Attributes
    ----------
    observed, means, scale : ndarray of shape (N, T)
        Y, μ and s.
    unit : float
        The φ of Var(Y) = φμ + ψμ²: what one count is worth. It is at least the smallest outcome
        above zero, and follows the units of Y.
    variances : ndarray of shape (N,)
        Each entity's variance of (Y − μ)/s by that formula, relative to the others'.
    """

    observed: Array
    means: Array
    scale: Array
    unit: float
    variances: Array

    @classmethod
    def of(cls, problem: Problem, cells: Assignment, params: Array) -> Counts:
        """Fit the effects, given the covariates' coefficients."""
        data = problem.data
        untreated = cells.untreated
        seen = seen_cells(data.mask, data.shape)
        y = data.y * seen
        logs = np.tensordot(params, data.x, 1) + (0.0 if problem.offset is None else problem.offset)
        known = np.exp(np.where(seen, logs - logs[seen].mean(), 0.0))
        weights = untreated * (1.0 if problem.weights is None else problem.weights)
        entity, period = _effects(y * weights, known * weights)
        means = np.outer(entity, period) * known

        # A period without any count keeps a trace of a scale.
        base = known * (period + 1e-3 * period.mean())
        squares = ((y - means) ** 2 * untreated).sum(axis=1)
        smallest = np.min(y[untreated], where=y[untreated] > 0, initial=y.max())
        unit = max(_variance_law(squares, means, untreated)[0], smallest)

        # A donor is sized on the periods that the treated show, so that it errs as they do.
        shown = untreated[cells.ever_treated].mean(axis=0) + 1e-3
        history = untreated * np.where(cells.ever_treated[:, None], 1.0, shown)
        exposures = (base * history).sum(axis=1)
        sizes = (y * history).sum(axis=1) / exposures
        typical = np.average(sizes, weights=exposures)
        doubt = unit * typical * (base * history**2).sum(axis=1) / exposures**2
        spread = max(np.average((sizes - typical) ** 2 - doubt, weights=exposures), 0.0)
        sizes = typical + (sizes - typical) * spread / (spread + POLICY.size_doubt * doubt)
        # A donor that grew out of a history of zeros would otherwise dwarf the others' errors.
        scale = base * np.maximum(sizes, entity / 2)[:, None]

        poisson, relative = _variance_law(squares, scale, untreated)
        variances = poisson / scale.mean(axis=1) + relative
        return cls(
            y,
            means,
            scale,
            unit,
            (variances / (variances.mean() or 1.0)).clip(1e-3),
        )

    @property
    def errors(self) -> Array:
        """(Y − μ)/s."""
        return (self.observed - self.means) / self.scale

    def error_variances(self, donors: Array, errors: Array) -> Array:
        """Return each entity's variance of a mean effect, relative to the mean among the donors.

        The noise of small counts averages out over time, and a large entity's drift does not. So
        the law of the `variances` is fitted again, to the donors' own forecast `errors`, and the
        larger of the two laws counts.
        """
        terms = np.column_stack([1 / self.scale.mean(axis=1), np.ones(len(self.scale))])
        terms /= terms[donors].mean(axis=0)
        squares = errors**2 / (np.mean(errors**2) or 1.0)
        prior = fitted = self.variances / self.variances[donors].mean()
        for _ in range(3):
            law = nnls(terms[donors] / fitted[donors, None], squares / fitted[donors])[0]
            fitted = prior + (terms @ law - prior) * len(donors) / (len(donors) + POLICY.few_donors)
        return np.maximum(fitted, prior)

    def imputed(self, gaps: Array, treated: Array, weights: Array | None) -> Array:
        """Return the untreated counts, which are about Y − s · gaps.

        The forecast is linear, but a drift of the treated from the two-way fit compounds. So each
        period's mean shift u, up to a half, counts as exp(u) − 1. A negative count then becomes
        zero, at the cost of the others.
        """
        raw = self.observed - self.scale * gaps
        shares = treated * (1.0 if weights is None else weights)
        shifts = (shares * (raw - self.means)).sum(axis=0) / (
            (shares * self.scale).sum(axis=0) + 1e-300
        )
        shifts = shifts.clip(-0.5, 0.5)
        raw += treated * self.scale * (np.expm1(shifts) - shifts)
        positive = raw.clip(0)
        total = np.vdot(shares, positive)
        return positive * (max(np.vdot(shares, raw), min(self.unit / 2, total)) / (total or 1.0))

    def check_forecast(self, gaps: Array, treated: Array) -> None:
        """Refuse a forecast that is negative for much of the treated cells' mass."""
        raw = (self.observed - self.scale * gaps)[treated]
        if -raw.clip(None, 0).sum() > raw.clip(0).sum() / 2 + 10 * self.unit:
            raise ValueError(
                "The forecast of the untreated counts is largely negative, so the histories cannot "
                "support it. Drop any covariate that moves smoothly with time, such as age, or use "
                "heterogeneity='additive'."
            )

    def log_ratios(
        self, weights: sparse.csr_array, imputed: Array
    ) -> tuple[Array, sparse.csr_array, sparse.csr_array, Array]:
        """Turn means of cells, or differences of means, into logs of total over imputed total.

        Returns those logs, their derivatives by the gaps, each cell's score, and the variance that
        counts gain when the policy makes them smaller. A total is at least half a count.
        """
        logs = np.zeros(weights.shape[0])
        added = np.zeros(weights.shape[0])
        slopes = scores = sparse.csr_array(weights.shape)
        for sign in (1, -1):
            part = (sign * weights).maximum(0)
            one_count = self.unit * (part**2).sum(axis=1) / (part.sum(axis=1) + 1e-300)
            actual, expected = (
                np.maximum(part @ grid.ravel(), one_count / 2 + 1e-300)
                for grid in (self.observed, imputed)
            )
            by_actual, by_expected = (
                sparse.diags_array(sign / z) @ part for z in (actual, expected)
            )
            logs += sign * np.log(actual / expected)
            added += one_count * (1 / actual - 1 / expected).clip(0)
            slopes = slopes + by_expected.multiply(self.scale.ravel())
            scores = scores + by_actual.multiply(self.observed.ravel())
            scores = scores - by_expected.multiply(imputed.ravel())
        return logs, sparse.csr_array(slopes), sparse.csr_array(scores), added


def _effects(outcomes: Array, known: Array) -> tuple[Array, Array]:
    """Return the a and b for which a b′ ∘ `known` has the `outcomes`' totals on both sides."""
    by_entity = outcomes.sum(axis=1)
    by_period = outcomes.sum(axis=0)
    period = np.ones(len(by_period))
    for _ in range(_MOST_SWEEPS):
        entity = by_entity / (known @ period + 1e-300)
        previous = period
        period = by_period / (entity @ known + 1e-300)
        if np.abs(period - previous).max() <= 1e-11 * period.max():
            break
    return entity, period


def _variance_law(squares: Array, means: Array, cells: Array) -> tuple[float, float]:
    """Fit Var(Y) = φμ + ψμ² to the entities' sums of squared residuals."""
    counts = cells.sum(axis=1)
    terms = np.column_stack([(means**power * cells).sum(axis=1) for power in (1, 2)])
    terms *= (1 - 1 / counts)[:, None]
    units = terms.mean(axis=0) + 1e-300
    law = np.full(2, squares.mean() / 2)
    for _ in range(3):  # a sum of squares is as noisy as it is large
        precisions = np.sqrt(counts) / (
            terms / units @ law + 0.05 * np.median(squares) + 1e-9 * law.sum() + 1e-300
        )
        law = nnls(terms / units * precisions[:, None], squares * precisions)[0]
    poisson, relative = law / units
    return poisson, relative


def fit_count_covariates(
    problem: Problem, untreated: Array, method: Method
) -> tuple[Estimate, Callable[[], Allowances | None]]:
    """Estimate β by Poisson regression on the untreated cells of the lines that have a count."""
    part = replace(problem, data=replace(problem.data, mask=untreated))
    for axis in (0, 1):
        positive = (part.data.y * seen_cells(part.data.mask, part.data.shape)).any(axis=1 - axis)
        part = part.take(np.flatnonzero(positive), axis)
    cells = np.flatnonzero(seen_cells(part.data.mask, part.data.shape))
    rows = RowData(
        part.data.shape,
        cells,
        flatten(part.data.values)[:, cells],
        np.ones(len(cells)) if part.weights is None else part.weights.take(cells),
        [],
        None if part.offset is None else part.offset.take(cells),
    )
    method = method_for(method, part.data)
    solve = fit_additive if is_plain(method.smoother) else fit_poisson
    found = solve(rows, part, lambda working: fit_orthogonal(working, method))
    estimate = replace(
        found.moment,
        params=found.params,
        amplification=found.sensitivity,
        converged=found.converged,
    )
    return estimate, partial(allowances_for, found.linear, method)
