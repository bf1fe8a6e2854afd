"""Pesaran's (2006) common correlated effects estimators."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimation.estimate import EffectiveDF, Estimate
from ..estimation.fixed_effects import pooled_regression
from ..estimation.problem import Problem
from ..inference.matrices import Covariance
from ..linalg.grids import (
    Array,
    inverse,
    orthonormal,
    seen_cells,
    whitener,
    with_constant,
)
from ..linalg.regressions import RowRegression


@dataclass(frozen=True)
class EntityRegressions:
    """Each entity's regression, net of a constant and the period means of all variables.

    Attributes
    ----------
    residuals : ndarray of shape (1 + K + L, N, T)
        The variables and instruments net of those controls; in a hole, the fill minus the
        prediction.
    grams : ndarray of shape (N, 1 + K, 1 + K)
        Each entity's weighted cross products of the variables.
    slopes : ndarray of shape (N, K)
        Each entity's own coefficients; NaN if its regressors do not identify them.
    informative : ndarray of bool of shape (N,)
        Whether the controls leave anything of an entity's regressors.
    """

    problem: Problem
    residuals: Array
    grams: Array
    slopes: Array
    n_controls: int
    informative: Array

    @classmethod
    def of(cls, problem: Problem) -> EntityRegressions:
        """Fit them. The problem's auxiliary variables, if any, give further period means."""
        data, weights = problem.data, problem.weights
        cells = 1.0 * seen_cells(data.mask, data.shape) if weights is None else weights
        controls = _period_means(data.stack, cells)
        if problem.auxiliary is not None:  # lags of the variables, which imply the lagged outcomes
            current = [at for at in range(len(data.stack)) if at - 1 not in data.outcome_lags]
            sizes = np.where(
                cells > 0, cells, cells.sum(axis=1)[:, None] / (cells > 0).sum(axis=1)[:, None]
            )
            lagged = _period_means(
                np.nan_to_num(problem.auxiliary), sizes * ~np.isnan(problem.auxiliary)
            )
            controls = np.hstack([_period_means(data.stack[current], cells), lagged])
        controls = orthonormal(with_constant(controls))
        values = data.stack - data.stack.mean(axis=(1, 2), keepdims=True)
        if problem.absorbed is None:
            regression = RowRegression(controls, cells)
            residuals = np.stack([regression.residual(grid) for grid in values])
        else:
            residuals = problem.absorbed.residual(values, cells, controls)
        variables = residuals[: len(data.values)]
        grams = (variables * cells).transpose(1, 0, 2) @ variables.transpose(1, 2, 0)

        # Each entity needs a cell for every coefficient. What the controls leave of its regressors
        # is judged against the typical entity's, so that rounding error never passes.
        spare = (cells > 0).sum(axis=1) - controls.shape[1]
        own = grams[:, 1:, 1:] / cells.sum(axis=1)[:, None, None]
        whiten = whitener(own.mean(axis=0))
        ranks = np.minimum((np.linalg.eigvalsh(whiten @ own @ whiten.T) > 1e-9).sum(axis=1), spare)
        identified = ranks == len(data.x)
        slopes = np.einsum("ikl,il->ik", inverse(grams[:, 1:, 1:]), grams[:, 1:, 0])
        slopes[~identified] = np.nan
        return cls(problem, residuals, grams, slopes, controls.shape[1], ranks > 0)

    @property
    def identified(self) -> Array:
        return ~np.isnan(self.slopes[:, 0])

    def pooled(self) -> Estimate:
        """Fit one regression for all entities."""
        return pooled_regression(self.problem, self.residuals, EffectiveDF(0.0, self.n_controls))

    def pooled_covariance(self, estimate: Estimate) -> Covariance:
        """Return Pesaran's nonparametric covariance, from the spread of the entities' slopes.

        With Gᵢ the cross products of entity i's regressors net of the controls, G their sum, bᵢ its
        slopes and b̄ their mean over N entities, it is N/(N − 1) G⁻¹ Σ Gᵢ(bᵢ − b̄)(bᵢ − b̄)′Gᵢ G⁻¹.

        References
        ----------
        Pesaran (2006), Estimation and inference in large heterogeneous panels with a multifactor
        error structure, Econometrica.
        """
        used, mask = self.informative, estimate.mask
        count = int(used.sum())
        periods = np.ones(count) if mask is None else mask[used].sum(axis=1)
        gaps = self.slopes[used] - self.slopes[used].mean(axis=0)
        scores = np.einsum("ikl,il->ik", self.grams[used, 1:, 1:], gaps)
        influence = scores * (periods.mean() / periods)[:, None] @ estimate.bread
        matrix = influence.T @ influence * count / (count - 1)
        return Covariance(matrix, count - 1, "Pesaran", sampling_df=count - 1)

    def mean_group(self) -> tuple[Estimate, Covariance]:
        """Average the identified slopes, each by its entity's mean weight.

        With shares wᵢ and slopes bᵢ, β̂ = Σ wᵢbᵢ has the covariance
        N/(N − 1) Σ wᵢ² (bᵢ − β̂)(bᵢ − β̂)′.
        """
        used = self.identified
        shares = np.ones(len(used))
        if (weights := self.problem.weights) is not None:
            shares = weights.sum(axis=1) / np.count_nonzero(weights, axis=1)
        shares, count = shares[used] / shares[used].sum(), int(used.sum())
        params = shares @ self.slopes[used]
        influence = shares[:, None] * (self.slopes[used] - params)
        matrix = influence.T @ influence * count / (count - 1)
        slopes = np.where(used[:, None], self.slopes, params)
        regressors, df = self.residuals[1:], EffectiveDF(0.0, self.n_controls + len(params))
        resid = self.residuals[0] - np.einsum("ik,kit->it", slopes, regressors)
        estimate = Estimate.of(self.problem, params, regressors, resid, df)
        return estimate, Covariance(matrix, count - 1, "Pesaran", sampling_df=count - 1)


def _period_means(stack: Array, weights: Array) -> Array:
    """Return a centred column for each variable whose weighted mean changes over time."""
    means = (stack * weights).sum(axis=1) / np.maximum(weights.sum(axis=-2), 1e-300)
    varies = np.ptp(means, axis=1) > 1e-12 * np.abs(stack).max(axis=(1, 2))
    return (means - means.mean(axis=1, keepdims=True))[varies].T
