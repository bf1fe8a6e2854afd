"""A small matrix for each entity, on the periods in which its untreated outcome is not seen.

Entities with the same pattern of unseen periods share one matrix, so the work grows with the
number of patterns. Each matrix stands for a T × T matrix that is zero in every seen period.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..linalg.grids import Array

_ENTRIES_AT_ONCE = 4_000_000  # limits the memory of one sparse matrix


class _Batch(NamedTuple):
    """The patterns with h unseen periods, and the entities that have them."""

    pairs: Array  # (patterns, h, h): the place of each entry in a flattened T × T matrix
    cells: Array  # (entities, h): their unseen cells in the flattened grid
    members: Array  # (entities,): each one's pattern within the batch


class Patterns:
    """The distinct rows of a mask of seen cells, in batches with equally many unseen periods."""

    def __init__(self, seen: Array) -> None:
        self.seen, n_periods = seen, seen.shape[1]
        packed = np.ascontiguousarray(np.packbits(seen, axis=1))
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        counts = n_periods - seen[first].sum(axis=1)
        order = np.argsort(counts, kind="stable")
        first, self.counts, self.numbers = first[order], counts[order], np.argsort(order)[numbers]
        self.batches = []
        for count in np.unique(self.counts[self.counts > 0]):
            own = np.flatnonzero(self.counts == count)
            periods = np.nonzero(~seen[first[own]])[1].reshape(len(own), count)
            rows = np.flatnonzero(self.counts[self.numbers] == count)
            members = self.numbers[rows] - own[0]
            pairs = periods[:, :, None] * n_periods + periods[:, None, :]
            self.batches.append(
                _Batch(pairs, rows[:, None] * n_periods + periods[members], members)
            )
        self.starts = np.append(0, np.cumsum(self.counts**2))
        self.pairs = np.concatenate([np.empty(0, int), *(b.pairs.ravel() for b in self.batches)])

    def inverses(self, matrix: Array) -> Blocks:
        """Invert, for each pattern, the part of a T × T matrix that lies on its unseen periods."""
        return Blocks(self, [np.linalg.inv(matrix.take(batch.pairs)) for batch in self.batches])


@dataclass(frozen=True)
class Blocks:
    """The matrices Cᵢ, as one stack for each batch of `patterns`."""

    patterns: Patterns
    stacks: list[Array]

    def times(self, grid: Array) -> Array:
        """Return the grid whose row i is Cᵢ times row i of this one."""
        result = np.zeros(grid.size)
        for (_, cells, members), stack in zip(self.patterns.batches, self.stacks, strict=True):
            if len(stack) == 1:
                result[cells] = grid.take(cells) @ stack[0]
            else:
                result[cells] = np.einsum("ist,it->is", stack[members], grid.take(cells))
        return result.reshape(grid.shape)

    def around(self, matrix: Array) -> Blocks:
        """Return the matrices Cᵢ M Cᵢ."""
        batches = zip(self.patterns.batches, self.stacks, strict=True)
        return Blocks(self.patterns, [c @ matrix.take(batch.pairs) @ c for batch, c in batches])

    def traces(self, matrix: Array) -> Array:
        """Return tr(Cᵢ M) for each entity."""
        return (self._by_pattern @ matrix.ravel())[self.patterns.numbers]

    def totals(self, weights: Array, groups: Array) -> Array:
        """Return Σ wᵢ Cᵢ over the entities of each group, with shape (groups, T, T)."""
        count, n_periods = len(self.patterns.counts), self.patterns.seen.shape[1]
        size = (groups.max() + 1) * count
        masses = np.bincount(groups * count + self.patterns.numbers, weights, size)
        return (masses.reshape(-1, count) @ self._by_pattern).reshape(-1, n_periods, n_periods)

    def on_cells(self, rows: Array) -> Iterator[Callable[[Blocks], sparse.csr_array]]:
        """Split some entities into parts, and give for each part a function of any `Blocks`.

        The function returns their block-diagonal matrix on the cells of the flattened grid.
        """
        sizes = self.patterns.counts[self.patterns.numbers[rows]] ** 2
        parts = np.cumsum(sizes) // _ENTRIES_AT_ONCE
        for part in np.unique(parts):
            yield self._layout(rows[parts == part])

    def _layout(self, rows: Array) -> Callable[[Blocks], sparse.csr_array]:
        patterns, (n_entities, n_periods) = self.patterns, self.patterns.seen.shape
        own = patterns.numbers[rows]
        sizes = patterns.counts[own] ** 2
        entries = np.arange(sizes.sum())
        entries += np.repeat(patterns.starts[own] - np.cumsum(sizes) + sizes, sizes)
        columns = np.repeat(rows * n_periods, sizes) + (patterns.pairs % n_periods)[entries]
        lengths = np.zeros((n_entities, n_periods), dtype=int)
        lengths[rows] = ~patterns.seen[rows] * patterns.counts[own, None]
        starts, shape = np.append(0, np.cumsum(lengths)), (lengths.size,) * 2
        return lambda blocks: sparse.csr_array((blocks.values[entries], columns, starts), shape)

    @cached_property
    def values(self) -> Array:
        """All entries in one vector, pattern by pattern."""
        return np.concatenate([[], *(stack.ravel() for stack in self.stacks)])

    @cached_property
    def _by_pattern(self) -> sparse.csr_array:
        """A row for each pattern, holding its flattened T × T matrix."""
        patterns = self.patterns
        shape = len(patterns.counts), patterns.seen.shape[1] ** 2
        return sparse.csr_array((self.values, patterns.pairs, patterns.starts), shape)
