"""Joining the terms of a slope that differs by period or by region into one variable again.

The terms of ``x:C(year)`` are the pieces of one variable. The noise of each lies in a few columns,
where it looks like strong factors, so weights that were learnt from it would remove those columns
whole. Only the whole variable may shape the weights.
"""

from __future__ import annotations

import numpy as np

from ..linalg.grids import Array
from .noiseless import VANISHING, complete_block, has_low_rank

_SPREADING_STEPS = 20


def are_pieces(levels: Array, seen: Array) -> bool:
    """Say whether variables of low rank add up to one that is not."""
    block = complete_block(levels, seen) if len(levels) > 1 else None
    return block is not None and not has_low_rank(block.sum(axis=0))


def rejoined(changes: Array, seen: Array) -> tuple[Array, Array]:
    """Return orthonormal rows for the whole variables among some pieces, and for the others.

    `changes` has shape (K, N, T), and is observed where `seen`. There are as many whole variables
    as a typical period holds. They maximise the sum, over periods, of the singular values of their
    changes, which spreads them evenly. If a typical entity holds fewer, as with ``x:C(firm)``,
    entities take the place of periods.
    """
    periods = (np.diff(changes, axis=1) * (seen[1:] & seen[:-1])).T  # free of period effects
    slices = min(periods, periods.swapaxes(0, 1), key=_typical_rank)
    count = _typical_rank(slices)
    # Third moments give a start that has every piece in it, and that no recoding changes.
    lengths = np.linalg.norm(slices, axis=2, keepdims=True)
    target = (lengths / (lengths.max() or 1.0)) ** np.arange(1, count + 1)
    for _ in range(_SPREADING_STEPS):
        axes, _, turn = np.linalg.svd(np.einsum("tik,tij->kj", slices, target))
        left, _, right = np.linalg.svd(slices @ axes[:, :count] @ turn, full_matrices=False)
        target = left @ right
    return axes[:, :count].T, axes[:, count:].T


def _typical_rank(slices: Array) -> int:
    """Return the median rank of some matrices, or the number of columns if rows are too few."""
    squares = np.linalg.svd(slices, compute_uv=False) ** 2
    ranks = (squares > VANISHING * squares.sum()).sum(axis=1)
    return int(np.median(np.where(ranks < slices.any(axis=2).sum(axis=1), ranks, slices.shape[2])))
