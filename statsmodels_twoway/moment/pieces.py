"""The terms of a slope that differs by period or by region, joined into one variable again.

The terms of ``x:C(year)`` are the pieces of x. The noise of each lies in a few columns, where it
looks like strong factors, so weights that were learnt from it would remove those columns whole.
Only the whole variable may shape the weights. Pieces are found from their span, in any coding.
"""

from __future__ import annotations

import numpy as np

from ..linalg.grids import Array, whitener
from ..tuning import TUNING

_ZERO = 1e-10  # a share of a sum of squares
_SPREADING_STEPS = 10


def find_pieces(levels: Array, seen: Array, n_known: int) -> tuple[Array, Array]:
    """Return a row for each whole variable, and rows for the rest of their pieces' span.

    `levels` has shape (K, N, T), and its first `n_known` grids are set aside. Some piece must be
    too narrow to count as noisy by itself: it has under half of the periods, and so low rank, or
    too few of the entities to move many cells.
    """
    for axis, narrow in ((1, 0.5), (0, TUNING.moving_shares[1])):
        slices, room = _slices(levels, seen, n_known, axis)
        pieces = _pure_pieces(slices, room, narrow)
        if len(pieces):
            wholes, spare = _rejoined(slices @ pieces.T)
            return wholes @ pieces, spare @ pieces
    return pieces, pieces


def _slices(levels: Array, seen: Array, n_known: int, axis: int) -> tuple[Array, Array]:
    """Return a matrix of cells by variables for each entity (axis 0) or period, and its df.

    Each is net of its means and of the known variables.
    """
    cells = np.moveaxis(seen, axis, 0)[..., None]
    slices = np.moveaxis(levels, (axis + 1, 0), (0, 2)) * cells
    counts = cells.sum(axis=1, keepdims=True)
    slices -= slices.sum(axis=1, keepdims=True) / np.maximum(counts, 1) * cells
    known, own = np.split(slices, [n_known], axis=2)
    room = counts.ravel() - 1
    if n_known:
        axes, sizes, _ = np.linalg.svd(known, full_matrices=False)
        is_present = sizes**2 > _ZERO * sizes.max() ** 2
        axes = axes * is_present[:, None]
        own = own - axes @ (axes.swapaxes(1, 2) @ own)
        room = room - is_present.sum(axis=1)
    return own, room


def _pure_pieces(slices: Array, room: Array, narrow: float) -> Array:
    """Return orthonormal rows for the combinations that each vanish in some of the slices."""
    grams = slices.swapaxes(1, 2) @ slices
    whiten = whitener(grams.sum(axis=0), _ZERO)
    grams = whiten @ grams @ whiten.T
    squares, axes = np.linalg.eigh(grams)
    vanishes = squares < _ZERO
    vanishes &= ((~vanishes).sum(axis=1) < room)[:, None]  # and not merely for lack of cells
    null = axes.swapaxes(1, 2)[vanishes]
    counts, directions = np.linalg.eigh(null.T @ null)
    span = directions[:, counts > 1e-6].T

    # Pieces share no slice, so they are the eigenvectors of any weighted sum over the slices.
    grams = span @ grams @ span.T
    pure = np.linalg.eigh(np.tensordot(np.cos(np.arange(len(grams)) ** 2), grams, 1))[1].T
    occupied = (np.einsum("pk,skp->sp", pure, grams @ pure.T) > _ZERO)[room > 0].mean(axis=0)
    are_pieces = len(pure) > 1 and occupied.min() < narrow and occupied.max() < 1
    return pure @ span @ whiten if are_pieces else whiten[:0]


def _rejoined(slices: Array) -> tuple[Array, Array]:
    """Return orthonormal rows for the whole variables among pure pieces, and for the others.

    There are as many whole variables as a typical slice holds. Their start is the combination
    whose slices agree most, which gives the pieces their signs. The steps then spread it evenly,
    by raising the sum over the slices of its singular values.
    """
    present = (np.einsum("snk,snk->sk", slices, slices) > _ZERO).sum(axis=1)
    count = int(np.median(present[present > 0]))
    axes = np.linalg.svd(slices.sum(axis=0))[2].T
    wholes = axes[:, :count]
    for _ in range(_SPREADING_STEPS):
        left, sizes, right = np.linalg.svd(slices @ wholes, full_matrices=False)
        target = left * (sizes[:, None] > _ZERO) @ right
        axes, _, turn = np.linalg.svd(np.tensordot(slices, target, ((0, 1), (0, 1))))
        wholes = axes[:, :count] @ turn
    return wholes.T, axes[:, count:].T
