"""How the rows of a cell deviate from its means: all that a fit on the grid needs of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg.grids import Array, cross_products


@dataclass(frozen=True)
class Deviations:
    """The variables' deviations from their cell means, on n rows.



    Attributes
    ----------
    cells : ndarray of int
        Each row's position in the flattened grid.
    values : ndarray of shape (1 + K, n)
        The deviations, times the root of each row's weight.
    """

    grid_shape: tuple[int, int]
    cells: Array
    values: Array

    @cached_property
    def gram(self) -> Array:
        """The cross products, summed over all cells."""
        return cross_products(self.values)

    def products_with(self, combination: Array) -> Array:
        """Return a grid for each variable: its products with a combination of the variables."""
        other, size = combination @ self.values, self.grid_shape[0] * self.grid_shape[1]
        sums = [np.bincount(self.cells, row * other, size) for row in self.values]
        return np.reshape(sums, (-1, *self.grid_shape))

    def weighted(self, grid: Array) -> Deviations:
        """Multiply the weights in each cell by its entry of a grid."""
        return replace(self, values=self.values * np.sqrt(1.0 * grid).take(self.cells))

    def take(self, positions: Array, axis: int) -> Deviations:
        """Keep some entities (axis 0) or some periods (axis 1), each as often as it is named."""
        places, count = list(np.divmod(self.cells, self.grid_shape[1])), len(self.cells)
        entries = np.ones(count, dtype=bool), (places[axis], np.arange(count))
        chosen = sparse.csr_array(entries, (self.grid_shape[axis], count))[positions].tocoo()
        places[axis], places[1 - axis] = chosen.row, places[1 - axis][chosen.col]
        size = len(positions)
        shape = (self.grid_shape[0], size) if axis else (size, self.grid_shape[1])
        return Deviations(shape, np.ravel_multi_index(places, shape), self.values[:, chosen.col])
