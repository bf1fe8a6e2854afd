"""The best linear forecast of an entity's unseen periods from its seen ones, given Σ.

With Q = Σ⁻¹, let Cᵢ be the inverse of the part of Q on entity i's unseen periods. For any path r,
CᵢQr is r less its forecast in those periods, and Cᵢ is the covariance of that error. The matrix
Pᵢ = Q − QCᵢQ is the precision of the seen periods alone: it never reads an unseen one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.grids import Array
from ..linalg.symmetric import sandwich
from .covariance import TimeCovariance
from .patterns import Blocks, Patterns


@dataclass(frozen=True)
class Forecast:
    """The covariance over time, and each entity's matrix Cᵢ."""

    covariance: TimeCovariance
    error_covariances: Blocks

    @classmethod
    def of(cls, covariance: TimeCovariance, patterns: Patterns) -> Forecast:
        return cls(covariance, patterns.inverses(covariance.precision))

    def errors(self, grid: Array) -> Array:
        """Return CᵢQrᵢ for each row: its forecast error, which is zero in the seen cells."""
        return self.error_covariances.times(grid @ self.covariance.precision)

    def error_weights(self, weights: Array) -> Array:
        """Return QCᵢωᵢ for each row: the weights that a sum of `errors` puts on every cell."""
        return self.error_covariances.times(weights) @ self.covariance.precision

    def filled(self, grid: Array) -> Array:
        """Return the grid with forecasts in its unseen cells."""
        return grid - self.errors(grid)

    def scores(self, grid: Array) -> Array:
        """Return Pᵢrᵢ for each row."""
        return self.filled(grid) @ self.covariance.precision

    def information(self, weights: Array, groups: Array) -> Array:
        """Return Σ wᵢPᵢ over the entities of each group, with shape (groups, T, T)."""
        precision = self.covariance.precision
        information = sandwich(precision, self.error_covariances.totals(weights, groups))
        for own, size in zip(information, np.bincount(groups, weights), strict=True):
            np.subtract(size * precision, own, out=own)
        return information

    def invert(self, information: Array) -> Array:
        """Invert a sum of the Pᵢ on the contrasts.

        A contrast that is seen in no entity gets a huge variance.
        """
        return self.covariance.contrasts.inverse(information + 1e-9 * self.covariance.precision)

    def mean_path(self, grid: Array, weights: Array) -> Array:
        """Return the weighted mean of the rows, by generalised least squares on the seen cells."""
        if self.error_covariances.patterns.seen.all():
            return self.covariance.contrasts.of_rows(weights @ grid / weights.sum())
        (information,) = self.information(weights, np.zeros(len(grid), dtype=int))
        return self.invert(information) @ (weights @ self.scores(grid))
