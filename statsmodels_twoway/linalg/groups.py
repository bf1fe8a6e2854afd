"""Rows that are numbered by group, from zero."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .grids import Array


def dummies(groups: Array, values: Array | None = None) -> sparse.csr_array:
    """Return a column for each group, which holds ones or the `values` in that group's rows."""
    values = np.ones(len(groups)) if values is None else values
    return sparse.csr_array((values, groups, np.arange(len(groups) + 1)))


def group_sums(rows: Array, groups: Array | None, weights: Array | None = None) -> Array:
    """Return the (weighted) sum of the rows in each group; None leaves each row on its own."""
    return rows if groups is None else dummies(groups, weights).T @ rows


def is_nested(fine: Array, coarse: Array) -> bool:
    """Say whether each level of `fine` lies within one level of `coarse`."""
    parent = np.zeros(fine.max() + 1, dtype=coarse.dtype)
    parent[fine] = coarse
    return np.array_equal(parent[fine], coarse)


def connected_parts(first: Array, second: Array) -> Array:
    """Number the groups of `first` by the parts of the graph in which each row links its two."""
    size = first.max() + second.max() + 2
    edges = np.ones(len(first), dtype=bool), (first, first.max() + 1 + second)
    parts = connected_components(sparse.csr_array(edges, (size, size)), directed=False)[1]
    return parts[: first.max() + 1]
