"""A provisional fill of the holes of a grid, from its own factor structure."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..linalg.grids import Array
from ..linalg.products import inner, row_blocks, sums_over
from ..linalg.projection import demean
from ..linalg.svd import rough_svd
from ..tuning import TUNING
from .rank import generous_rank

_SHORT_SIDE = 100


def complete(
    grid: Array, mask: Array, rounds: int | None = None, margin: float | None = None
) -> Array:
    """Refill the holes with additive effects plus shrunken factors, starting from their content.

    Each singular value s is shrunk to (s² − margin · s₀²)/s, with s₀ the first one left out, so
    that noise is neither extrapolated nor reinforced (regularised iterative PCA). The more holes
    there are, the more the fill feeds on itself, so the default margin is wider on a sparse grid.
    """
    margin = margin or TUNING.fill_margin * max(TUNING.dense_above / mask.mean(), 1.0) ** 0.5
    rounds, rank = rounds or TUNING.fill_rounds, generous_rank(grid.shape)
    if min(grid.shape) <= _SHORT_SIDE:
        return _through_short_side(grid, mask, rounds, rank, margin)
    spectrum = None
    for _ in range(rounds):
        centred = demean(grid)
        spectrum = rough_svd(centred, rank + 1, spectrum)
        squares = spectrum.squares[: rank + 1]
        centred -= spectrum.rebuild(_kept_shares(squares, margin) * np.sqrt(squares[:rank]))
        centred *= ~mask
        grid = np.subtract(grid, centred, out=centred)
    return grid


def _kept_shares(squares: Array, margin: float) -> Array:
    """Return the share that is kept of each singular value but the last, given their squares."""
    return np.maximum(1 - margin * squares[-1] / (squares[:-1] + 1e-300), 0.0)


def _through_short_side(grid: Array, mask: Array, rounds: int, rank: int, margin: float) -> Array:
    """Do the same by the Gram matrix of the short side, with one pass over the grid in a round."""
    if len(grid) < grid.shape[1]:
        return _through_short_side(grid.T, mask.T, rounds, rank, margin).T
    (size, length), start, holes = grid.shape, demean(grid), 1.0 * ~mask
    current, centring = start.copy(), np.eye(length) - 1 / length
    gram, means = inner(current, current), np.zeros(length)

    def refill(to_residual: Array, shift: Array, rows: slice) -> tuple[Array, Array]:
        block = current[rows]
        rest = block @ to_residual
        rest -= shift
        rest *= holes[rows]
        block -= rest
        return block.T @ block, np.full(len(block), 1 / size) @ block

    for _ in range(rounds):
        squares, vectors = np.linalg.eigh(
            centring @ (gram - size * np.outer(means, means)) @ centring
        )
        squares, vectors = squares[::-1][: rank + 1], vectors[:, ::-1][:, :rank]
        squares = np.where(squares > 1e-13 * squares[0], squares, 0.0)
        shares = _kept_shares(squares, margin) * (squares[:rank] > 0)
        to_residual = centring - (vectors * shares) @ vectors.T
        step = partial(refill, to_residual, means @ to_residual)
        gram, means = sums_over(step, row_blocks((size, 2 * length)))
    current -= start
    current += grid
    return current
