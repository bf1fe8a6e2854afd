"""Products of tall arrays, cut into pieces for the threads.

A fit often holds BLAS to one thread, because its products are too thin for BLAS to share out. A
plain ``@`` then uses one core, and these functions use them all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .threads import parallel_map

_BLOCK_CELLS = 2**16  # half a megabyte, which stays in the processor's cache
_PIECE_CELLS = 2**18  # enough to be worth handing to a thread


def row_blocks(shape: tuple[int, ...], fewest: int = 16) -> Iterator[slice]:
    """Cut a grid into pieces, so that work on it needs no temporary array of its full size."""
    height = max(_BLOCK_CELLS // max(shape[1], 1), fewest)
    return (slice(top, top + height) for top in range(0, shape[0], height))


def grid_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Cut a stack into single grids, or into runs of small ones that are quicker in one call."""
    count = max(_BLOCK_CELLS // max(shape[1] * shape[2], 1), 1)
    return (slice(first, first + count) for first in range(0, shape[0], count))


def pieces(shape: tuple[int, ...]) -> Iterator[slice]:
    """Cut the rows of a grid into shares for the threads."""
    height = max(_PIECE_CELLS // max(shape[1], 1), 4096)
    return (slice(top, top + height) for top in range(0, max(shape[0], 1), height))


def sum_over(function: Callable[[slice], NDArray[Any]], shape: tuple[int, ...]) -> NDArray[Any]:
    """Add up a function of the `pieces` of a grid."""
    return reduce(np.add, parallel_map(function, pieces(shape)))


def sums_over(
    function: Callable[[slice], tuple[NDArray[Any], ...]], blocks: Iterable[slice]
) -> list[NDArray[Any]]:
    """Add up each of the arrays that a function returns for some blocks."""
    return [reduce(np.add, parts) for parts in zip(*parallel_map(function, blocks), strict=True)]


def tall_product(
    tall: NDArray[Any], small: NDArray[Any], out: NDArray[Any] | None = None
) -> NDArray[Any]:
    """Return ``tall @ small``. Either may be a stack."""
    if out is None:
        out = np.empty((*(tall.shape[:-2] or small.shape[:-2]), tall.shape[-2], small.shape[-1]))
    shares = pieces((tall.shape[-2], max(small.shape[-2:])))
    parallel_map(lambda rows: np.matmul(tall[..., rows, :], small, out=out[..., rows, :]), shares)
    return out


def inner(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Return the inner products of the columns of two tall matrices. Either may be a stack."""
    shape = first.shape[-2], max(first.shape[-1], second.shape[-1])
    return sum_over(lambda rows: first[..., rows, :].swapaxes(-1, -2) @ second[..., rows, :], shape)


def gram_of(tall: NDArray[Any]) -> NDArray[Any]:
    """Return ``tall.T @ tall``."""
    size, count = tall.shape
    if size <= 1000 or not 1 < count <= 32:
        return inner(tall, tall)
    # numpy has a routine of its own for a matrix times itself, which is slow on few columns.
    gram = np.empty((count, count))
    gram[0, 0], gram[1:] = np.dot(tall[:, 0], tall[:, 0]), inner(tall[:, 1:], tall)
    gram[0, 1:] = gram[1:, 0]
    return (gram + gram.T) / 2
