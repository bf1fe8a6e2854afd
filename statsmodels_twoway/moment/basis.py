"""A basis of the variables that does not depend on how the model was written.

Least squares gives one answer for X and for XA + c. The default treats each regressor by its own
spectrum and noise floor, so it first replaces the regressors by combinations that their span alone
determines. These run from all structure to all noise:

1. the combinations without noise, such as policy dummies, which `noiseless.py` finds exactly;
2. the principal axes of the other combinations' noise, relative to their whole variation.

Each noisy combination is taken net of the quiet ones, so that it carries none of their structure.

Joining the terms of a slope that differs by period or by region into one variable again.

The terms of ``x:C(year)`` are the pieces of one variable. The noise of each lies in a few columns,
where it looks like strong factors, so weights that were learnt from it would remove those columns
whole. Only the whole variable may shape the weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.decompositions import independent
from ..linalg.grids import (
    Array,
    combine,
    cross_products,
    inverse,
    paired_products,
    seen_cells,
    whitener,
)
from ..linalg.projection import demean
from ..linalg.rank import generous_rank
from ..tuning import TUNING
from .data import Basis, PanelArrays
from .noiseless import (
    VANISHING,
    complete_block,
    has_low_rank,
    low_rank_combinations,
    seldom_moving_combinations,
)

_SPREADING_STEPS = 20


def basis_of(data: PanelArrays) -> Basis:
    """Return the basis that a panel carries, or else choose one.

    The holes must then hold the fit of additive effects.
    """
    if data.basis is not None:
        return data.basis
    centred = demean(data.stack)
    between = cross_products(centred)
    varies = np.diag(between) > 1e-26 * paired_products(data.stack, data.stack)
    between *= np.outer(varies, varies)
    gram = between + data.within_gram

    # The outcome becomes its residual under two-way fixed effects.
    mix = np.eye(len(centred))
    mix[0, 1 : len(data.values)] = -data.solve(between)
    sample = _Sample.of(data, centred, mix[0])

    # The strictly exogenous variables are mixed among themselves.
    places = np.array(data.strictly_exogenous, int)
    spans = independent(gram[np.ix_(places, places)])
    exogenous = places[spans].tolist()
    empty = places[~spans].tolist()
    rows, n_noiseless = _exogenous_rows(sample, _whitened(mix[exogenous], gram), between)
    mix[exogenous] = rows
    fitted = gram @ rows.T @ inverse(rows @ gram @ rows.T) @ rows
    mix[empty] -= fitted[empty]

    # The others are taken net of them. Instruments may fit a regressor exactly, and a trace of it
    # keeps the basis invertible.
    others = [at for at in range(1, len(mix)) if at not in places]
    net = mix[others] - (1 - 1e-4) * fitted[others]
    mix[others] = sample.by_noise(_whitened(net, gram))[0]
    return Basis(mix, tuple(exogenous[:n_noiseless]), tuple(empty))


@dataclass(frozen=True)
class _Sample:
    """Enough cells to tell noise from structure. Each stack has a grid for each variable.

    Attributes
    ----------
    levels, changes : ndarray
        The variables net of additive effects, and their changes from the period before.
    original_changes : ndarray
        Those changes before any trend or absorbed effect was removed.
    seen, moved : ndarray of bool
        Where the levels, and the changes, are observed. Elsewhere they are zero.
    shape : (int, int)
        That of the whole panel.
    """

    levels: Array
    changes: Array
    original_changes: Array
    seen: Array
    moved: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, data: PanelArrays, centred: Array, outcome: Array) -> _Sample:
        """Take entities evenly by the size of their residuals, so that labels play no part."""
        squares = combine(outcome[None], centred)[0] ** 2
        periods = np.arange(data.shape[1]) if data.ordered else np.argsort(squares.sum(axis=0))
        step = -(-data.shape[1] // TUNING.sampled_periods)
        now = periods[1::step]
        before = periods[:-1:step]
        count = min(TUNING.basis_cells // len(now), data.shape[0])
        ranks = np.linspace(0, data.shape[0] - 1, count).round().astype(int)
        entities = np.argsort(squares.sum(axis=1))[ranks]

        seen = seen_cells(data.mask, data.shape)[entities]
        own = centred[:, entities]
        moved = seen[:, now] & seen[:, before]
        original = own if data.gross is None else data.gross[:, entities]
        net, gross = ((z[..., now] - z[..., before]) * moved for z in (own, original))
        shown = periods[::step]
        return cls(own[..., shown] * seen[:, shown], net, gross, seen[:, shown], moved, data.shape)

    def by_noise(self, rows: Array) -> tuple[Array, Array]:
        """Rotate orthonormal combinations to the axes of their noise; give each one's share of it.

        The noise is what is left of the changes once the factors that they share are shrunk.
        """
        # Slightly unequal weights break the ties of a symmetric design, which rounding would.
        changes = combine(rows, self.changes) * np.linspace(0.99, 1.01, len(self.moved))[:, None]
        shares, axes = np.linalg.eigh(self.shrunken_gram(changes, changes))
        scale = np.prod(self.shape) * self.seen.mean() / max(2 * self.moved.sum(), 1)
        return axes.T @ rows, shares * scale

    def net_of(self, rows: Array, quiet: Array) -> Array:
        """Remove the `quiet` combinations from others, by slopes that their factors do not bias."""
        both = combine(np.vstack([quiet, rows]), self.levels)
        count = len(quiet)
        net = np.eye(len(both))[len(quiet) :]
        for _ in range(TUNING.first_step_rounds if count and len(rows) else 0):
            gram = self.shrunken_gram(both, combine(net, both))
            # The ridge settles a combination that is zero in all of these cells.
            ridge = 1e-9 * gram.trace() * np.eye(count)
            net[:, :count] = -gram[count:, :count] @ inverse(gram[:count, :count] + ridge)
        return net @ np.vstack([quiet, rows])

    def shrunken_gram(self, stack: Array, source: Array) -> Array:
        """Return a stack's cross products, once the factors of `source` are as weak as noise."""
        tall = source.reshape(-1, source.shape[2])
        squares, vectors = np.linalg.eigh(tall.T @ tall)
        rank = min(generous_rank(self.shape), len(squares) // 2)
        noise = squares[-1 - rank] + 1e-8 * squares[-1] + 1e-300
        return cross_products(stack @ (vectors * np.sqrt(noise / np.maximum(squares, noise))))


def _exogenous_rows(sample: _Sample, rows: Array, between: Array) -> tuple[Array, int]:
    """Order orthonormal combinations from structure to noise; also count the noiseless ones."""
    # With several rows in a cell, a combination may vary only within cells.
    shares, axes = np.linalg.eigh(rows @ between @ rows.T)
    off_grid = axes[:, shares <= 1e-12].T @ rows
    rest = axes[:, shares > 1e-12].T @ rows
    if len(rest) < 2:
        return np.vstack([off_grid, rest]), len(off_grid)
    rest = _whitened(rest, between)

    changes = combine(rest, sample.original_changes)
    steps, moving = (part @ rest for part in seldom_moving_combinations(changes, sample.moved))
    both = np.vstack([steps, sample.by_noise(moving)[0]])
    parts = low_rank_combinations(combine(both, sample.levels), sample.seen, len(steps))
    low_rank, rest = (part @ both for part in parts)
    pieces = rest[:0]
    if are_pieces(combine(low_rank, sample.levels), sample.seen):
        wholes, spare = rejoined(combine(moving, sample.original_changes), sample.moved)
        if len(spare):
            pieces = spare @ moving
            low_rank = rest[:0]
            rest = wholes @ moving
    exact = [sample.by_noise(_whitened(part, between))[0] for part in (steps, pieces, low_rank)]

    # A whole variable shares its noise with its own pieces, so it is not taken net of those.
    structure = np.vstack([exact[0], exact[2]])
    rest, shares = sample.by_noise(_whitened(sample.net_of(rest, structure), between))
    is_quiet = shares * sum(sample.shape) < 1  # as in `noise_floor`
    quiet = np.vstack([*exact, rest[is_quiet]])
    noisy = rest[~is_quiet]
    if is_quiet.any():
        structure = np.vstack([structure, rest[is_quiet]])
        noisy = sample.by_noise(_whitened(sample.net_of(noisy, structure), between))[0]
    return np.vstack([off_grid, quiet, noisy]), len(off_grid) + len(steps) + len(pieces)


def _whitened(rows: Array, gram: Array) -> Array:
    """Return combinations with the same span that are orthonormal, given the cross products."""
    whiten = whitener(rows @ gram @ rows.T)
    if len(whiten) < len(rows):
        raise ValueError("The regressors are collinear on these cells. Drop one of them.")
    return whiten @ rows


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
