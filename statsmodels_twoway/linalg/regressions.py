"""Regressions of each row of a grid, with weights or holes; and conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .grids import Array, paired_products, row_blocks

EXACT = 1e-11

# The distinct rows of a grid of weights, and each row's number among them; or the grid and None.
Patterns = tuple[Array, Array | None]


def minimize_quadratics(
    curvature: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    moments: Array,
    values: Array,
    tolerance: float,
    scales: Array,
    most: int = 2000,
) -> tuple[Array, bool]:
    """Minimise value − 2⟨x, moments⟩ + ⟨x, curvature(x)⟩ for each problem along the first axis.

    Also say whether all succeeded. A search ends when a step promises less than `tolerance`² of
    what is left of its value, or mere rounding error beside its sum of squares in `scales`. scipy's
    solvers cannot do this: they measure progress against the start, where strong effects hide how
    far off the residuals are.
    """
    solution = np.zeros_like(moments)
    direction = np.zeros_like(moments)
    previous = np.ones(len(moments))
    going = np.ones(len(moments), dtype=bool)
    by_problem = (-1, *[1] * (moments.ndim - 1))
    for _ in range(most):
        step = precondition(moments)
        promise = paired_products(moments, step)
        going &= promise > tolerance**2 * np.maximum(values, 0.0) + EXACT**2 * scales
        if not going.any():
            return solution, True
        direction = step + (going * promise / previous).reshape(by_problem) * direction
        response = curvature(direction)
        bend = paired_products(direction, response)
        going &= bend > 0
        length = promise / np.where(going, bend, np.inf)
        solution += length.reshape(by_problem) * direction
        moments = moments - length.reshape(by_problem) * response
        values = values - length * promise
        previous = np.where(going, promise, 1.0)
    return solution, False


def minimize_quadratic(
    curvature: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    moments: Array,
    value: float,
    tolerance: float,
    scale: float,
    most: int = 2000,
) -> tuple[Array, bool]:
    """Likewise for a single problem."""
    solutions, solved = minimize_quadratics(
        lambda stack: curvature(stack[0])[None],
        lambda stack: precondition(stack[0])[None],
        moments[None],
        np.array([value]),
        tolerance,
        np.array([scale]),
        most,
    )
    return solutions[0], solved


def row_grams(basis: Array, weights: Array) -> Array:
    """Return B′ diag(w) B for each row w of the weights."""
    size = basis.shape[1]
    if len(weights) < size * size and basis.size * size > 1e6:  # few rows: skip the large table
        used = ((basis[row != 0], row[row != 0]) for row in weights)
        return np.array([own.T * row @ own for own, row in used])
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), size * size)
    return (weights @ products).reshape(len(weights), size, size)


def distinct_rows(weights: Array) -> Patterns:
    """Return the patterns of weights that have two values, such as a mask, if many are shared."""
    heavy = weights == weights.max()
    if (heavy != (weights > weights.min())).any():
        return weights, None
    first, numbers = number_rows(heavy)
    return (weights[first], numbers) if 2 * len(first) < len(weights) else (weights, None)


def number_rows(mask: Array) -> tuple[Array, Array]:
    """Return the first row with each pattern of a mask, and each row's pattern."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def pseudo_inverses(grams: Array) -> Array:
    """Invert a stack of Gram matrices, so that a row with too few cells is fitted exactly.

    A plain inverse of a singular matrix would leave rounding error in the third digit of the
    residuals. So the few that are nearly singular are inverted through their eigenvalues.
    """
    sizes = np.trace(grams, axis1=1, axis2=2) + 1e-200
    inverses = np.linalg.inv(grams + 1e-14 * sizes[:, None, None] * np.eye(grams.shape[1]))
    singular = np.abs(np.einsum("irr->ir", inverses)).sum(axis=1) * sizes > 1e7
    if singular.any():
        values, vectors = np.linalg.eigh(grams[singular])
        values = np.where(values > 1e-11 * sizes[singular, None], values, np.inf)
        inverses[singular] = (vectors / values[:, None]) @ vectors.swapaxes(1, 2)
    return inverses


class RowRegression:
    """One regression per row of a grid, all on the columns of one basis.

    Without `weights` the basis must be orthonormal. `penalty` is added to each Gram matrix.
    """

    def __init__(
        self,
        basis: Array,
        weights: Array | None,
        penalty: Array | float = 0.0,
        patterns: Patterns | None = None,
    ) -> None:
        self.basis = basis
        self.weights = weights
        if weights is None:
            return
        distinct, self.numbers = patterns or distinct_rows(weights)
        self.pattern_inverses = grams = row_grams(basis, distinct)
        for rows in row_blocks((len(grams), grams[0].size), 2):
            grams[rows] = pseudo_inverses(grams[rows] + penalty)

    def inverses(self, rows: slice | Array = slice(None)) -> Array:
        """Return the inverse of each row's Gram matrix."""
        return self.pattern_inverses[rows if self.numbers is None else self.numbers[rows]]

    def solve(self, stack: Array, rows: slice) -> Array:
        """Return the coefficients of some rows, given their cells in a stack of grids."""
        if self.weights is None:
            return stack @ self.basis
        moments = (stack * self.weights[rows]) @ self.basis
        return (moments.swapaxes(0, 1) @ self.inverses(rows)).swapaxes(0, 1)

    def residual(self, grid: Array) -> Array:
        return self.fit(grid)[1]

    def fit(self, grid: Array) -> tuple[Array, Array]:
        """Return the coefficients and the residuals."""
        coefficients = np.empty((len(grid), self.basis.shape[1]))
        resid = np.empty(grid.shape)

        for rows in row_blocks(grid.shape):
            coefficients[rows] = self.solve(grid[None, rows], rows)[0]
            np.subtract(grid[rows], coefficients[rows] @ self.basis.T, out=resid[rows])

        return coefficients, resid


def slack_of(root: Array) -> Array:
    """Return one minus each column's squared length."""
    slack = 1 - np.einsum("ir,ir->r", root, root)
    return np.where(slack > 1e-12, slack, 0.0)
