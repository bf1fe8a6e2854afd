"""The panel as the numerical layers see it, and the least squares they share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_TILE_CELLS = 2**17  # a megabyte, which stays in the processor's cache


@dataclass(frozen=True)
class PanelArrays:
    """The variables of a panel on its entity by period grid.

    Attributes
    ----------
    values : ndarray of shape (1 + K, N, T)
        The outcome, then the regressors. Holes hold a provisional fill, never NaN.
    mask : ndarray of bool of shape (N, T), or None
        True where a cell is observed; None if all are.
    entities, periods : ndarray of int
        Where the rows and columns stand among the model's sorted labels. A sample split
        hands over only some of them.
    """

    values: Array
    mask: Array | None
    entities: Array
    periods: Array

    @classmethod
    def of(cls, values: Array, mask: Array | None = None) -> PanelArrays:
        """Wrap a whole panel."""
        return cls(values, mask, np.arange(values.shape[1]), np.arange(values.shape[2]))

    @property
    def y(self) -> Array:
        """The outcome, of shape (N, T)."""
        return self.values[0]

    @property
    def x(self) -> Array:
        """The regressors, of shape (K, N, T)."""
        return self.values[1:]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of entities and periods."""
        return self.values.shape[1], self.values.shape[2]

    @property
    def density(self) -> float:
        """The share of the cells that is observed."""
        return 1.0 if self.mask is None else float(self.mask.mean())

    def residual(self, params: Array) -> Array:
        """Return Y − Xβ."""
        return residual(self.values, params)

    def net_of(self, params: Array | None) -> PanelArrays:
        """Return the panel with Y − Xβ as its outcome."""
        if params is None:
            return self
        values = np.empty(self.values.shape)
        values[0], values[1:] = self.residual(params), self.x
        return replace(self, values=values)

    def take(self, positions: Array, axis: int) -> PanelArrays:
        """Keep some entities (axis 0) or some periods (axis 1)."""
        return PanelArrays(
            self.values.take(positions, axis + 1),
            None if self.mask is None else self.mask.take(positions, axis),
            self.entities[positions] if axis == 0 else self.entities,
            self.periods[positions] if axis == 1 else self.periods,
        )


def flatten(stack: Array) -> Array:
    """View a stack of grids as one row per grid."""
    return stack.reshape(len(stack), -1)


def residual(values: Array, params: Array) -> Array:
    """Return the first grid of a stack minus the others times `params`."""
    return (np.concatenate([[1.0], -params]) @ flatten(values)).reshape(values.shape[1:])


def thin_product(grid: Array, columns: Array) -> Array:
    """Return ``grid @ columns`` for a few columns, in the order that BLAS does fastest."""
    return (columns.T @ grid.T).T


def tiles(shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
    """Cut a grid into pieces, so that work on it needs no temporary array of its full size."""
    width = min(shape[1], 2048)
    height = _TILE_CELLS // width
    for top, first in product(range(0, shape[0], height), range(0, shape[1], width)):
        yield slice(top, top + height), slice(first, first + width)


def cross_products(stack: Array, weights: Array | None = None) -> Array:
    """Return the (weighted) inner products between the grids of a stack."""
    rows = flatten(stack)
    return rows @ (rows if weights is None else rows * weights.ravel()).T


def inverse(gram: Array, tolerance: float = 1e-14) -> Array:
    """Invert a positive semi-definite matrix, or a stack of them, whatever its units."""
    scale = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(gram / outer)
    values = np.where(values > tolerance * values[..., -1:], values, np.inf)
    return (vectors / values[..., None, :]) @ np.swapaxes(vectors, -1, -2) / outer


def least_squares(stack: Array, weights: Array | None = None) -> Array:
    """Regress the first grid of a stack on the others."""
    return slopes(cross_products(stack, weights))


def slopes(gram: Array) -> Array:
    """Regress the first variable on the others, given the cross products of them all."""
    return inverse(gram[1:, 1:]) @ gram[1:, 0]


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of the span of the columns, which may be dependent."""
    norms = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(columns / np.where(norms > 0, norms, 1.0), full_matrices=False)
    return left[:, values > 1e-9]


def with_constant(columns: Array) -> Array:
    """Put a column of ones first."""
    return np.column_stack([np.ones(len(columns)), columns])
