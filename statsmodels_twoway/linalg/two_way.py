"""The regression of a grid's rows and columns at once, with weights or holes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .decompositions import ridged_root, symmetric_solver
from .dummies import dummies
from .grids import Array, flatten, paired_products, row_blocks, side_sums
from .regressions import (
    Patterns,
    RowRegression,
    distinct_rows,
    minimize_quadratics,
    pseudo_inverses,
    row_grams,
    slack_of,
)

_FEWEST_DIRECT_ROWS = 500
_MOST_DIRECT_UNKNOWNS = 1500
_TYPICAL_ROWS = 64
_OWN_REGRESSIONS = 4.0  # their weight in the preconditioner; 2 to 8 take about as many steps


class TwoWayRegression:
    """Z ↦ (I − LL′) Z (I − RR′) on a grid with weights or holes.

    L and R have orthogonal columns no longer than 1. The map is a regression of each row on R
    and each column on L, with a ridge penalty on any column shorter than 1, so it needs only the
    observed cells. The long side's coefficients are eliminated exactly. The short side's are solved
    for directly if the holes are nested or the rows share few patterns, and otherwise found by
    conjugate gradients: the unknowns do not grow in number with the holes.

    The columns' coefficients on L are held in an array of shape (grids, columns of L, T). A caller
    who has found that some `patterns` allow it may pass them, and `precondition` is then exact.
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
        is_asked = patterns is not None
        distinct, numbers = patterns or distinct_rows(weights)
        patterns = 1.0 * distinct, numbers
        self.rows = RowRegression(right, self.weights, np.diag(slack_of(right)), patterns)
        self.system: Array | None = None
        order = self._by_coverage()
        gaps = _gaps_per_cell(patterns[0][:, order])
        if (gaps or is_asked) and self.is_direct(left.shape[1] * len(right), patterns):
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
        # Where more steps follow, a larger ridge bounds the growth of rounding error in them.
        root = ridged_root(scaled, 1e-6 if gaps else 1e-10)
        innovations = np.linalg.inv(root).T * sizes / sizes[:, None]
        # What the rows take whole is undetermined, and must not grow at all.
        whole = self.right[order][:, slack_of(self.right) == 0]
        innovations -= whole @ (whole.T @ innovations)
        own = np.sqrt(_OWN_REGRESSIONS * gaps) * np.eye(len(order))
        bases = np.stack([innovations, own])[:, np.argsort(order)]

        # Each column's Gram matrix differs from the last by only the rows that enter or leave.
        grams = row_grams(self.left, np.diff(self.weights.T[order], axis=0, prepend=0.0))
        inverses = pseudo_inverses(grams.cumsum(axis=0) + np.diag(self.slack[:, 0]))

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
        per_row = (np.vdot(self.left, self.left) or 1.0) / len(rows)
        full = self.slack.sum() / per_row + weights.mean()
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
