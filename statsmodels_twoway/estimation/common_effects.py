"""Pesaran's (2006) common correlated effects estimators."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, PanelArrays, inverse, least_squares, orthonormal, with_constant
from ..factors.projection import RowRegression
from .covariance import Covariance
from .estimate import Estimate, Spent, observed


@dataclass(frozen=True)
class EntityRegressions:
    """Each entity's regression, net of a constant and the period means of all variables.

    Attributes
    ----------
    residuals : ndarray of shape (1 + K, N, T)
        The variables net of those controls; in a hole, the fill minus the prediction.
    grams : ndarray of shape (N, 1 + K, 1 + K)
        Each entity's weighted cross products of them.
    slopes : ndarray of shape (N, K)
        Each entity's own coefficients; NaN if its regressors do not identify them.
    """

    data: PanelArrays
    weights: Array | None
    residuals: Array
    grams: Array
    slopes: Array
    n_controls: int

    @classmethod
    def of(cls, data: PanelArrays, weights: Array | None) -> EntityRegressions:
        cells = observed(np.ones(data.shape), data.mask) if weights is None else weights
        means = (data.values * cells).sum(axis=1) / cells.sum(axis=0)
        centred = means - means.mean(axis=1, keepdims=True)
        varies = np.ptp(means, axis=1) > 1e-12 * np.abs(data.values).max(axis=(1, 2))
        controls = orthonormal(with_constant(centred[varies].T))
        regression = RowRegression(controls, cells)
        values = data.values - means.mean(axis=1)[:, None, None]
        residuals = np.stack([regression.residual(grid) for grid in values])
        grams = (residuals * cells).transpose(1, 0, 2) @ residuals.transpose(1, 2, 0)

        # Judged against the regressors' typical size, so that rounding error never passes.
        own = grams[:, 1:, 1:] / cells.sum(axis=1)[:, None, None]
        size = np.sqrt(np.diag(own.mean(axis=0))) + 1e-300
        identified = np.linalg.eigvalsh(own / size[:, None] / size)[:, 0] > 1e-10
        slopes = np.einsum("ikl,il->ik", inverse(grams[:, 1:, 1:]), grams[:, 1:, 0])
        slopes[~identified] = np.nan
        return cls(data, weights, residuals, grams, slopes, controls.shape[1])

    @property
    def identified(self) -> Array:
        return ~np.isnan(self.slopes[:, 0])

    def pooled(self) -> Estimate:
        params = least_squares(observed(self.residuals, self.data.mask), self.weights)
        return self._estimate(params, np.tile(params, (len(self.slopes), 1)), self.n_controls)

    def pooled_covariance(self, estimate: Estimate) -> Covariance:
        """Return Pesaran's nonparametric covariance, from the spread of the entities' slopes."""
        count, mask = len(self.slopes), self.data.mask
        periods = np.full(count, self.data.shape[1]) if mask is None else mask.sum(axis=1)
        gaps = self.slopes - self.slopes.mean(axis=0)
        scores = np.einsum("ikl,il->ik", self.grams[:, 1:, 1:], gaps)
        influence = scores * (periods.mean() / periods)[:, None] @ estimate.bread
        return Covariance(influence.T @ influence * count / (count - 1), count - 1, "Pesaran")

    def mean_group(self) -> tuple[Estimate, Covariance]:
        """Average the identified slopes, each by its entity's mean weight."""
        used = self.identified
        shares = np.ones(len(used))
        if self.weights is not None:
            shares = self.weights.sum(axis=1) / np.count_nonzero(self.weights, axis=1)
        shares, count = shares[used] / shares[used].sum(), int(used.sum())
        params = shares @ self.slopes[used]
        influence = shares[:, None] * (self.slopes[used] - params)
        matrix = influence.T @ influence * count / (count - 1)
        slopes = np.where(used[:, None], self.slopes, params)
        estimate = self._estimate(params, slopes, self.n_controls + len(params))
        return estimate, Covariance(matrix, count - 1, "Pesaran")

    def _estimate(self, params: Array, slopes: Array, spent: int) -> Estimate:
        resid = self.residuals[0] - np.einsum("ik,kit->it", slopes, self.residuals[1:])
        mask = self.data.mask
        return Estimate(
            params,
            observed(self.residuals[1:], mask),
            observed(resid, mask),
            self.data.residual(params) - resid,
            Spent(0.0, spent),
            mask,
            self.weights,
        )
