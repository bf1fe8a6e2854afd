"""A panel held row by row, for several rows in a cell and for counts. It is an extension.

A row's residual is its deviation from its cell's mean, plus the two-way residual of the cell
means. So the routine works on the means, and the deviations enter only by their cross products.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg.dummies import DummyRegression, is_nested
from ..linalg.grids import Array
from ..linalg.regressions import EXACT
from .data import Deviations, Problem, additive_fill


@dataclass(frozen=True)
class RowData:
    """The variables of n rows, and their places on the grid.

    Attributes
    ----------
    cells : ndarray of int
        Each row's position in the flattened grid.
    values : ndarray of shape (1 + K, n)
        The outcome and the regressors.
    levels : list of ndarray of int
        Each row's level of each absorbed term.
    offset : ndarray or None
        What a Poisson regression adds to the log of the mean.
    """

    shape: tuple[int, int]
    cells: Array
    values: Array
    weights: Array
    levels: list[Array]
    offset: Array | None = None

    @cached_property
    def counts(self) -> Array:
        """The number of rows in each cell, as a grid."""
        return np.bincount(self.cells, minlength=self.shape[0] * self.shape[1]).reshape(self.shape)

    @cached_property
    def absorbs_by_row(self) -> bool:
        """Whether some absorbed term varies within a cell, so that the grid cannot hold it."""
        return not all(is_nested(self.cells, levels) for levels in self.levels)

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """The dummies of the entities, of the periods and of each absorbed term, side by side."""
        numbers = [*np.divmod(self.cells, self.shape[1]), *self.levels]
        starts = np.cumsum([0, *self.shape, *(levels.max() + 1 for levels in self.levels)])
        columns = (np.transpose(numbers) + starts[:-1]).ravel()
        rows = np.arange(0, len(columns) + 1, len(numbers))
        return sparse.csr_array(
            (np.ones(len(columns)), columns, rows), (len(self.cells), starts[-1])
        )

    def effects(self, values: Array, weights: Array) -> Array:
        """Regress each row of `values` on the `dummies`; return the coefficients."""
        regression = DummyRegression(self.dummies, weights)
        return np.array([regression.coefficients(variable) for variable in values])

    def within(self, values: Array, weights: Array, tolerance: float = EXACT) -> Array:
        """Remove the additive and the absorbed effects from each row of `values`."""
        regression = DummyRegression(self.dummies, weights)
        centred = values - (values @ weights / weights.sum())[:, None]
        return np.reshape([regression.residuals(z, tolerance) for z in centred], values.shape)

    @cached_property
    def level_effects(self) -> Array:
        """Each variable's coefficients on the `dummies` of terms that are absorbed by row."""
        centred = self.values - (self.values @ self.weights / self.weights.sum())[:, None]
        effects = self.effects(centred, self.weights)
        effects[:, : sum(self.shape)] = 0.0
        return effects

    def means(self, values: Array) -> Array:
        """Return the weighted mean of each row of `values` in each cell; zero in holes."""
        return self.sums(values) / np.where(self.masses > 0, self.masses, 1.0)

    def sums(self, values: Array) -> Array:
        """Return the weighted sum of each row of `values` in each cell."""
        size = self.counts.size
        sums = [np.bincount(self.cells, self.weights * row, size) for row in values]
        return np.reshape(sums, (len(values), *self.shape))

    @cached_property
    def masses(self) -> Array:
        """The sum of the weights in each cell."""
        return np.bincount(self.cells, self.weights, self.counts.size).reshape(self.shape)

    def split(self) -> tuple[Array, Array]:
        """Return the variables' cell means, and the rows' deviations from them."""
        values = self._net_of_levels()
        means = self.means(values)
        return means, values - means.reshape(len(means), -1).take(self.cells, axis=1)

    def _net_of_levels(self) -> Array:
        if not self.absorbs_by_row:
            return self.values
        return self.values - (self.dummies @ self.level_effects.T).T

    @cached_property
    def deviations(self) -> Deviations | None:
        """Those from the cell means, weighted as on the grid; None if no cell has two rows."""
        if self.counts.max() == 1:
            return None
        weights = self.weights / self.masses[self.counts > 0].mean()
        return Deviations(self.shape, self.cells, self.split()[1] * np.sqrt(weights))

    def on_grid(self) -> tuple[Array, Array]:
        """Return the cell means, and the cells' weights."""
        means = self.means(self._net_of_levels())
        seen = self.counts > 0
        weights = self.masses / self.masses[seen].mean()
        return means if seen.all() else additive_fill(means, seen), weights

    def sampling_variances(self, params: Array) -> Array:
        """Return the variance of each cell's mean of Y − Xβ, if its rows are independent."""
        resid = np.append(1.0, -params) @ self.split()[1]
        (squares,) = self.sums((self.weights * resid**2)[None])
        return squares / (self.masses**2 + 1e-300) * self.counts / np.maximum(self.counts - 1, 1)

    def problem(self, like: Problem) -> Problem:
        """Return the regression on these rows, with the grid and absorbed effects of another."""
        means, weights = self.on_grid()
        data = replace(like.data, values=means, within_cells=self.deviations)
        return replace(like, data=data, weights=weights)

    def part(self, problem: Problem) -> RowData:
        """Keep the rows of the entities and periods of a refit, each as often as it was drawn."""
        data = problem.data
        places = []
        for size, kept in zip(self.shape, (data.entities, data.periods), strict=True):
            places.append(np.full(size, -1))
            places[-1][kept] = np.arange(len(kept))
        entity, period = (
            place[side]
            for place, side in zip(places, np.divmod(self.cells, self.shape[1]), strict=True)
        )
        rows = (entity >= 0) & (period >= 0)
        cells = entity[rows] * data.shape[1] + period[rows]
        weights = self.weights[rows] * (1 if problem.copies is None else problem.copies.take(cells))
        offset = None if self.offset is None else self.offset[rows]
        levels = [levels[rows] for levels in self.levels]
        return RowData(data.shape, cells, self.values[:, rows], weights, levels, offset)
