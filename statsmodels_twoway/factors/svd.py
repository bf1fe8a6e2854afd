"""Leading singular vectors: exact through the short side, or by block Krylov iteration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array

EXACT_LIMIT = 256  # the longest short side that is decomposed exactly
_COLD_DEPTH, _WARM_DEPTH = 6, 3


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
    """

    left: Array
    squares: Array
    right: Array
    total: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    def transposed(self) -> Spectrum:
        return Spectrum(self.right, self.squares, self.left, self.total)

    def rebuild(self, values: Array) -> Array:
        """Return the matrix with these singular values on the leading vectors."""
        rank = len(values)
        return (self.left[:, :rank] * values) @ self.right[:, :rank].T


def leading_svd(matrix: Array, rank: int, start: Spectrum | None = None) -> Spectrum:
    """Return the `rank` leading triplets; `start` is the spectrum of a nearby matrix.

    No random numbers are used, so reordering rows or columns only reorders the result.
    """
    if matrix.shape[0] < matrix.shape[1]:
        return leading_svd(matrix.T, rank, start and start.transposed()).transposed()
    if matrix.shape[1] <= max(EXACT_LIMIT, 2 * _COLD_DEPTH * rank):
        return _within(matrix, rank)
    sizes = np.einsum("ij,ij->i", matrix, matrix)
    if start is not None and rank > 0:
        block, depth = start.right[:, :rank], _WARM_DEPTH
    else:
        block, depth = matrix[np.argsort(-sizes)[: rank + 2]].T, _COLD_DEPTH
    basis, image = _krylov(matrix, block, depth)
    small = _within(image, rank)
    return Spectrum(small.left, small.squares[:rank], basis @ small.right, float(sizes.sum()))


def power_step(matrix: Array, start: Spectrum) -> Spectrum:
    """Move a spectrum one cheap step towards that of `matrix`."""
    basis = np.linalg.qr(matrix.T @ start.left)[0]
    small = _within(matrix @ basis, basis.shape[1])
    return Spectrum(small.left, small.squares, basis @ small.right, small.total)


def _within(tall: Array, rank: int) -> Spectrum:
    """Decompose a tall matrix through the eigenvectors of its Gram matrix."""
    squares, vectors = np.linalg.eigh(tall.T @ tall)
    squares, right = squares[::-1], vectors[:, ::-1][:, :rank]
    squares = np.where(squares > 1e-14 * squares[0], squares, 0.0)
    values = np.sqrt(squares[:rank])
    # The sign of a singular vector is free; the skew fixes it without reference to any order.
    right = right * np.where((right * right * right).sum(axis=0) < 0, -1.0, 1.0) * (values > 0)
    left = tall @ (right / np.where(values > 0, values, 1.0))
    return Spectrum(left, squares, right, float(squares.sum()))


def _krylov(matrix: Array, block: Array, depth: int) -> tuple[Array, Array]:
    """Return an orthonormal basis of the Krylov space of the Gram matrix, and its image."""
    basis = np.empty((matrix.shape[1], 0))
    images: list[Array] = []
    for _ in range(depth):
        if images:
            block = (images[-1].T @ matrix).T
        for _ in range(2):  # one round loses orthogonality once the space has converged
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis = np.hstack([basis, block])
        images.append(matrix @ block)
    return basis, np.hstack(images)
