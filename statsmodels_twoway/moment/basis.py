"""A basis of the variables that does not depend on how the model was written.

Least squares gives one answer for X and for XA + c. The default treats each regressor by its own
spectrum and noise floor, so it first replaces the regressors by combinations that their span alone
determines. These run from all structure to all noise:

1. the combinations without noise, such as policy dummies, which `noiseless.py` finds exactly;
2. the principal axes of the other combinations' noise, relative to their whole variation.

Each noisy combination is taken net of the quiet ones, so that it carries none of their structure.


The `pieces` of a variable that has a slope for each period are joined again.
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
from ..linalg.rank import generous_rank
from ..tuning import TUNING
from .data import Basis, PanelArrays
from .noiseless import (
    complete_block,
    has_low_rank,
    low_rank_combinations,
    seldom_moving_combinations,
)
from .pieces import find_pieces


def basis_of(data: PanelArrays) -> Basis:
    """Return the basis that a panel carries, or else choose one.

    The holes must then hold the fit of additive effects.
    """
    if data.basis is not None:
        return data.basis
    centred = data.centred
    varies = np.diag(data.centred_gram) > 1e-26 * paired_products(data.stack, data.stack)
    between = data.centred_gram * np.outer(varies, varies)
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
    rows, n_noiseless, n_pieces = _exogenous_rows(sample, _whitened(mix[exogenous], gram), between)
    mix[exogenous] = rows
    fitted = gram @ rows.T @ inverse(rows @ gram @ rows.T) @ rows
    mix[empty] -= fitted[empty]

    # The others are taken net of them. Instruments may fit a regressor exactly, and a trace of it
    # keeps the basis invertible.
    others = [at for at in range(1, len(mix)) if at not in places]
    net = mix[others] - (1 - 1e-4) * fitted[others]
    mix[others] = sample.by_noise(_whitened(net, gram))[0]
    pieces = exogenous[n_noiseless : n_noiseless + n_pieces]
    return Basis(mix, tuple(exogenous[:n_noiseless]), tuple(empty), tuple(pieces))


@dataclass(frozen=True)
class _Sample:
    """Enough cells to tell noise from structure. Each stack has a grid for each variable.

    Attributes
    ----------
    levels, changes : ndarray
        The variables net of additive effects, and their changes from the period before.
    original_levels, original_changes : ndarray
        The same before any trend or absorbed effect was removed.
    seen, moved : ndarray of bool
        Where the levels, and the changes, are observed. Elsewhere they are zero.
    shape : (int, int)
        That of the whole panel.
    """

    levels: Array
    changes: Array
    original_levels: Array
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
        raw = (data.stack if data.gross is None else data.gross)[:, entities][..., shown]
        levels = own[..., shown] * seen[:, shown]
        return cls(levels, net, raw, gross, seen[:, shown], moved, data.shape)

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


def _exogenous_rows(sample: _Sample, rows: Array, between: Array) -> tuple[Array, int, int]:
    """Order orthonormal combinations from structure to noise; count the noiseless and pieces."""
    # With several rows in a cell, a combination may vary only within cells.
    shares, axes = np.linalg.eigh(rows @ between @ rows.T)
    off_grid = axes[:, shares <= 1e-12].T @ rows
    rest = axes[:, shares > 1e-12].T @ rows
    if len(rest) < 2:
        return np.vstack([off_grid, rest]), len(off_grid), 0

    rest = _whitened(rest, between)

    changes = combine(rest, sample.original_changes)
    steps, moving = (part @ rest for part in seldom_moving_combinations(changes, sample.moved))
    wholes, pieces, others = _with_pieces_apart(sample, steps, moving)
    known = np.vstack([steps, wholes, pieces])
    both = np.vstack([known, sample.by_noise(others)[0]])
    parts = low_rank_combinations(combine(both, sample.levels), sample.seen, len(known))
    low_rank, rest = (part @ both for part in parts)
    block = complete_block(combine(wholes, sample.levels), sample.seen) if len(wholes) else None
    if block is not None and has_low_rank(block.sum(axis=0)):  # as of a share in each period
        low_rank = np.vstack([wholes, pieces, low_rank])
        pieces = pieces[:0]
    else:
        rest = np.vstack([wholes, rest])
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
    return np.vstack([off_grid, quiet, noisy]), len(off_grid) + len(steps), len(pieces)


def _with_pieces_apart(sample: _Sample, steps: Array, moving: Array) -> tuple[Array, Array, Array]:
    """Divide the `moving` combinations into whole variables, their spare pieces, and the others."""
    if len(moving) < 2:
        return moving[:0], moving[:0], moving
    levels = combine(np.vstack([steps, moving]), sample.original_levels)
    wholes, spare = find_pieces(levels, sample.seen, len(steps))
    found = np.vstack([wholes, spare])
    others = np.linalg.svd(found)[2][len(found) :] if len(found) else np.eye(len(moving))
    return wholes @ moving, spare @ moving, others @ moving


def _whitened(rows: Array, gram: Array) -> Array:
    """Return combinations with the same span that are orthonormal, given the cross products."""
    whiten = whitener(rows @ gram @ rows.T)
    if len(whiten) < len(rows):
        raise ValueError("The regressors are collinear on these cells. Drop one of them.")
    return whiten @ rows
