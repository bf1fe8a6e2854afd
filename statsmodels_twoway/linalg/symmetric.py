"""Roots, inverses and products of symmetric matrices that are positive semi-definite.

numpy and scipy each bring a pool of BLAS threads, and the two slow each other down. So numpy does
whatever is large enough to wake them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .grids import Array, flatten


def thin_root(matrix: Array, fewest: int = 0) -> Array:
    """Return R with RR′ = M. It has as many columns as M has rank, but at least `fewest`."""
    lower, pivots, rank, _ = lapack.dpstrf(matrix.T, lower=True)
    root = np.zeros((len(matrix), max(rank, fewest)))
    root[pivots - 1, :rank] = np.tril(lower[:, :rank])
    return root


def independent(gram: Array) -> Array:
    """Flag some variables that span them all, given their cross products in any units."""
    scale = np.sqrt(np.diag(gram)) + 1e-150
    pivots, rank = lapack.dpstrf(gram / np.outer(scale, scale), tol=1e-13)[1:3]
    return np.isin(np.arange(len(gram)), pivots[:rank] - 1)


def symmetric_solver(system: Array, ridge: Array | float) -> Callable[[Array], Array]:
    """Factorise a matrix plus a ridge, to solve for each grid of a stack."""
    ridged = system.copy()
    ridged[np.diag_indices(len(system))] += ridge
    try:
        root = np.linalg.cholesky(ridged).T, False
    except np.linalg.LinAlgError:  # rounding error in the matrix outweighs the ridge
        return symmetric_solver(system, 100 * ridge + 1e-100)

    def solve(stack: Array) -> Array:
        return linalg.cho_solve(root, flatten(stack).T, check_finite=False).T.reshape(stack.shape)

    return solve


def sandwich(outer: Array, stack: Array) -> Array:
    """Return A M A for each matrix M of a stack, without multiplying its rows of zeros."""
    result = np.empty(stack.shape)
    for matrix, product in zip(stack, result, strict=True):
        used = np.flatnonzero(np.diag(matrix))
        rows = outer[used]
        np.matmul(rows.T, matrix[np.ix_(used, used)] @ rows, out=product)
    return result
