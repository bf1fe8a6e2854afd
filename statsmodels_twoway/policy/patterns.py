"""A small matrix for each entity, on the periods in which its untreated outcome is not seen.

Entities with the same pattern of unseen periods share one matrix, so the work grows with the
number of patterns. Each matrix stands for a T × T matrix that is zero in every seen period.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..linalg.decompositions import positive_inverses
from ..linalg.grids import Array
from ..linalg.regressions import number_rows

_ENTRIES_AT_ONCE = 4_000_000  # limits the memory of one sparse matrix
_FEWEST_SHARED = 20  # periods that repay being set apart


class _Batch(NamedTuple):
    """The patterns with h unseen periods, and the entities that have them."""

    own: slice  # their numbers
    periods: Array  # (patterns, h): their unseen periods
    pairs: Array  # (patterns, h, h): the place of each entry in a flattened T × T matrix
    cells: Array  # (entities, h): their unseen cells in the flattened grid, pattern by pattern
    members: Array | slice  # each entity's pattern within the batch
    n_own: int  # how many of those periods come before the run that ends all of its patterns


class Patterns:
    """The distinct rows of a mask of seen cells, in batches with equally many unseen periods."""

    def __init__(self, seen: Array) -> None:
        self.seen = seen
        n_periods = seen.shape[1]
        first, numbers = number_rows(seen)
        counts = n_periods - seen[first].sum(axis=1)
        order = np.argsort(counts, kind="stable")
        first = first[order]
        self.counts = counts[order]
        self.numbers = np.argsort(order)[numbers]
        starts = np.append(0, np.cumsum(self.counts**2))
        self.starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
        self.pairs = np.empty(self.starts[-1], dtype=np.int32)
        by_pattern = np.argsort(self.numbers, kind="stable")
        self.batches = []
        for count in np.unique(self.counts[self.counts > 0]):
            own = slice(*np.searchsorted(self.counts, [count, count + 1]))
            periods = np.nonzero(~seen[first[own]])[1].reshape(-1, count)
            pairs = self.pairs[self.starts[own.start] : self.starts[own.stop]]
            pairs = pairs.reshape(-1, count, count)
            pairs[:] = periods[:, :, None] * n_periods + periods[:, None, :]
            rows = by_pattern[self.counts[self.numbers[by_pattern]] == count]
            members = self.numbers[rows] - own.start if len(rows) > len(periods) else slice(None)
            cells = rows[:, None] * n_periods + periods[members]
            n_own = int(np.flatnonzero(np.ptp(periods, axis=0)).max(initial=-1)) + 1
            self.batches.append(_Batch(own, periods, pairs, cells, members, n_own))
        # The entities that have unseen cells, and the periods from the first of those on.
        self.rows = np.flatnonzero(self.counts[self.numbers])
        self.span = slice(int(seen[:, :-1].all(axis=0).cumprod().sum()), None)

    @cached_property
    def stacked(self) -> tuple[Array, Array]:
        """The columns and the row pointers of the patterns' T × T matrices, one below the other."""
        unseen = ~self.seen[np.unique(self.numbers, return_index=True)[1]]
        starts = np.append(0, np.cumsum(unseen * self.counts[:, None]))
        return self.pairs % self.seen.shape[1], starts.astype(self.starts.dtype)

    def masses(self, weights: Array, groups: Array) -> Array:
        """Add up the entities' weights, with a row for each group and a column for each pattern."""
        count = len(self.counts)
        size = (groups.max() + 1) * count
        return np.bincount(groups * count + self.numbers, weights, size).reshape(-1, count)

    def in_parts(self, weights: sparse.csr_array) -> Iterator[sparse.csr_array]:
        """Split weights on the flattened grid by entity, so that their products fit in memory."""
        entity = weights.indices // self.seen.shape[1]
        sizes = np.bincount(entity, minlength=len(self.seen)).clip(max=weights.shape[0])
        parts = (np.cumsum(sizes * self.counts[self.numbers]) // _ENTRIES_AT_ONCE)[entity]
        for part in np.unique(parts):
            kept = parts == part
            starts = np.append(0, np.cumsum(kept))[weights.indptr]
            entries = weights.data[kept], weights.indices[kept], starts
            yield sparse.csr_array(entries, weights.shape)

    def inverses(self, matrix: Array) -> Blocks:
        """Invert, for each pattern, the part of a T × T matrix that lies on its unseen periods."""
        blocks = Blocks(self, np.empty(len(self.pairs)))
        eliminate = cache(partial(_eliminate, matrix))
        for batch, stack in blocks.stacks:
            _invert(matrix, eliminate, batch, stack)
        return blocks


def _eliminate(matrix: Array, periods: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Regress all periods on some, under a matrix M whose block on those is B.

    Returns B⁻¹, minus the slopes with a row for each period, and the Schur complement of B.
    """
    rows = matrix[list(periods)]
    solved = np.linalg.solve(rows[:, periods], np.hstack([np.eye(len(rows)), -rows]))
    inverse, slopes = np.hsplit(solved, [len(rows)])
    return inverse, slopes.T, matrix + rows.T @ slopes


def _invert(
    matrix: Array, eliminate: Callable[..., tuple[Array, Array, Array]], batch: _Batch, stack: Array
) -> None:
    """Write the inverses of a batch into `stack`.

    After an adoption the patterns end in the same periods. Those are eliminated only once.
    """
    n_own = batch.n_own
    shared = batch.periods[0, n_own:]
    if not n_own or len(shared) < _FEWEST_SHARED:
        stack[:] = positive_inverses(matrix.take(batch.pairs))
        return
    own = slice(n_own)
    rest = slice(n_own, None)
    inverse, slopes, complement = eliminate(tuple(shared.tolist()))
    stack[:, own, own] = positive_inverses(complement.take(batch.pairs[:, own, own]))
    slopes = slopes[batch.periods[:, own]]
    np.matmul(stack[:, own, own], slopes, out=stack[:, own, rest])
    stack[:, rest, own] = stack[:, own, rest].swapaxes(1, 2)
    np.add(inverse, slopes.swapaxes(1, 2) @ stack[:, own, rest], out=stack[:, rest, rest])


@dataclass(frozen=True)
class Blocks:
    """The matrices Cᵢ. Their entries stand in one vector, pattern by pattern."""

    patterns: Patterns
    values: Array

    @cached_property
    def stacks(self) -> list[tuple[_Batch, Array]]:
        """Each batch, with a view of its matrices."""
        starts = self.patterns.starts
        found = []
        for batch in self.patterns.batches:
            entries = self.values[starts[batch.own.start] : starts[batch.own.stop]]
            found.append((batch, entries.reshape(batch.pairs.shape)))
        return found

    def times(self, grid: Array) -> Array:
        """Return the grid whose row i is Cᵢ times row i of this one."""
        result = np.zeros(grid.size)
        entries = grid.ravel()
        for batch, stack in self.stacks:
            rows = entries.take(batch.cells)
            if len(stack) == 1:
                result[batch.cells] = rows @ stack[0]
            elif rows.any():  # weights on the treated leave out most batches
                result[batch.cells] = (rows[:, None] @ stack[batch.members])[:, 0]
        return result.reshape(grid.shape)

    def times_each(self, vectors: Array) -> Array:
        """Multiply J vectors by each pattern's matrix; the result has shape (patterns, J, T)."""
        result = np.zeros((len(self.patterns.counts), *vectors.shape))
        by_period = np.ascontiguousarray(vectors.T)
        for batch, stack in self.stacks:
            own = np.arange(batch.own.start, batch.own.stop)[:, None]
            result[own, :, batch.periods] = stack @ by_period.take(batch.periods, axis=0)
        return result

    def around(self, matrix: Array) -> Blocks:
        """Return the matrices Cᵢ M Cᵢ."""
        found = Blocks(self.patterns, np.empty(len(self.values)))
        for (batch, stack), (_, product) in zip(self.stacks, found.stacks, strict=True):
            np.matmul(stack @ matrix.take(batch.pairs), stack, out=product)
        return found

    def traces(self, matrix: Array) -> Array:
        """Return tr(Cᵢ M) for each entity."""
        return (matrix.ravel() @ self._by_pattern)[self.patterns.numbers]

    def totals(self, weights: Array, groups: Array) -> Array:
        """Return Σ wᵢ Cᵢ over the entities of each group, with shape (groups, T, T)."""
        n_periods = self.patterns.seen.shape[1]
        totals = self._by_pattern @ self.patterns.masses(weights, groups).T
        return totals.T.reshape(-1, n_periods, n_periods)

    def left_product(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Multiply rows of weights on the flattened grid by the block-diagonal matrix of the Cᵢ."""
        patterns = self.patterns
        n_entities, n_periods = patterns.seen.shape
        cells = weights.tocoo()
        entity, period = np.divmod(cells.col, n_periods)
        # Each entity in each row of weights becomes a row of its own, on its pattern's periods.
        owners, rows = np.unique(cells.row * np.int64(n_entities) + entity, return_inverse=True)
        # Wider indices than the matrices have would make scipy copy theirs.
        places = np.array([rows, patterns.numbers[entity] * n_periods + period], np.int32)
        shape = len(owners), len(patterns.counts) * n_periods
        stacked = sparse.csr_array((self.values, *patterns.stacked), (shape[1], n_periods))
        found = sparse.csr_array((cells.data, places), shape) @ stacked
        columns = found.indices + np.repeat(owners % n_entities * n_periods, np.diff(found.indptr))
        firsts = np.searchsorted(owners, np.arange(weights.shape[0] + 1) * n_entities)
        return sparse.csr_array((found.data, columns, found.indptr[firsts]), weights.shape)

    @cached_property
    def _by_pattern(self) -> sparse.csc_array:
        """A column for each pattern, holding its flattened T × T matrix."""
        patterns = self.patterns
        shape = patterns.seen.shape[1] ** 2, len(patterns.counts)
        return sparse.csc_array((self.values, patterns.pairs, patterns.starts), shape)
