"""Stacks of entity by period grids, and least squares on them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_BLOCK_CELLS = 2**17  # a megabyte, which stays in the processor's cache


def flatten(stack: Array) -> Array:
    """View a stack of grids as one row per grid."""
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def side_sums(grids: Array) -> tuple[Array, Array]:
    """Return the sums by entity, and by period. As products they take a quarter of the time."""
    return grids @ np.ones(grids.shape[-1]), np.ones(grids.shape[-2]) @ grids


def residual(values: Array, params: Array) -> Array:
    """Return the first grid of a stack minus the next ones times `params`."""
    return combine(np.concatenate([[[1.0]], -params[None]], axis=1), values[: 1 + len(params)])[0]


def combine(coefficients: Array, stack: Array) -> Array:
    """Return a grid for each row of coefficients: that combination of the grids of a stack."""
    return (coefficients @ flatten(stack)).reshape(len(coefficients), *stack.shape[1:])


def cross_products(stack: Array, weights: Array | None = None) -> Array:
    """Return the (weighted) inner products between the grids of a stack."""
    rows = flatten(stack)
    if weights is None:
        return rows @ rows.T
    weights = weights.ravel()
    blocks = row_blocks(rows.shape[::-1], 2048)
    rooted = (rows[:, cells] * np.sqrt(weights[cells], dtype=float) for cells in blocks)
    return sum((block @ block.T for block in rooted), np.zeros((len(rows),) * 2))


def inner_products(first: Array, second: Array) -> Array:
    """Return the inner product of each grid of one stack with each grid of another."""
    return flatten(first) @ flatten(second).T


def paired_products(first: Array, second: Array) -> Array:
    """Return the inner product of each grid of one stack with its own partner in another."""
    return (flatten(first)[:, None] @ flatten(second)[..., None])[:, 0, 0]


def inverse(gram: Array, tolerance: float = 1e-14) -> Array:
    """Invert a positive semi-definite matrix, or a stack of them, whatever its units."""
    scale = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(gram / outer)
    values = np.where(values > tolerance * values[..., -1:], values, np.inf)
    return (vectors / values[..., None, :]) @ np.swapaxes(vectors, -1, -2) / outer


def whitener(gram: Array, tolerance: float = 1e-14) -> Array:
    """Return A with A G A′ = I, whatever the units. It has as many rows as G has rank."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = values > tolerance * values.max(initial=0.0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


def slopes(gram: Array) -> Array:
    """Regress the first variable on the others, given the cross products of them all."""
    return inverse(gram[1:, 1:]) @ gram[1:, 0]


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of the span of the columns, which may be dependent."""
    norms = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(columns / np.where(norms > 0, norms, 1.0), full_matrices=False)
    return left[:, values > 1e-9]


def with_constant(columns: Array) -> Array:
    """Put a column of ones first."""
    return np.column_stack([np.ones(len(columns)), columns])


def observed(values: Array, mask: Array | None) -> Array:
    """Set the holes to zero."""
    return values if mask is None else values * mask


def cell_values(grid: Array, mask: Array | None) -> Array:
    """Return the values of the observed cells, as a vector."""
    return grid.ravel() if mask is None else grid[mask]


def seen_cells(mask: Array | None, shape: tuple[int, ...]) -> Array:
    """Flag the observed cells, which are all of them if there is no mask."""
    return np.ones(shape, dtype=bool) if mask is None else mask


def period_pairs(steps: Array, lag: int) -> tuple[Array | slice, Array | slice]:
    """Return the periods that have one `lag` steps before them, and those earlier ones."""
    if steps[-1] - steps[0] == len(steps) - 1:
        count = max(len(steps) - lag, 0)
        return slice(len(steps) - count, None), slice(count)
    later = np.flatnonzero(np.isin(steps - lag, steps))
    return later, np.searchsorted(steps, steps[later] - lag)


def row_blocks(shape: tuple[int, ...], fewest: int = 16) -> Iterator[slice]:
    """Cut a grid into runs of rows, so that work on it needs no temporary array of its size."""
    height = max(_BLOCK_CELLS // max(shape[1], 1), fewest)
    return (slice(top, top + height) for top in range(0, shape[0], height))
