"""Least-squares residuals from additive effects and known factors, with weights or holes."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._arrays import Array, cross_products, orthonormal, thin_product, tiles, with_constant

# Whether each choice has an effect per entity, and one per period.
EFFECTS = {
    "twoway": (True, True),
    "entity": (True, False),
    "time": (False, True),
    "none": (False, False),
}


def row_grams(basis: Array, weights: Array) -> Array:
    """Return B′ diag(w) B for each row w of the weights."""
    size = basis.shape[1]
    if len(weights) < size * size and basis.size * size > 1e6:  # few rows: skip the large table
        return np.array([(basis.T * row) @ basis for row in weights])
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), size * size)
    return (weights @ products).reshape(len(weights), size, size)


class RowRegression:
    """One weighted regression per row of a grid, all on the columns of one basis."""

    def __init__(self, basis: Array, weights: Array) -> None:
        self.basis, self.weights = basis, weights
        size, grams = basis.shape[1], row_grams(basis, weights)
        # A trace of ridge lets a row with too few cells be fitted exactly instead of failing.
        ridge = 1e-13 * np.trace(grams, axis1=1, axis2=2) + 1e-200
        self.inverses = np.linalg.inv(grams + ridge[:, None, None] * np.eye(size))

    def solve(self, moments: Array) -> Array:
        return np.einsum("irs,is->ir", self.inverses, moments)

    def coefficients(self, grid: Array) -> Array:
        return self.solve((self.weights * grid) @ self.basis)

    def residual(self, grid: Array) -> Array:
        return grid - self.coefficients(grid) @ self.basis.T


def demean(values: Array, effects: str = "twoway", weights: Array | None = None) -> Array:
    """Remove additive effects from a grid or a stack of grids."""
    per_entity, per_period = EFFECTS[effects]
    if weights is not None:
        none = np.empty((weights.shape[0], 0)), np.empty((weights.shape[1], 0))
        return project_out(values, *none, effects, weights)
    n_entities, n_periods = values.shape[-2:]
    result = values - (values @ np.ones((n_periods, 1)) / n_periods if per_entity else 0.0)
    if per_period:
        result -= np.ones((1, n_entities)) @ result / n_entities
    return result


def shrink_both_ways(values: Array, left: Array, right: Array) -> Array:
    """Return (I − LL′) Z (I − RR′) for each grid Z of a stack."""
    result = np.empty(values.shape)
    for grid, rest in zip(values, result, strict=True):
        across = thin_product(grid, right)
        down = left.T @ grid - (left.T @ across) @ right.T
        for rows, columns in tiles(grid.shape):
            fitted = left[rows] @ down[:, columns]
            fitted += across[rows] @ right[columns].T
            np.subtract(grid[rows, columns], fitted, out=rest[rows, columns])
    return result


def gram_net_of_factors(values: Array, gram: Array, left: Array, right: Array) -> Array:
    """Return the cross products of `shrink_both_ways`, for orthonormal columns, from `gram`.

    It forms no grid, but loses the digits of whatever share the factors remove.
    """
    down = left.T @ values
    across = right.T @ values.swapaxes(1, 2)
    return gram - cross_products(down) - cross_products(across) + cross_products(down @ right)


def project_out(
    values: Array, loadings: Array, factors: Array, effects: str, weights: Array | None = None
) -> Array:
    """Remove additive effects, any loadings on `factors`, and any factors on `loadings`.

    A cell of weight zero takes no part in the fit; its result is its value minus the prediction.
    """
    per_entity, per_period = EFFECTS[effects]
    left = orthonormal(with_constant(loadings) if per_period else loadings)
    right = orthonormal(with_constant(factors) if per_entity else factors)
    grids = values.reshape(-1, *values.shape[-2:])
    if weights is None:
        return shrink_both_ways(grids, left, right).reshape(values.shape)
    rows, columns = RowRegression(right, weights), RowRegression(left, weights.T)
    if per_entity or per_period:  # keeps a large level from swamping the tolerance
        grids = grids - (grids * weights).sum(axis=(1, 2), keepdims=True) / weights.sum()
    return np.stack([_two_way(grid, rows, columns) for grid in grids]).reshape(values.shape)


def _two_way(grid: Array, rows: RowRegression, columns: RowRegression) -> Array:
    """Eliminate the row coefficients exactly; find the column ones by conjugate gradients."""
    shape = grid.shape[1], columns.basis.shape[1]
    if shape[1] == 0:
        return rows.residual(grid)

    def spread(coefficients: Array) -> Array:
        return columns.basis @ coefficients.reshape(shape).T

    def moments(target: Array) -> Array:
        return ((rows.weights * rows.residual(target)).T @ columns.basis).ravel()

    size = (shape[0] * shape[1],) * 2
    solution, _ = cg(
        LinearOperator(size, lambda vector: moments(spread(vector)), dtype=float),
        moments(grid),
        M=LinearOperator(size, lambda v: columns.solve(v.reshape(shape)).ravel(), dtype=float),
        rtol=0.0,
        atol=1e-11 * float(np.linalg.norm(rows.weights * grid)) + 1e-300,
        maxiter=max(1000, 2 * size[0]),
    )
    return rows.residual(grid - spread(solution))
