"""Work on tall arrays, in blocks that stay in the processor's cache and pieces for the threads.

BLAS repacks both factors of a large product, which takes most of the time when one of them is thin.
With AVX-512, OpenBLAS skips that for small products, which then run two or three times as fast;
elsewhere they cost the same. So while BLAS is held to one thread, a thin product is made as a stack
of small ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._parallel import blas_is_held, each

_BLOCK_CELLS = 2**16  # half a megabyte, which stays in the processor's cache
_PIECE_CELLS = 2**18  # enough to be worth handing to a thread
_SMALL_PRODUCT = 10**6  # multiplications


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Cut a grid into pieces, so that work on it needs no temporary array of its full size."""
    height = max(_BLOCK_CELLS // shape[1], 16)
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
    return reduce(np.add, each(function, pieces(shape)))


def times(tall: NDArray[Any], small: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
    """Return ``tall @ small``. Either may be a stack."""
    height = _height(tall, small, 32)
    if not height:
        return np.matmul(tall, small, out=out)
    small = np.ascontiguousarray(small)
    if out is None:
        out = np.empty((*(tall.shape[:-2] or small.shape[:-2]), tall.shape[-2], small.shape[-1]))

    def write(rows: slice) -> None:
        (blocks, rest), (target, end) = (_cut(part[..., rows, :], height) for part in (tall, out))
        np.matmul(blocks, small[..., None, :, :], out=target)
        np.matmul(rest, small, out=end)

    each(write, pieces((tall.shape[-2], max(small.shape[-2:]))))
    return out


def inner(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Return the inner products of the columns of two tall matrices. Either may be a stack."""
    height = _height(first, second, 256)
    if not height:
        return first.swapaxes(-1, -2) @ second
    # numpy lets other threads run only during a call with over 500 results, so make many blocks.
    height = min(height, 64 * first.shape[-1] * second.shape[-1] + 256)

    def within(rows: slice) -> NDArray[Any]:
        (a, a_rest), (b, b_rest) = (_cut(part[..., rows, :], height) for part in (first, second))
        return (a.swapaxes(-1, -2) @ b).sum(axis=-3) + a_rest.swapaxes(-1, -2) @ b_rest

    return sum_over(within, (first.shape[-2], max(first.shape[-1], second.shape[-1])))


def gram_of(tall: NDArray[Any]) -> NDArray[Any]:
    """Return ``tall.T @ tall``."""
    size, count = tall.shape
    if size <= 1000:
        return tall.T @ tall
    if not (blas_is_held() and 1 < count <= 32):
        return sum_over(lambda rows: tall[rows].T @ tall[rows], tall.shape)
    # numpy has a routine of its own for a matrix times itself, which is slow on few columns.
    gram = np.empty((count, count))
    gram[0, 0], gram[1:] = np.dot(tall[:, 0], tall[:, 0]), inner(tall[:, 1:], tall)
    gram[0, 1:] = gram[1:, 0]
    return (gram + gram.T) / 2


def _height(tall: NDArray[Any], other: NDArray[Any], least: int) -> int:
    """Return how many rows make a small product, or 0 if that is all of them or too few to pay."""
    height = min(_SMALL_PRODUCT // max(tall.shape[-1] * other.shape[-1], 1), 8192)
    return height if least <= height < tall.shape[-2] and blas_is_held() else 0


def _cut(tall: NDArray[Any], height: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return views of a matrix's whole blocks of rows, as a stack, and of the rows left over."""
    *lead, size, width = tall.shape
    end = size - size % height
    return tall[..., :end, :].reshape(*lead, size // height, height, width), tall[..., end:, :]
