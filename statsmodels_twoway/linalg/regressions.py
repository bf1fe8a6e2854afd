"""Regressions of a grid's rows, or of its rows and columns at once, with weights or holes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from .conjugate_gradients import minimize_quadratic
from .grids import Array
from .products import row_blocks
from .threads import parallel_map

_MOST_DIRECT_UNKNOWNS = 1500

# The distinct rows of a grid of weights, and each row's number among them; or the grid and None.
Patterns = tuple[Array, Array | None]


def row_grams(basis: Array, weights: Array) -> Array:
    """Return B′ diag(w) B for each row w of the weights."""
    size = basis.shape[1]
    if len(weights) < size * size and basis.size * size > 1e6:  # few rows: skip the large table
        return np.array([(basis.T * row) @ basis for row in weights])
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), size * size)
    return (weights @ products).reshape(len(weights), size, size)


def distinct_rows(weights: Array) -> Patterns:
    """Return the patterns of weights that have two values, such as a mask, if many are shared."""
    if (
        len(weights) < 500
        or ((heavy := weights == weights.max()) != (weights > weights.min())).any()
    ):
        return weights, None
    packed = np.ascontiguousarray(np.packbits(heavy, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return (weights[first], numbers) if 2 * len(first) < len(weights) else (weights, None)


def _pseudo_inverses(grams: Array) -> Array:
    """Invert a stack of Gram matrices, so that a row with too few cells is fitted exactly.

    A plain inverse of a singular matrix would leave rounding error in the third digit of the
    residuals. So the few that are nearly singular are inverted through their eigenvalues.
    """
    sizes = np.trace(grams, axis1=1, axis2=2) + 1e-200
    inverses = np.linalg.inv(grams + 1e-14 * sizes[:, None, None] * np.eye(grams.shape[1]))
    singular = np.abs(np.einsum("irr->ir", inverses)).sum(axis=1) * sizes > 1e7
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
        self.basis, self.weights, self.penalty = basis, weights, penalty
        if weights is None:
            return
        distinct, numbers = patterns or distinct_rows(weights)
        self.pattern_inverses = _pseudo_inverses(row_grams(basis, distinct) + penalty)
        self.inverses = self.pattern_inverses[slice(None) if numbers is None else numbers]

    def weighted(self, grid: Array) -> Array:
        return grid if self.weights is None else self.weights * grid

    def squares(self, grid: Array) -> float:
        return float(np.vdot(self.weighted(grid), grid))

    def solve(self, moments: Array, rows: slice = slice(None)) -> Array:
        if self.weights is None:
            return moments
        return np.einsum("irs,is->ir", self.inverses[rows], moments)

    def coefficients(self, grid: Array) -> Array:
        return self.solve(self.weighted(grid) @ self.basis)

    def residual(self, grid: Array) -> Array:
        return self.fit(grid)[1]

    def fit(self, grid: Array) -> tuple[Array, Array]:
        """Return the coefficients and the residuals."""
        coefficients, resid = np.empty((len(grid), self.basis.shape[1])), np.empty(grid.shape)

        def within(rows: slice) -> None:
            cells = grid[rows] if self.weights is None else self.weights[rows] * grid[rows]
            coefficients[rows] = self.solve(cells @ self.basis, rows)
            np.subtract(grid[rows], coefficients[rows] @ self.basis.T, out=resid[rows])

        parallel_map(within, row_blocks(grid.shape))
        return coefficients, resid


class TwoWayRegression:
    """Z ↦ (I − LL′) Z (I − RR′) on a grid with weights or holes.

    L and R have orthogonal columns no longer than 1. The map is a regression of each row on R
    and each column on L, with a ridge penalty on any column shorter than 1, so it needs only the
    observed cells. The long side's coefficients are eliminated exactly, and the short side's
    found by conjugate gradients: the unknowns do not grow in number with the holes.
    """

    def __init__(
        self, left: Array, right: Array, weights: Array, patterns: Patterns | None = None
    ) -> None:
        self.transposed = len(left) < len(right)
        if self.transposed:
            left, right, weights, patterns = right, left, np.ascontiguousarray(weights.T), None
        self.left, self.right, self.weights = left, right, weights
        self.slack = slack_of(left)
        patterns = patterns or distinct_rows(weights)
        self.rows = RowRegression(right, weights, np.diag(slack_of(right)), patterns)
        direct = self.is_direct(left.shape[1] * len(right), patterns)
        self.precondition = self._exact_inverse(*patterns) if direct else self._average_inverse()

    @staticmethod
    def is_direct(n_unknowns: int, patterns: Patterns) -> bool:
        """Say whether the rows share so few patterns that the system can be written out."""
        return patterns[1] is not None and 0 < n_unknowns <= _MOST_DIRECT_UNKNOWNS

    def __call__(self, grids: Array, tolerance: float) -> tuple[Array, bool]:
        """Return each cell's value minus its prediction, and whether the search converged."""
        result = np.empty(grids.shape)

        def solve(at: int) -> bool:
            grid, rest = grids[at], result[at]
            if self.transposed:
                grid, rest = np.ascontiguousarray(grid.T), rest.T
            coefficients, solved = self.column_coefficients(grid, tolerance)
            rest[:] = self.rows.residual(grid - self.left @ coefficients.T)
            return solved

        return result, all(parallel_map(solve, range(len(grids))))

    def column_coefficients(self, grid: Array, tolerance: float) -> tuple[Array, bool]:
        """Return the coefficients of each column of a tall grid on L."""
        weighted = self.weights * self.rows.residual(grid)
        value, scale = float(np.vdot(weighted, grid)), self.rows.squares(grid)
        moments = weighted.T @ self.left
        return minimize_quadratic(
            self._curvature, self.precondition, moments, value, tolerance, scale
        )

    def _curvature(self, coefficients: Array) -> Array:
        left, right = self.left, self.right
        total = (coefficients - right @ (right.T @ coefficients)) * self.slack
        for block in row_blocks(self.weights.shape):
            cells = left[block] @ coefficients.T
            cells -= self.rows.solve(cells * self.weights[block] @ right, block) @ right.T
            cells *= self.weights[block]
            total += cells.T @ left[block]
        return total

    def _average_inverse(self) -> Callable[[Array], Array]:
        """Invert the system that would hold if every row had the average weights."""
        right, slack, mean = self.right, slack_of(self.right), self.weights.mean(axis=0)
        inverse = RowRegression(right, mean[None], np.diag(slack)).inverses
        stretch = (np.where(slack > 0, slack, 1.0) ** -0.5 - 1) / np.maximum(1 - slack, 1e-300)
        whiten = np.eye(len(right)) + (right * stretch) @ right.T  # (I − RR′)^(−1/2)
        values, vectors = np.linalg.eigh(whiten @ _row_maps(right, mean[None], inverse)[0] @ whiten)
        values, slack = np.maximum(values, 1e-3 * values[-1] + 1e-300), self.slack
        axes, divisors = whiten @ vectors, np.outer(values, 1 - slack) + slack
        return lambda moments: axes @ (axes.T @ moments / divisors)

    def _exact_inverse(self, distinct: Array, numbers: Array | None) -> Callable[[Array], Array]:
        """Add up the system pattern by pattern, and factorise it."""
        (n_rows, rank), length = self.left.shape, len(self.right)
        members = sparse.csr_array((np.ones(n_rows), (numbers, np.arange(n_rows))))
        grams = np.stack(
            [members @ (self.left * column[:, None]) for column in self.left.T], axis=1
        )
        maps = _row_maps(self.right, distinct, self.rows.pattern_inverses)
        system = np.tensordot(maps, grams, (0, 0)).transpose(0, 2, 1, 3).reshape(length * rank, -1)
        system += np.kron(np.eye(length) - self.right @ self.right.T, np.diag(self.slack))
        system += 1e-9 * np.diag(system).max() * np.eye(len(system)) + 1e-300  # it is singular
        triangles, pivots = linalg.lu_factor(system, check_finite=False)

        def solve(moments: Array) -> Array:
            # scipy renumbers the pivots in place while it solves, so each thread needs its own.
            solved = linalg.lu_solve(
                (triangles, pivots.copy()), moments.ravel(), check_finite=False
            )
            return solved.reshape(moments.shape)

        return solve


def _row_maps(basis: Array, weights: Array, inverses: Array) -> Array:
    """Return, for each row of weights, the matrix from a row of data to its weighted residuals."""
    weighted = weights[:, :, None] * basis
    maps = weighted @ (-inverses @ weighted.swapaxes(1, 2))
    diagonal = np.arange(len(basis))
    maps[:, diagonal, diagonal] += weights
    return maps


def slack_of(root: Array) -> Array:
    """Return one minus each column's squared length."""
    slack = 1 - np.einsum("ir,ir->r", root, root)
    return np.where(slack > 1e-12, slack, 0.0)
