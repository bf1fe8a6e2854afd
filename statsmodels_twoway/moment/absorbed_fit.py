"""Absorbed effects and fixed traits, fitted on some cells and removed from every cell.

A trait is a covariate that does not change over time. It gets its own coefficient in each period.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..linalg.dummies import DummyRegression, connected_parts, dummies
from ..linalg.grids import Array, observed, orthonormal, with_constant
from .data import Problem


class AbsorbedFit:
    """Least squares of a grid on entity, period and absorbed effects, and on traits by period.

    Parameters
    ----------
    cells : ndarray of bool of shape (N, T)
        The cells on which to fit.
    traits : ndarray of shape (N, J), optional
    """

    def __init__(self, problem: Problem, cells: Array, traits: Array | None = None) -> None:
        self.problem = problem
        self.cells = cells
        entity, period = (side.ravel() for side in np.indices(cells.shape))
        traits = np.empty((len(cells), 0)) if traits is None else traits
        traits = orthonormal(np.column_stack([np.ones(len(cells)), traits - traits.mean(axis=0)]))
        levels = [] if problem.absorbed is None else problem.absorbed.groups
        shared = [dummies(grid.ravel().clip(0)) for grid in levels]
        # Where each absorbed term begins among the shared effects.
        self.starts = np.cumsum([0, *(block.shape[1] for block in shared)])
        shared += [dummies(period, trait[entity]) for trait in traits.T]
        own = [dummies(entity, term[period]) for term in free_terms(problem).T]
        self.design = sparse.hstack(own + shared, "csr")
        self.n_own = len(own) * len(cells)

        weights = cells if problem.weights is None else cells * problem.weights
        self.regression = DummyRegression(self.design, weights.ravel())
        self.n_shared = np.count_nonzero(self.regression.sizes[self.n_own :]) - cells.shape[1]

    def effects(self, grid: Array) -> Array:
        """Return the fit in every observed cell, without the entities' own levels and trends."""
        coefficients = self._coefficients(grid)
        coefficients[: self.n_own] = 0.0
        return observed((self.design @ coefficients).reshape(grid.shape), self.problem.data.mask)

    def residuals(self, grid: Array) -> Array:
        """Return the grid less the whole fit, in every observed cell."""
        fitted = (self.design @ self._coefficients(grid)).reshape(grid.shape)
        return observed(grid - fitted, self.problem.data.mask)

    def level_changes(self, grid: Array, term: int, old: Array, new: Array) -> Array:
        """Return the effect of each `new` level less that of the `old`; NaN if unknown."""
        truth = self._arbitrary_coefficients()
        first = self.n_own + self.starts[term]
        mistakes = self._coefficients(self.made_up()) - truth
        found, wrong = (
            c[first + new] - c[first + old] for c in (self._coefficients(grid), mistakes)
        )
        return np.where(np.abs(wrong) < 1e-6, found, np.nan)

    def made_up(self) -> Array:
        """Return a grid that consists of effects alone, with arbitrary values."""
        return (self.design @ self._arbitrary_coefficients()).reshape(self.cells.shape)

    def identified(self) -> Array:
        """Flag the cells whose effects are identified: where made-up ones are recovered."""
        return np.abs(self.residuals(self.made_up())) < 1e-7

    def _arbitrary_coefficients(self) -> Array:
        return np.random.default_rng(0).standard_normal(self.design.shape[1])

    def _coefficients(self, grid: Array) -> Array:
        return self.regression.coefficients(grid.ravel())


def free_terms(problem: Problem) -> Array:
    """Return the functions of time on which each entity has its own coefficients."""
    trends = (
        np.empty((len(problem.steps), 0)) if problem.absorbed is None else problem.absorbed.trends
    )
    return with_constant(trends)


def linked(seen: Array) -> Array:
    """Flag the cells whose entity and period are joined by a chain of `seen` cells.

    Only there is the sum of an entity's and a period's effect identified (Borusyak, Jaravel and
    Spiess 2024).
    """
    entity, period = np.nonzero(np.vstack([seen, np.eye(seen.shape[1], dtype=bool)]))
    parts = connected_parts(period, entity)  # the added rows number even a period that is empty
    return parts[seen.argmax(axis=1), None] == parts
