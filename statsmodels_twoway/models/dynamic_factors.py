"""The factors of a short panel's residuals, and the transformations that remove them.

Each entity's path is u = Fλ + ε, with its own loadings λ. F holds a constant and r factors, and ε
has the diagonal covariance D. Entities with the same observed periods share a pattern, and so
share every matrix here.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg.grids import Array
from ..linalg.regressions import number_rows

_PULL = 0.01  # of the variances towards their mean, since few periods barely identify them


@dataclass(frozen=True)
class Patterns:
    """The distinct rows of a mask, each entity's number among them, and the entities' weights."""

    seen: Array
    numbers: Array
    weights: Array

    @classmethod
    def of(cls, mask: Array, weights: Array) -> Patterns:
        first, numbers = number_rows(mask)
        return cls(1.0 * mask[first], numbers, weights / weights.sum())

    @cached_property
    def mask(self) -> Array:
        return self.seen[self.numbers]

    @cached_property
    def shares(self) -> Array:
        return np.bincount(self.numbers, self.weights)


@dataclass(frozen=True)
class Factors:
    """F, of shape (T, 1 + r) with orthonormal columns, on each pattern's observed periods."""

    values: Array
    patterns: Patterns

    @classmethod
    def constant(cls, patterns: Patterns) -> Factors:
        n_periods = patterns.seen.shape[1]
        return cls(np.full((n_periods, 1), n_periods**-0.5), patterns)

    @cached_property
    def _observed(self) -> Array:
        return self.patterns.seen[..., None] * self.values

    @cached_property
    def _inverse_grams(self) -> Array:
        ridge = 1e-10 * np.eye(self.values.shape[1])
        return np.linalg.inv(self._observed.swapaxes(1, 2) @ self._observed + ridge)

    @cached_property
    def to_loadings(self) -> Array:
        """F⁺′ = F(F′F)⁻¹ for each pattern."""
        return self._observed @ self._inverse_grams

    @cached_property
    def precisions(self) -> Array:
        """How well each pattern shows the loadings: 1 if it is complete."""
        return self.values.shape[1] / np.einsum("pkk->p", self._inverse_grams)

    @cached_property
    def annihilators(self) -> Array:
        """M = I − FF⁺ for each pattern; zero in its holes."""
        identities = self.patterns.seen[..., None] * np.eye(len(self.values))
        return identities - self.to_loadings @ self._observed.swapaxes(1, 2)

    def loadings(self, grids: Array) -> Array:
        """Return F⁺u for each entity of a grid, or of a stack of them."""
        sums = (grids * self.patterns.mask) @ self.values
        return (self._inverse_grams[self.patterns.numbers] @ sums[..., None])[..., 0]

    def residuals(self, grids: Array) -> Array:
        """Return Mu."""
        return (grids - self.loadings(grids) @ self.values.T) * self.patterns.mask

    def period_effects(self, stack: Array) -> Array:
        """Return the δ of each grid for which the entities' M(z − δ) have the mean zero."""
        system = np.tensordot(self.patterns.shares, self.annihilators, 1)
        means = self.patterns.weights @ self.residuals(stack)
        return means @ np.linalg.pinv(system, 1e-8, hermitian=True)

    @cached_property
    def variance_solver(self) -> Array:
        """The map from the mean of (Mu)² in each period to the diagonal of D."""
        system = np.tensordot(self.patterns.shares, self.annihilators**2, 1)
        spread = np.eye(len(system)) - 1 / len(system)
        return np.linalg.inv(system + _PULL * np.trace(system) / len(system) * spread)

    def variances(self, resid: Array) -> Array:
        """Return the diagonal of D, from E(Mu)² = diag(MDM)."""
        return self.variance_solver @ (self.patterns.weights @ resid**2)

    def improved(self, errors: Array, rank: int) -> Factors:
        """Take one step towards the solution of Σ M(uu′ − D)F⁺′ = 0, with `rank` factors.

        Holes get their fitted values, so that the filled path is Ru. The new factors are the
        leading eigenvectors of Σ R(uu′ − D)R′, whose mean has the span of F however λ varies.
        """
        patterns = self.patterns
        resid = self.residuals(errors)
        filled = resid + self.loadings(errors) @ self.values.T
        maps = self.annihilators + self.values @ self.to_loadings.swapaxes(1, 2)
        weighted = maps * (patterns.shares * self.precisions)[:, None, None] * self.variances(resid)
        signal = filled.T * (patterns.weights * self.precisions[patterns.numbers]) @ filled
        signal -= np.tensordot(weighted, maps, ((0, 2), (0, 2)))
        contrasts = np.linalg.svd(self.values[:, :1])[0][:, 1:]
        vectors = np.linalg.eigh(contrasts.T @ signal @ contrasts)[1][:, ::-1]
        return Factors(np.hstack([self.values[:, :1], contrasts @ vectors[:, :rank]]), patterns)

    @cached_property
    def _later_inverses(self) -> Array:
        """(F′F)⁻¹ over each period and the later ones, for each pattern."""
        observed = self._observed
        tails = _from_the_end(observed[..., None] * observed[..., None, :], 1)
        return np.linalg.inv(tails + 1e-10 * np.eye(observed.shape[2]))

    @cached_property
    def _has_room(self) -> Array:
        """Flags for the observed periods that leave more periods ahead than F has columns."""
        return self.patterns.seen * (_from_the_end(self.patterns.seen, 1) > self.values.shape[1])

    @cached_property
    def fragility(self) -> Array:
        """How much each row of A depends on F: the trace of (F′F)⁻¹ from there on, over T."""
        return np.einsum("ptkk->pt", self._later_inverses) / len(self.values)

    @cached_property
    def _slopes(self) -> Array:
        """For each pattern and period t, what turns Σ Fₛuₛ over s ≥ t into the fit at t."""
        return (self._later_inverses @ self._observed[..., None])[..., 0]

    @cached_property
    def forward(self) -> Array:
        """A for each pattern: row t is period t's residual on F over t, ..., T."""
        rows = np.eye(len(self.values)) - self._slopes @ self._observed.swapaxes(1, 2)
        return np.triu(rows) * self._has_room[..., None]

    def forward_loadings(self, grid: Array) -> Array:
        """Return each entity's loadings as fitted on each period and the later ones."""
        sums = _from_the_end((grid * self.patterns.mask)[..., None] * self.values, 1)
        return np.einsum("itkl,itl->itk", self._later_inverses[self.patterns.numbers], sums)

    def deviations(self, stack: Array) -> Array:
        """Return Au: forward orthogonal deviations (Arellano and Bover 1995), with factors."""
        seen = stack * self.patterns.mask
        later = np.tri(len(self.values))
        rest = seen.copy()
        for factor, slopes in zip(self.values.T, np.moveaxis(self._slopes, 2, 0), strict=True):
            rest -= seen @ (factor[:, None] * later) * slopes[self.patterns.numbers]
        return rest * self._has_room[self.patterns.numbers]


def _from_the_end(values: Array, axis: int) -> Array:
    return np.flip(np.flip(values, axis).cumsum(axis), axis)
