"""Regressions of a grid's rows, or of its rows and columns at once, with weights or holes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .decompositions import ridged_root, symmetric_solver
from .dummies import dummies
from .grids import Array, flatten, paired_products, row_blocks, side_sums

EXACT = 1e-11
_FEWEST_DIRECT_ROWS = 500
_MOST_DIRECT_UNKNOWNS = 1500
_TYPICAL_ROWS = 64
_OWN_REGRESSIONS = 4.0  # their weight in the preconditioner; 2 to 8 take about as many steps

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


def _pseudo_inverses(grams: Array) -> Array:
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
            grams[rows] = _pseudo_inverses(grams[rows] + penalty)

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


class TwoWayRegression:
    """Z ↦ (I − LL′) Z (I − RR′) on a grid with weights or holes.

    L and R have orthogonal columns no longer than 1. The map is a regression of each row on R
    and each column on L, with a ridge penalty on any column shorter than 1, so it needs only the
    observed cells. The long side's coefficients are eliminated exactly. The short side's are solved
    for directly if the rows share few patterns, and otherwise found by conjugate gradients: the
    unknowns do not grow in number with the holes.

    The columns' coefficients on L are held in an array of shape (grids, columns of L, T).
    """

    def __init__(
        self, left: Array, right: Array, weights: Array, patterns: Patterns | None = None
    ) -> None:
        self.transposed = len(left) < len(right)
        if self.transposed:
            left, right, weights, patterns = right, left, np.ascontiguousarray(weights.T), None
        self.left = left
        self.right = right
        self.weights = weights.astype(float, copy=False)
        self.slack = slack_of(left)[:, None]
        distinct, numbers = patterns or distinct_rows(weights)
        patterns = 1.0 * distinct, numbers
        self.rows = RowRegression(right, self.weights, np.diag(slack_of(right)), patterns)
        self.system: Array | None = None
        order = self._by_coverage()
        gaps = _gaps_per_cell(patterns[0][:, order])
        if gaps and self.is_direct(left.shape[1] * len(right), patterns):
            self.precondition = self._exact_inverse(*patterns)
        else:
            self.precondition = self._nested_inverse(order, gaps)

    @staticmethod
    def is_direct(n_unknowns: int, patterns: Patterns) -> bool:
        """Say whether many rows share so few patterns that the system can be written out."""
        is_long = patterns[1] is not None and len(patterns[1]) >= _FEWEST_DIRECT_ROWS
        return is_long and 0 < n_unknowns <= _MOST_DIRECT_UNKNOWNS

    def __call__(
        self, grids: Array, tolerance: float, is_filled: bool = False
    ) -> tuple[Array, bool]:
        """Return each cell's value minus its prediction, and whether the search converged.

        `is_filled` says that the holes hold good guesses, from which a search may start.
        """
        result = rest = np.empty(grids.shape)
        if self.transposed:
            grids = np.ascontiguousarray(grids.swapaxes(1, 2))
            rest = result.swapaxes(1, 2)
        start = self.left.T @ grids if is_filled and self.system is None else None
        moments, values = self._gradient(grids, start)
        scales = paired_products(grids, grids) * self.weights.mean()
        change, solved = minimize_quadratics(
            self._curvature, self.precondition, moments, values, tolerance, scales
        )
        found = change if start is None else start + change

        for rows in self._blocks(len(grids)):
            rest[:, rows] = self._net_of_rows(grids[:, rows] - self.left[rows] @ found, rows)

        return result, solved

    def _blocks(self, count: int) -> list[slice]:
        return list(row_blocks((len(self.left), count * len(self.right)), 64))

    def _net_of_rows(self, stack: Array, rows: slice) -> Array:
        fitted = self.rows.solve(stack, rows) @ self.right.T
        return np.subtract(stack, fitted, out=fitted)

    def _penalty(self, coefficients: Array) -> Array:
        return (coefficients - coefficients @ self.right @ self.right.T) * self.slack

    def _gradient(self, grids: Array, start: Array | None) -> tuple[Array, Array]:
        """Return the moments and the penalised sums of squares at some coefficients, or at zero."""
        moments = np.zeros((len(grids), self.left.shape[1], len(self.right)))
        values = np.zeros(len(grids))
        for rows in self._blocks(len(grids)):
            cells = grids[:, rows] if start is None else grids[:, rows] - self.left[rows] @ start
            weighted = self._net_of_rows(cells, rows)
            weighted *= self.weights[rows]
            moments += self.left[rows].T @ weighted
            values += paired_products(weighted, cells)
        if start is None:
            return moments, values
        penalty = self._penalty(start)
        return moments - penalty, values + paired_products(penalty, start)

    def _curvature(self, coefficients: Array) -> Array:
        if self.system is not None:
            return (flatten(coefficients) @ self.system).reshape(coefficients.shape)

        response = self._penalty(coefficients)
        for rows in self._blocks(len(coefficients)):
            cells = self._net_of_rows(self.left[rows] @ coefficients, rows)
            cells *= self.weights[rows]
            response += self.left[rows].T @ cells
        return response

    def _by_coverage(self) -> Array:
        """Rank the columns from the worst observed to the best, so that labels play no part."""
        weights = self.weights
        by_row, by_column = side_sums(weights)
        leverages = np.einsum("tr,tr->t", self.right, self.right)
        return np.lexsort((leverages, by_row**3 @ weights, by_column))

    def _nested_inverse(self, order: Array, gaps: float) -> Callable[[Array], Array]:
        """Return the inverse that the system would have if its holes were nested, as by late entry.

        Forecast each column from those that are better observed. The errors, or innovations, are
        then the same combinations of the columns in every row, and in them the system falls apart
        into one regression on L for each column (Anderson 1957). They are read off the Cholesky
        factor of the `_typical_system`. As far as there are `gaps` in that pattern, each
        column's own regression is added, and the sum is only a preconditioner.
        """
        typical, totals = self._typical_system(order)
        sizes = np.sqrt(totals[order]) + 1e-150
        scaled = typical[np.ix_(order, order)] / np.outer(sizes, sizes)
        # The system is singular: a constant can go to the rows or to the columns.
        innovations = np.linalg.inv(ridged_root(scaled, 1e-10)).T * sizes / sizes[:, None]
        own = np.sqrt(_OWN_REGRESSIONS * gaps) * np.eye(len(order))
        bases = np.stack([innovations, own])[:, np.argsort(order)]

        # Each column's Gram matrix differs from the last by only the rows that enter or leave.
        grams = row_grams(self.left, np.diff(self.weights.T[order], axis=0, prepend=0.0))
        inverses = _pseudo_inverses(grams.cumsum(axis=0) + np.diag(self.slack[:, 0]))

        def solve(moments: Array) -> Array:
            by_column = np.tensordot(bases, moments, (1, 2)).swapaxes(0, 1) @ inverses[:, None]
            return np.tensordot(by_column, bases, ((0, 1), (2, 0)))

        return solve

    def _typical_system(self, order: Array) -> tuple[Array, Array]:
        """Return the T × T sum of the system over the columns of L, and each column's weight in it.

        A few rows stand for all. They are evenly spaced in a ranking of their patterns.
        """
        count = len(self.left)
        ranking = np.argsort(self.weights @ np.log(np.pi + np.argsort(order)))
        rows = ranking[np.linspace(0, count - 1, min(_TYPICAL_ROWS, count)).astype(int)]
        weights = self.weights[rows]
        weighted = weights[:, :, None] * self.right
        removed = np.tensordot(weighted @ self.rows.inverses(rows), weighted, ((0, 2), (0, 2)))
        # The penalty acts as so many full rows. One more keeps every column in the sample.
        full = (
            len(rows) * self.slack.sum() / (np.vdot(self.left, self.left) or 1.0) + weights.mean()
        )
        totals = weights.sum(axis=0) + full
        return np.diag(totals) - removed - full * self.right @ self.right.T, totals

    def _exact_inverse(self, distinct: Array, numbers: Array | None) -> Callable[[Array], Array]:
        """Add up the system pattern by pattern, and factorise it."""
        assert numbers is not None
        rank = self.left.shape[1]
        length = len(self.right)
        members = dummies(numbers).T
        # The system is symmetric in the columns of L, so each pair of them is needed only once.
        grams = np.hstack([members @ (self.left[:, k:] * self.left[:, [k]]) for k in range(rank)])
        pairs = np.zeros((rank, rank), dtype=int)
        pairs[np.triu_indices(rank)] = np.arange(grams.shape[1])

        blocks = np.zeros((grams.shape[1], length, length))
        for rows in row_blocks((len(distinct), length**2), 128):
            maps = _row_maps(self.right, distinct[rows], self.rows.pattern_inverses[rows])
            blocks += np.tensordot(grams[rows], maps, (0, 0))
        rough = np.eye(length) - self.right @ self.right.T
        blocks[np.diag(pairs)] += self.slack[..., None] * rough
        system = blocks[np.maximum(pairs, pairs.T)[:, None], np.arange(length)[:, None]]
        self.system = system = system.reshape(length * rank, -1)
        # The system is singular: a constant can go to the rows or to the columns.
        return symmetric_solver(system, 1e-9 * np.diag(system).max() + 1e-300)


def _row_maps(basis: Array, weights: Array, inverses: Array) -> Array:
    """Return, for each row of weights, the matrix from a row of data to its weighted residuals."""
    weighted = weights[:, :, None] * basis
    maps = weighted @ (-inverses @ weighted.swapaxes(1, 2))
    diagonal = np.arange(len(basis))
    maps[:, diagonal, diagonal] += weights
    return maps


def _gaps_per_cell(weights: Array) -> float:
    """Return the holes that come after a row's first cell, for each observed cell."""
    return float((np.maximum.accumulate(weights, axis=1) - weights).sum() / (weights.sum() or 1.0))


def slack_of(root: Array) -> Array:
    """Return one minus each column's squared length."""
    slack = 1 - np.einsum("ir,ir->r", root, root)
    return np.where(slack > 1e-12, slack, 0.0)
