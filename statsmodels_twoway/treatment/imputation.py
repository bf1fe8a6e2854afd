"""Each treated cell's effect, from a model of the untreated cells alone, and sums of those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, PanelArrays, flatten, observed, residual
from ..estimation.problem import additive_fill
from ..factors.completion import complete, shrunken_fit
from .errors import cell_covariance, satterthwaite_df, selection_biases
from .forecast import Cohort, forecast_cohorts


class Means(NamedTuple):
    """Mean effects, their covariance given β, their derivatives in β, their biases and df."""

    values: Array
    cov: Array
    slopes: Array
    bias: Array
    df: float


@dataclass(frozen=True)
class Imputation:
    """The effects on the treated cells.

    Attributes
    ----------
    treated : ndarray of bool of shape (N, T)
        The cells whose untreated outcome could be imputed.
    baseline : ndarray of shape (N, T)
        The estimated g: the untreated outcome net of the covariates.
    gaps : ndarray of shape (1 + K, N, T)
        On those cells the effect, and then how fast it falls as each coefficient rises.
    """

    treated: Array
    baseline: Array
    gaps: Array
    cohorts: list[Cohort]

    @property
    def n_donors(self) -> float:
        """The number of donors that a treated cell has, on average."""
        counts = [np.isfinite(c.placebos).sum(axis=0).mean() for c in self.cohorts]
        return float(np.average(counts, weights=[c.errors[0].size for c in self.cohorts]))

    def means(self, labels: Array, weights: Array | None, clusters: Array | None = None) -> Means:
        """Average the effects within groups of cells, numbered from zero; −1 is no group.

        Treated cells are taken to err as the donors do when they are left out, in proportion to
        each entity's noise. With `clusters` of entities, their own spread is used instead.
        """
        cells = observed(
            np.ones(labels.shape) if weights is None else weights, self.treated & (labels >= 0)
        )
        numbers, count = np.maximum(labels, 0), int(labels.max()) + 1
        cells = (
            cells / np.maximum(np.bincount(numbers.ravel(), cells.ravel(), count), 1e-300)[numbers]
        )
        means = np.array(
            [np.bincount(numbers.ravel(), (cells * g).ravel(), count) for g in self.gaps]
        )
        cov, scores = np.zeros((count, count)), np.zeros((count, len(labels)))
        bias, n_treated = np.zeros(count), int(self.treated.any(axis=1).sum())
        for cohort, biases in zip(self.cohorts, selection_biases(self.cohorts), strict=True):
            block = np.ix_(cohort.rows, cohort.targets)
            used = np.unique(numbers[block][cells[block] > 0])
            shares = (numbers[block] == used[:, None, None]) * cells[block]
            scores[used] -= cohort.donor_sums(shares)
            bias[used] += np.tensordot(shares, biases, 2)
            if clusters is None:
                unit = cell_covariance(cohort, n_treated)
                scaled = shares * cohort.scales[cohort.rows, None]
                cov[np.ix_(used, used)] += flatten(scaled @ unit) @ flatten(scaled).T
            else:
                spread = self.gaps[0][block] - means[0][numbers[block]]
                scores[np.ix_(used, cohort.rows)] += (shares * spread).sum(axis=2)
        if clusters is None:
            df = satterthwaite_df(np.diag(cov), scores, self.n_donors)
        else:
            scores = np.array([np.bincount(clusters, row) for row in scores])
            treated = len(np.unique(clusters[self.treated.any(axis=1)]))
            scores *= np.sqrt(treated / max(treated - 1, 1))
            df = max(min(self.n_donors, treated) - 1, 1.0)
        return Means(means[0], cov + scores @ scores.T, -means[1:].T, bias, df)


def supported(untreated: Array, least: tuple[int, int]) -> tuple[Array, Array]:
    """Flag the entities and the periods that have at least so many untreated cells."""
    entities, periods = np.ones(len(untreated), bool), np.ones(untreated.shape[1], bool)
    while True:
        kept = untreated & entities[:, None] & periods
        rows, columns = kept.sum(axis=1) >= least[0], kept.sum(axis=0) >= least[1]
        if (rows == entities).all() and (columns == periods).all():
            return entities, periods
        entities, periods = rows, columns


def untreated_part(data: PanelArrays, untreated: Array) -> PanelArrays:
    """Return the panel with every other cell as a hole, of whose values no trace is left."""
    return replace(data, values=additive_fill(data.values * untreated, untreated), mask=untreated)


def impute(
    data: PanelArrays,
    steps: Array,
    untreated: Array,
    treated: Array,
    params: Array,
    factor_model: tuple[int, Array] | None,
) -> Imputation:
    """Impute the treated cells, given the covariates' coefficients.

    `factor_model` holds the rank and the g of a fitted one. Its forecasts then only serve the
    standard errors.
    """
    stack = np.concatenate([data.residual(params)[None], data.x])
    filled = additive_fill(stack * untreated, untreated)
    baseline, filled[0] = _fit_and_fill(filled[0], untreated, steps)
    rank = None if factor_model is None else factor_model[0]
    cohorts = forecast_cohorts(filled, steps, untreated, treated, rank)
    gaps = np.zeros(stack.shape)
    for cohort in cohorts:
        block = np.s_[:, cohort.rows[:, None], cohort.targets]
        gaps[block] = stack[block] - filled[block] + cohort.errors
        if factor_model is None:
            baseline[block[1:]] = filled[block][0] - cohort.errors[0]
    if factor_model is not None:
        baseline = factor_model[1]
    gaps[0] = residual(data.values, params) - baseline
    return Imputation(treated, baseline, gaps * treated, cohorts)


def _fit_and_fill(grid: Array, mask: Array, steps: Array) -> tuple[Array, Array]:
    """Return a low-rank fit, and the grid with that fit and nearby residuals in its holes."""
    grid = complete(grid, mask)
    fitted = shrunken_fit(grid)[0]
    for row in np.flatnonzero(~mask.all(axis=1)):
        seen = mask[row]
        grid[row] = fitted[row] + np.interp(steps, steps[seen], (grid[row] - fitted[row])[seen])
    return fitted, grid
