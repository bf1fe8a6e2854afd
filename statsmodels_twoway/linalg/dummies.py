"""Rows that are numbered by group, and least squares on their dummies."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, cg, splu

from .grids import Array

_MOST_STEPS = 400
_RIDGE = 1e-10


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


class DummyRegression:
    """Weighted least squares on a sparse design D, through its normal equations Gb = D′Wy.

    Among their solutions it takes that with the least Σ Gⱼⱼbⱼ². If the dummies are well connected,
    conjugate gradients end in a few steps, while a factorisation would fill in. If they are not, it
    is the other way round. So G is factorised only once a search has been too slow.
    """

    def __init__(self, design: sparse.csr_array, weights: Array) -> None:
        self.design = design
        self.weights = weights
        gram = design.T @ sparse.diags_array(1.0 * weights) @ design
        self.sizes = gram.diagonal()
        self.scale = np.where(self.sizes > 0, self.sizes, np.inf) ** -0.5
        self.gram = sparse.csr_array(gram * self.scale * self.scale[:, None])
        self.factors: SuperLU | None = None

    def coefficients(self, outcome: Array, tolerance: float = 1e-13) -> Array:
        """Return b. The tolerance is relative to the outcome, as the moments may cancel."""
        weighted = self.weights * outcome
        moments = self.design.T @ weighted * self.scale
        if self.factors is None:
            goal = tolerance * np.sqrt(weighted @ outcome)
            solution, failed = cg(self.gram, moments, rtol=0, atol=goal, maxiter=_MOST_STEPS)
            if not failed:
                return solution * self.scale
            ridged = sparse.csc_array(self.gram + _RIDGE * sparse.eye_array(len(moments)))
            self.factors = splu(ridged, "COLAMD", diag_pivot_thresh=0.0)
        solution = np.zeros(len(moments))
        for _ in range(3):  # each round undoes what the ridge shrank
            solution += self.factors.solve(moments - self.gram @ solution)
        return solution * self.scale

    def residuals(self, outcome: Array, tolerance: float = 1e-13) -> Array:
        """Return y − Db, in the rows of weight zero too."""
        return outcome - self.design @ self.coefficients(outcome, tolerance)
