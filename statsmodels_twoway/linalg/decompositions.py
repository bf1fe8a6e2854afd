"""Leading singular vectors, and roots, inverses and solvers of square matrices.

Large matrices are decomposed by a Krylov iteration. With scipy's eigh in its place the benchmark
takes 1.3 times as long; with svds, 1.5.

numpy and scipy each bring a pool of BLAS threads, and taking turns with both can double the time.
So scipy's routines run on `one_thread`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..tuning import TUNING
from .grids import Array, flatten
from .threads import one_thread

_SHORT_SIDE = 100
_COLD_DEPTH = 7
_SIGNAL_DEPTH = 5
_WARM_DEPTH = 3


@dataclass(frozen=True)
class Spectrum:
    """Leading singular triplets of a matrix.

    Attributes
    ----------
    left, right : ndarray
        Singular vectors in columns; zero where the singular value is.
    squares : ndarray
        Squared singular values, falling; all of them if the decomposition is exact.
    total : float
        The sum of squares of the matrix.
    gram : ndarray or None
        The matrix's inner products on its short side, if the decomposition is exact.
    """

    left: Array
    squares: Array
    right: Array
    total: float
    gram: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    def transposed(self) -> Spectrum:
        return Spectrum(self.right, self.squares, self.left, self.total, self.gram)

    def rebuild(self, values: Array) -> Array:
        """Return the matrix with these singular values on the leading vectors."""
        rank = len(values)
        return self.left[:, :rank] @ (self.right[:, :rank] * values).T


def leading_svd(
    matrix: Array, rank: int, start: Spectrum | None = None, depth: int = _COLD_DEPTH
) -> Spectrum:
    """Return the `rank` leading triplets; `start` is the spectrum of a nearby matrix.

    No random numbers are used, so reordering rows or columns only reorders the result.
    """
    if matrix.shape[0] < matrix.shape[1]:
        return leading_svd(matrix.T, rank, start and start.transposed(), depth).transposed()
    if matrix.shape[1] <= max(TUNING.exact_svd_limit, 10 * rank):
        return _within(matrix, rank)
    warm = start is not None and 0 < rank <= start.right.shape[1]
    return _by_krylov(matrix, rank, start if warm else None, _WARM_DEPTH if warm else depth)


def signal_svd(matrix: Array, rank: int, start: Spectrum | None = None) -> Spectrum:
    """Likewise, for a use that gives the noise's directions no weight: they need not converge."""
    return leading_svd(matrix, rank, start, _SIGNAL_DEPTH)


def rough_svd(matrix: Array, rank: int, start: Spectrum | None = None) -> Spectrum:
    """Return the clear factors well and the others roughly, at a fraction of the cost."""
    if 4 * (rank + 2) > min(matrix.shape):
        return leading_svd(matrix, rank)
    return _by_krylov(matrix, rank, start, 2 if start else 3)


def quick_svd(matrix: Array, rank: int, start: Spectrum | None = None) -> Spectrum:
    """Decompose exactly while the short side makes that cheap, and else roughly."""
    return (leading_svd if min(matrix.shape) <= _SHORT_SIDE else rough_svd)(matrix, rank, start)


def product_svd(left: Array, right: Array) -> Spectrum:
    """Decompose ``left @ right.T``, where `right` has orthonormal columns."""
    small = _within(left, left.shape[1])
    vectors = right @ small.right
    signs = np.copysign(1.0, np.einsum("ir,ir,ir->r", vectors, vectors, vectors))
    return Spectrum(small.left * signs, small.squares, vectors * signs, small.total)


def top_square(matrix: Array) -> float:
    """Return the largest squared singular value."""
    if min(matrix.shape) > TUNING.exact_svd_limit:
        return float(leading_svd(matrix, 8).squares[0])
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    return float(np.linalg.eigvalsh(tall.T @ tall)[-1])


def _by_krylov(matrix: Array, rank: int, start: Spectrum | None, depth: int) -> Spectrum:
    if start:
        block = start.right[:, :rank]
        total = np.linalg.norm(matrix) ** 2
    else:
        sizes = np.einsum("ij,ij->i", matrix, matrix)
        block = matrix[np.argsort(-sizes)[: rank + 2]].T
        total = sizes.sum()
    basis, image = _krylov(matrix, block, depth)
    small = _within(image, rank)
    return Spectrum(small.left, small.squares[:rank], basis @ small.right, float(total))


def _within(tall: Array, rank: int) -> Spectrum:
    """Decompose a tall matrix through the eigenvectors of its Gram matrix."""
    gram = tall.T @ tall
    squares, vectors = np.linalg.eigh(gram)
    squares = squares[::-1]
    right = vectors[:, ::-1][:, :rank].copy()
    squares = np.where(squares > 1e-13 * squares[0], squares, 0.0)
    values = np.sqrt(squares[:rank])
    # The sign of a singular vector is free; the skew fixes it without reference to any order.
    right *= np.copysign(values > 0, (right * right * right).sum(axis=0))
    left = tall @ (right / np.where(values > 0, values, 1.0))
    return Spectrum(left, squares, right, float(squares.sum()), gram)


def _krylov(matrix: Array, block: Array, depth: int) -> tuple[Array, Array]:
    """Return an orthonormal basis of the Krylov space of the Gram matrix, and its image."""
    basis = np.empty((matrix.shape[1], 0))
    images: list[Array] = []
    for _ in range(depth):
        if images:
            block = (images[-1].T @ matrix).T
        block = _orthonormalize(block - basis @ (basis.T @ block))
        if np.abs(basis.T @ block).max(initial=0.0) > 1e-11:  # as it is once the space converges
            block = _orthonormalize(block - basis @ (basis.T @ block))
        basis = np.hstack([basis, block])
        images.append(matrix @ block)
    return basis, np.hstack(images)


def _orthonormalize(block: Array) -> Array:
    """Use the Cholesky factor, which is several times faster than QR, where that is safe."""
    gram = block.T @ block
    with suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(gram)
        if (np.diag(lower) ** 2 > 1e-4 * np.diag(gram)).all():
            return block @ np.linalg.inv(lower).T
    return np.linalg.qr(block)[0]


@one_thread()
def relative_eigh(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """Solve Mv = λAv, with v′Av = 1 and the values rising."""
    return linalg.eigh(matrix, metric, check_finite=False)


@one_thread()
def thin_root(matrix: Array, fewest: int = 0) -> Array:
    """Return R with RR′ = M. It has as many columns as M has rank, but at least `fewest`."""
    lower, pivots, rank, _ = lapack.dpstrf(matrix.T, lower=True)
    root = np.zeros((len(matrix), max(rank, fewest)))
    root[pivots - 1, :rank] = np.tril(lower[:, :rank])
    return root


@one_thread()
def positive_inverses(stack: Array) -> Array:
    """Invert positive definite matrices. From 24 rows on, Cholesky's method repays a loop."""
    if stack.shape[-1] < 24:
        return np.linalg.inv(stack)
    inverses = stack.copy()
    for matrix, result in zip(stack, inverses, strict=True):  # in place, and in the lower half
        root, failed = lapack.dpotrf(result.T, overwrite_a=True)
        if failed:
            result[:] = np.tril(np.linalg.inv(matrix))
        else:
            lapack.dpotri(root, overwrite_c=True)
    for top in range(0, stack.shape[-1], 128):  # a large transpose would not fit in the cache
        rows = slice(top, top + 128)
        inverses[:, rows, top:] += inverses[:, top:, rows].swapaxes(1, 2)
    np.einsum("pii->pi", inverses)[:] /= 2
    return inverses


@one_thread()
def whitened(roots: list[Array], columns: Array) -> Array:
    """Return L⁻¹ times the columns, for each lower triangular root L."""
    return np.array([lapack.dtrtrs(root.T, columns, trans=1)[0] for root in roots])


@one_thread()
def solver(system: Array) -> Callable[[Array], Array]:
    """Factorise any square matrix, to solve for columns."""
    return partial(_solve_by_factors, *lapack.dgetrf(system.T)[:2])


@one_thread()
def _solve_by_factors(factors: Array, pivots: Array, columns: Array) -> Array:
    return lapack.dgetrs(factors, pivots, columns, trans=1)[0]


def independent(gram: Array) -> Array:
    """Flag some variables that span them all, given their cross products in any units."""
    scale = np.sqrt(np.diag(gram)) + 1e-150
    pivots, rank = lapack.dpstrf(gram / np.outer(scale, scale), tol=1e-13)[1:3]
    return np.isin(np.arange(len(gram)), pivots[:rank] - 1)


def ridged_root(system: Array, ridge: Array | float) -> Array:
    """Return the lower Cholesky factor of a matrix plus a ridge."""
    ridged = system.copy()
    ridged[np.diag_indices(len(system))] += ridge
    try:
        return np.linalg.cholesky(ridged)
    except np.linalg.LinAlgError:  # rounding error in the matrix outweighs the ridge
        return ridged_root(system, 100 * ridge + 1e-100)


def symmetric_solver(system: Array, ridge: Array | float) -> Callable[[Array], Array]:
    """Factorise a matrix plus a ridge, to solve for each grid of a stack."""
    root = ridged_root(system, ridge).T, False

    @one_thread()
    def solve(stack: Array) -> Array:
        return linalg.cho_solve(root, flatten(stack).T, check_finite=False).T.reshape(stack.shape)

    return solve
