"""The combinations of the regressors that have no noise at all, however they were mixed.

Noise moves most cells in each period, and it has full rank. A policy dummy fails the first test,
and a share times a shock, or a variable that a region's entities share, the second. Such a
combination must be found exactly: with a trace of a noisy regressor in it, it would get a noise
floor, and the weights would remove it.

Both searches alternate between choosing the part of the data on which a combination is smallest,
and choosing the combination that is smallest on that part. These are the concentration steps of
Rousseeuw and Van Driessen (1999).
"""

from __future__ import annotations

import numpy as np

from ..linalg.decompositions import leading_svd
from ..linalg.grids import Array, combine, cross_products
from ..linalg.projection import demean
from ..tuning import TUNING

# A combination vanishes if its sum of squares is under this share of the largest. That is far
# above rounding error, and far below the noise of any measured variable.
VANISHING = 1e-12
_TRIMMING_STEPS = 3
_MOST_RANK_STEPS = 20


def seldom_moving_combinations(changes: Array, seen: Array) -> tuple[Array, Array]:
    """Return orthonormal rows for the combinations that seldom move, and for all the others.

    `changes` has shape (K, N, T), and is observed where `seen`. A set of event dummies may move
    in many cells though each seldom does. So the cells in which a known combination moves are set
    aside, and the search goes on among the rest.
    """
    points = _relative_to_typical(changes, seen)
    found = np.empty((0, len(changes)))
    rest = np.eye(len(changes))
    rounding = VANISHING * np.vdot(points, points)
    while len(rest) and (1 - TUNING.moving_shares[0]) * len(points) > 2 * len(rest):
        kept = own = points @ rest.T
        for _ in range(1 + _TRIMMING_STEPS):
            squares, axes = np.linalg.eigh(kept.T @ kept)
            if (vanishes := squares <= rounding).any():
                break
            distances = ((own @ (axes / np.sqrt(squares))) ** 2).sum(axis=1)
            kept = own[
                distances <= np.quantile(distances, 1 - TUNING.moving_shares[0]) * (1 + 1e-6)
            ]
        else:
            break
        found = np.vstack([found, axes[:, vanishes].T @ rest])
        rest = axes[:, ~vanishes].T @ rest
        points = points[((points @ found.T) ** 2).sum(axis=1) <= rounding]
    return found, rest


def _relative_to_typical(changes: Array, seen: Array) -> Array:
    """Return a row for each seen cell: its changes less those of its period's most typical cell."""
    means = changes.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=0), 1)
    distances = np.where(seen, ((changes - means) ** 2).sum(axis=0), np.inf)
    # Among cells that are equally typical the first counts, and not the one that rounding favours.
    typical = (distances <= distances.min(axis=0) * (1 + 1e-6)).argmax(axis=0)
    return (changes - changes[:, None, typical, np.arange(len(typical))])[:, seen].T


def has_low_rank(grid: Array) -> bool:
    """Say whether a variable without holes is of under half the full rank, and not zero."""
    squares = leading_svd(demean(grid), 0).squares
    return bool(squares[_half_rank(grid)] <= VANISHING * squares[0] and squares[0] > 0)


def low_rank_combinations(levels: Array, seen: Array, n_known: int) -> tuple[Array, Array]:
    """Return rows for the combinations of under half the full rank, and for all the others.

    `levels` has shape (K, N, T). Its first `n_known` grids are already set aside: they may enter a
    combination, but cannot be one. The search starts from each of the others.
    """
    rows = np.eye(len(levels))
    known = rows[:n_known]
    rest = rows[n_known:]
    block = complete_block(levels, seen)
    while block is not None and len(rest):
        # The start is the one with the least of its variation beyond half of the rank.
        grids = combine(rest, block)
        grids = grids if grids.shape[1] < grids.shape[2] else grids.swapaxes(1, 2)
        squares = np.linalg.eigvalsh(grids @ grids.swapaxes(1, 2))[:, ::-1]
        left = squares[:, _half_rank(block) :].sum(axis=1) / (squares.sum(axis=1) + 1e-300)
        if (found := _nearest_low_rank(block, rest[left.argmin()], known, rest)) is None:
            break
        others = np.linalg.svd((rest @ found)[None])[2][1:]
        known = np.vstack([known, found])
        rest = others @ rest
    # A combination may hold any multiple of the earlier ones, so only their span is well defined.
    return np.linalg.qr(known[n_known:].T)[0].T, rest


def _nearest_low_rank(block: Array, row: Array, known: Array, rest: Array) -> Array | None:
    """Return the combination of low rank to which `row` leads, or None if it leads to none."""
    rank = _half_rank(block)
    previous = np.inf
    rounding = VANISHING * np.vdot(block, block)
    for _ in range(_MOST_RANK_STEPS):
        spectrum = leading_svd(combine(row[None], block)[0], rank)
        beyond = block - block @ spectrum.right @ spectrum.right.T
        gram = cross_products(beyond - spectrum.left @ (spectrum.left.T @ beyond))
        ridge = rounding * np.eye(len(known))
        net = rest - rest @ gram @ known.T @ np.linalg.solve(known @ gram @ known.T + ridge, known)
        squares, axes = np.linalg.eigh(net @ gram @ net.T)
        row = axes[:, 0] @ net
        if previous <= rounding:  # one step after that, it is exact
            return row
        if squares[0] > max(previous / 2, rounding):
            break
        previous = squares[0]
    return None


def _half_rank(block: Array) -> int:
    return (min(block.shape[-2:]) - 1) // 2


def complete_block(stack: Array, seen: Array) -> Array | None:
    """Return a block without holes, net of additive effects; None if there is no sizeable one.

    With holes, it has the entities that are seen in all of the best observed periods, of which
    it takes as many as it can.
    """
    block = complete_cells(seen)
    return None if block is None else demean(stack[:, block[0], block[1]])


def complete_cells(seen: Array) -> tuple[Array, ...] | None:
    """Return the index of that block."""
    entities = np.arange(len(seen))
    periods = np.arange(seen.shape[1])
    if not seen.all():
        periods = np.argsort(-seen.sum(axis=0), kind="stable")[: TUNING.noiseless_block]
        complete = np.logical_and.accumulate(seen.T[periods])
        count = int(np.count_nonzero(complete.sum(axis=1) > np.arange(1, len(periods) + 1)))
        entities = np.flatnonzero(complete[count - 1])
        periods = periods[:count]
    is_sizeable = min(len(entities), len(periods)) >= TUNING.fewest_for_factors
    return np.ix_(entities, periods) if is_sizeable else None
