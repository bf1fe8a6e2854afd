"""The default's first step: a β that no regressor, however low its rank, can lead astray."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, PanelArrays, combine, flatten
from .._blocks import inner, row_blocks, times
from .._parallel import each
from ..factors.projection import Projections, demean, projections
from ..factors.rank import generous_rank
from ..factors.svd import Spectrum, signal_svd
from . import constants
from .exogenous import centred_variables, exogenous_variables


def first_step(data: PanelArrays, rank: int) -> Array:
    """Instrument X by its own noise, and down-weight the leading directions of Y − Xβ.

    The instruments depend on exogenous variables alone, so heterogeneity that is strong in X
    cannot bias them. The weights only shrink a direction towards the noise, so unlike least
    squares with many factors they cannot absorb a regressor.
    """
    centred, count = centred_variables(data), len(data.x)
    outcome, regressors, instruments = demean(data.y)[None], centred[:count], _OwnNoise(data, rank)
    lengths, moments = instruments.moments(outcome, regressors)
    params, spectrum = _solve(moments / lengths), None
    fitted = combine(params[None], regressors)[0]
    floors = all(x.floor == 1 for x in exogenous_variables(data, rank))
    is_plain = floors and not data.outcome_lags and rank >= generous_rank(data.shape)
    for _ in range(constants.START_ROUNDS):
        spectrum = signal_svd(outcome[0] - fitted, rank + 1, spectrum)
        removed = np.sqrt(1 - np.sqrt(_noise_share(spectrum, rank)))
        left, right = spectrum.left[:, :rank] * removed, spectrum.right[:, :rank] * removed
        # What Z ↦ (I − LL′) Z (I − RR′) takes from the moments, without forming a grid.
        ys, xs = (projections(stack, left, right) for stack in (outcome, centred))
        zs = instruments.projections(xs, left, right)
        down, across, both = (_moments(z, y, x[:count]) for z, y, x in zip(zs, ys, xs, strict=True))
        params = _solve((moments - down - across + both) / lengths)
        previous, fitted = fitted, combine(params[None], regressors)[0]
        # Past the factors lies noise, and a change smaller than that cannot turn them.
        if is_plain and np.linalg.norm(fitted - previous) ** 2 < spectrum.squares[rank]:
            break
    return params


def _noise_share(spectrum: Spectrum, rank: int) -> Array:
    """Return s₀²/s² for each of the leading singular values s, with s₀ the next one."""
    squares = spectrum.squares[: rank + 1] + 1e-8 * spectrum.squares[0] + 1e-300
    return squares[rank] / squares[:rank]


class _OwnNoise:
    """The instruments: each exogenous variable less its structure, and the lagged outcomes whole.

    Their stack is never formed, since fresh memory is slow to come by.
    """

    def __init__(self, data: PanelArrays, rank: int) -> None:
        variables, self.centred = exogenous_variables(data, rank), centred_variables(data)
        self.positions = [x.position - 1 for x in variables] + list(data.outcome_lags)
        self.loadings = np.zeros((len(self.positions), data.shape[0], rank))
        self.factors = np.zeros((len(self.positions), rank, data.shape[1]))
        for at, x in enumerate(variables):
            kept = _noise_share(x.spectrum, rank) ** (constants.FADE / 2)
            values = x.floor * (1 - kept) * np.sqrt(x.spectrum.squares[:rank])
            self.loadings[at] = x.spectrum.left[:, :rank]
            self.factors[at] = (x.spectrum.right[:, :rank] * values).T

    def moments(self, outcome: Array, regressors: Array) -> tuple[Array, Array]:
        """Return a column of their lengths, and their `_moments`."""

        def sums(rows: slice) -> Array:
            part = self.centred[self.positions, rows]
            part -= times(self.loadings[:, rows], self.factors)
            squares = np.einsum("kit,kit->k", part, part)
            return np.column_stack([squares, _moments(part, outcome[:, rows], regressors[:, rows])])

        count, n_entities, n_periods = self.centred.shape
        blocks = row_blocks((n_entities, count * n_periods // 2))
        squares, moments = np.hsplit(sum(each(sums, blocks)), [1])
        return np.sqrt(np.where(squares > 0, squares, 1.0)), moments

    def projections(self, whole: Projections, left: Array, right: Array) -> Projections:
        """Return their `projections`, given those of the `whole` centred variables."""
        down = whole[0][self.positions] - inner(left, self.loadings) @ self.factors
        across = whole[1][self.positions]
        across -= times(self.loadings, self.factors @ right)
        return down, across, times(down, right)


def _moments(instruments: Array, outcome: Array, regressors: Array) -> Array:
    z, y, x = flatten(instruments), flatten(outcome), flatten(regressors)
    return np.hstack([inner(z.T, y.T), inner(z.T, x.T)])


def _solve(moments: Array) -> Array:
    """Set the moments, a row per instrument and a column per variable, as near zero as can be."""
    units = np.maximum(np.linalg.norm(moments[:, 1:], axis=0), 1e-300)
    return np.linalg.lstsq(moments[:, 1:] / units, moments[:, 0], rcond=1e-12)[0] / units
