"""The best linear forecast of an entity's unseen periods from its seen ones, given Σ.

With Q = Σ⁻¹, let Cᵢ be the inverse of the part of Q on entity i's unseen periods. For any path r,
CᵢQr is r less its forecast in those periods, and Cᵢ is the covariance of that error. The matrix
Pᵢ = Q − QCᵢQ is the precision of the seen periods alone: it never reads an unseen one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg.decompositions import solver
from ..linalg.grids import Array, combine
from .patterns import Blocks, Patterns
from .time_covariance import TimeCovariance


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
        patterns = self.error_covariances.patterns
        scores = np.empty(grid.shape)  # only its unseen cells are read
        precision = self.covariance.precision[:, patterns.span]
        scores[patterns.rows, patterns.span] = grid[patterns.rows] @ precision
        return self.error_covariances.times(scores)

    def error_weights(self, weights: Array) -> Array:
        """Return QCᵢωᵢ for each row: the weights that a sum of `errors` puts on every cell."""
        return self.error_covariances.times(weights) @ self.covariance.precision

    def filled(self, grid: Array) -> Array:
        """Return the grid with forecasts in its unseen cells."""
        return grid - self.errors(grid)

    def filled_paths(self, paths: Array, groups: Array) -> Array:
        """Likewise for the grid in which each row is its group's path."""
        scores = paths @ self.covariance.precision
        return paths[groups] - self.error_covariances.times(scores[groups])

    def scores(self, grid: Array) -> Array:
        """Return Pᵢrᵢ for each row."""
        return self.filled(grid) @ self.covariance.precision

    @cached_property
    def missed_factors(self) -> Array:
        """CᵢQF: the `errors` that each factor makes, of shape (patterns, r, T)."""
        return self.error_covariances.times_each(self.covariance.factor_scores.T)

    def mean_path(self, grid: Array, weights: Array) -> Array:
        """Return the weighted mean of the rows, by generalised least squares on the seen cells."""
        information = Information(self, weights, np.zeros(len(grid), dtype=int))
        return information.solve(information.scores(self.filled(grid))[0])


@dataclass(frozen=True)
class Information:
    """Σ wᵢPᵢ in each group of entities. That is nQ − QCQ, with n = Σ wᵢ and C = Σ wᵢCᵢ."""

    forecast: Forecast
    weights: Array
    groups: Array

    @property
    def sizes(self) -> Array:
        """Each group's n."""
        return np.bincount(self.groups, self.weights)

    def scores(self, filled: Array) -> Array:
        """Return each group's Σ wᵢPᵢzᵢ, given a grid that the forecast has `filled`."""
        # The groups are too few to repay the sparse matrix of `group_sums`.
        members = self.groups == np.arange(self.groups.max() + 1)[:, None]
        return (members * self.weights) @ filled @ self.forecast.covariance.precision

    def on_factors(self) -> Array:
        """Return each group's matrix times F, with shape (groups, T, r)."""
        forecast = self.forecast
        masses = forecast.error_covariances.patterns.masses(self.weights, self.groups)
        missed = combine(masses, forecast.missed_factors) @ forecast.covariance.precision
        return self.sizes[:, None, None] * forecast.covariance.factor_scores - missed.swapaxes(1, 2)

    def products(self) -> tuple[Array, Array]:
        """Return each treated group's matrix times Ω, and times the inverse of the sum of all."""
        covariance = self.forecast.covariance
        last = self._last
        rows = covariance.precision[last]
        sizes = self.sizes[1:, None, None]
        unseen = self.forecast.error_covariances.totals(self.weights, self.groups)[1:, last, last]
        missed = (unseen @ rows).swapaxes(1, 2)  # QC
        on_whole = sizes * np.eye(rows.shape[1])  # the matrix times Σ is n − QC on the contrasts
        on_whole[..., last] -= missed
        on_whole = covariance.contrasts.of_rows(on_whole)
        on_noise = on_whole - self.on_factors()[1:] @ covariance.factors.T
        on_last = sizes * rows.T - missed @ rows[:, last]
        return on_noise, np.array(list(map(self._solved, on_whole, on_last)))

    def solve(self, scores: Array) -> Array:
        """Apply the inverse of their sum to rows of contrasts. It is huge on one never seen."""
        return self._solved(scores @ self.forecast.covariance.matrix, scores[..., self._last])

    def _solved(self, paths: Array, last_scores: Array) -> Array:
        """By Woodbury's identity that inverse is (Σ + (nI − CQ)⁻¹C)/n; `paths` holds Σ's part."""
        size, unseen, solve = self._woodbury
        paths[..., self._last] += solve(unseen @ last_scores.T).T
        return self.forecast.covariance.contrasts.of_rows(paths) / size

    @property
    def _last(self) -> slice:
        """The periods outside which C is zero."""
        return self.forecast.error_covariances.patterns.span

    @cached_property
    def _woodbury(self) -> tuple[float, Array, Callable[[Array], Array]]:
        last = self._last
        size = self.weights.sum() + 1e-9
        (total,) = self.forecast.error_covariances.totals(self.weights, 0 * self.groups)
        unseen = total[last, last]
        system = unseen @ -self.forecast.covariance.precision[last, last]
        system[np.diag_indices(len(system))] += size
        return size, unseen, solver(system)
