"""The untreated outcome of each treated cell, in the three steps of docs/treatment.md."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..linalg.grids import Array
from ..linalg.groups import group_sums
from ..linalg.symmetric import thin_root
from .assignment import Assignment
from .covariance import TimeCovariance
from .donors import Donors, Fold
from .forecast import Forecast
from .neighbours import Neighbours, find_neighbours
from .paths import MeanPaths
from .patterns import Patterns


@dataclass(frozen=True)
class Imputer:
    """A linear map from a grid to its gaps: each unseen cell less its imputed value.

    Attributes
    ----------
    groups : ndarray of int
        Each entity's group of cohorts; 0 if it is never treated.
    weights : ndarray
        Each entity's weight wᵢ in the mean paths.
    """

    forecast: Forecast
    groups: Array
    weights: Array
    paths: MeanPaths
    neighbours: dict[int, Neighbours] = field(default_factory=dict)

    @classmethod
    def fit(cls, grid: Array, forecast: Forecast, groups: Array, weights: Array) -> Imputer:
        """Fit the mean paths of a grid, by generalised least squares on its seen cells."""
        scores = group_sums(forecast.scores(grid), groups, weights)
        information, sizes = forecast.information(weights, groups), np.bincount(groups, weights)
        paths = MeanPaths.fit(forecast, information, scores, sizes)
        return cls(forecast, groups, weights, paths)

    def under(self, covariance: TimeCovariance, grid: Array) -> Imputer:
        """Fit the mean paths again under another Σ, and keep the neighbours."""
        forecast = Forecast.of(covariance, self.forecast.error_covariances.patterns)
        refit = Imputer.fit(grid, forecast, self.groups, self.weights)
        return replace(refit, neighbours=self.neighbours)

    @cached_property
    def trust(self) -> Array:
        """The share of each group's shift that is applied: what its neighbours do not explain."""
        shares = np.ones(self.groups.max() + 1)
        shares[list(self.neighbours)] = [found.factors_left for found in self.neighbours.values()]
        return shares

    def residuals(self, grid: Array, without: Array | None = None) -> Array:
        """Return each entity's path less its mean path; `without` is as in `Neighbours.paths`."""
        filled = self.forecast.filled(grid)
        scores = group_sums(filled, self.groups, self.weights) @ self.forecast.covariance.precision
        paths = self.paths(scores, self.trust)
        residuals = grid - paths[self.groups]
        own = self.forecast.filled(residuals) if self.neighbours else residuals
        for found in self.neighbours.values():
            residuals[found.members] -= found.paths(own, without)
        return residuals

    def gaps(self, grid: Array, without: Array | None = None) -> Array:
        """Return each unseen cell less its imputed value, and zero in the seen cells."""
        return self.forecast.errors(self.residuals(grid, without))

    def cell_weights(self, weights: Array) -> Array:
        """Return the weight that a weighted sum of the `gaps` puts on each cell of the grid."""
        direct, borrowed = self.forecast.error_weights(weights), np.zeros(weights.shape)
        for found in self.neighbours.values():
            borrowed[found.donors] += found.donor_weights(direct[found.members])
        direct = direct - borrowed + self.forecast.error_weights(borrowed)
        on_paths = group_sums(direct, self.groups)
        (on_scores,) = self.paths.score_weights(on_paths[None], self.trust)
        return direct - self.weights[:, None] * self.forecast.scores(on_scores[self.groups])

    def noise(self, grid: Array) -> Array:
        """Return what the mean paths, the levels and the factors leave of the seen cells."""
        covariance, seen = self.forecast.covariance, self.forecast.error_covariances.patterns.seen
        scores = self.forecast.scores(self.residuals(grid))
        noise = scores @ covariance.noise * seen
        return (noise - noise.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)) * seen

    def noise_sizes(self, grid: Array, spread: Array) -> Array:
        """Return the size of each entity's estimated noise ΩPᵢrᵢ, and the usual size beside it.

        The usual size is the mean among donors that are seen in the same periods, and whose Qr has
        the covariance `spread`. It is NaN for an entity that shows nothing beyond its level.
        """
        forecast, covariance = self.forecast, self.forecast.covariance
        noise, unit = covariance.noise, forecast.error_covariances
        scores = forecast.scores(replace(self, neighbours={}).residuals(grid))
        # The usual size is tr(Ω (I − QCᵢ) S (I − CᵢQ)), with Ω = Σ − FF′ and CᵢQCᵢ = Cᵢ.
        whole, factors = np.vdot(noise, spread), covariance.factors.T
        errors = unit.times_each(factors @ covariance.precision)
        by_factors = np.einsum("pjt,pjt->p", 2 * factors - errors, np.tensordot(errors, spread, 1))
        usual = whole - unit.traces(spread) + by_factors[unit.patterns.numbers]
        own = np.einsum("it,it->i", scores @ noise, scores)
        return np.array([own, np.where(usual > 1e-6 * whole, usual, np.nan)])


def fit_imputer(grid: Array, cells: Assignment, weights: Array, donors: Donors) -> Imputer:
    """Learn from the untreated cells of a grid how to impute the treated ones."""
    # Step 1: the covariance over time gives each entity's forecast from its own history.
    forecast = Forecast.of(donors.working_covariance(), Patterns(cells.untreated))

    # Step 2: the mean paths. They are fitted twice, since noisier entities must count for less.
    groups = cells.groups()
    imputer = Imputer.fit(grid, forecast, groups, weights)
    if donors.rank is not None:
        return imputer
    everyone = Fold(donors.rows, thin_root(donors.moments()), forecast.covariance)
    ratios = np.divide(*imputer.noise_sizes(grid, everyone.spread))
    weights = weights / np.where(groups > 0, typical_ratio(ratios, groups > 0), 1.0)
    imputer = Imputer.fit(grid, forecast, groups, weights)

    # Step 3: the neighbours.
    mean_path = (grid - imputer.residuals(grid))[groups.argmin()]
    residuals = forecast.filled(grid - mean_path)
    neighbours = find_neighbours(forecast, residuals, cells.treated, groups, weights)
    return replace(imputer, neighbours=neighbours)


def typical_ratio(ratios: Array, treated: Array) -> float:
    """Return the mean of the treated entities' ratios of their noise to the usual.

    A quiet past need not last. So a mean below one counts only as far as it exceeds what chance
    would give, going by the spread of the other entities' ratios.
    """
    own, others = (ratios[flags & np.isfinite(ratios)] for flags in (treated, ~treated))
    if not len(own):
        return 1.0
    mean, chance = float(own.mean()), (others if len(others) > 1 else own).var() / len(own)
    return mean if mean >= 1 else float(np.clip(mean + chance / (1 - mean), 1e-3, 1.0))
