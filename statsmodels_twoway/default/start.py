"""The default's first step: a β that no regressor, however low its rank, can lead astray."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, PanelArrays, combine, flatten
from .._blocks import grid_blocks, inner, times
from .._parallel import each
from ..factors.projection import demean
from ..factors.rank import generous_rank
from ..factors.svd import Spectrum, signal_svd
from . import constants
from .exogenous import Exogenous, centred_variables, exogenous_variables


def first_step(data: PanelArrays, rank: int) -> Array:
    """Instrument X by its own noise, and down-weight the leading directions of Y − Xβ.

    The instruments depend on exogenous variables alone, so heterogeneity that is strong in X
    cannot bias them. The weights only shrink a direction towards the noise, so unlike least
    squares with many factors they cannot absorb a regressor.
    """
    variables, centred = exogenous_variables(data, rank), centred_variables(data)
    outcome, regressors = demean(data.y), centred[: len(data.x)]
    lags = [centred[position] for position in data.outcome_lags]
    instruments = np.empty((len(variables) + len(lags), *data.shape))

    def write(at: int) -> float:
        if at < len(variables):
            _own_noise(variables[at], rank, instruments[at])
        else:
            instruments[at] = lags[at - len(variables)]
        return float(np.linalg.norm(instruments[at])) or 1.0

    lengths = np.array(each(write, range(len(instruments))))[:, None]
    stacks = instruments, outcome[None], regressors
    moments = _moments(*stacks)
    params, spectrum = _solve(moments / lengths), None
    fitted = combine(params[None], regressors)[0]
    is_plain = (
        not lags and rank >= generous_rank(data.shape) and all(x.floor == 1 for x in variables)
    )
    for _ in range(constants.START_ROUNDS):
        spectrum = signal_svd(outcome - fitted, rank + 1, spectrum)
        removed = np.sqrt(1 - np.sqrt(_noise_share(spectrum, rank)))
        left, right = spectrum.left[:, :rank] * removed, spectrum.right[:, :rank] * removed
        # What Z ↦ (I − LL′) Z (I − RR′) takes from the moments, without forming a grid.
        down, across, both = map(_moments, *(_projections(s, left, right) for s in stacks))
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


def _own_noise(variable: Exogenous, rank: int, out: Array) -> None:
    kept = _noise_share(variable.spectrum, rank) ** (constants.FADE / 2)
    values = np.sqrt(variable.spectrum.squares[:rank])
    structure = variable.spectrum.rebuild(variable.floor * (1 - kept) * values, out)
    np.subtract(variable.centred, structure, out=out)


def _projections(stack: Array, left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return L′Z, ZR and L′ZR for each grid Z."""
    down = np.empty((len(stack), left.shape[1], len(right)))
    across = np.empty((len(stack), len(left), right.shape[1]))

    def project(block: slice) -> None:
        times(stack[block], right, across[block])
        down[block] = inner(left, stack[block])

    each(project, grid_blocks(stack.shape))
    return down, across, times(down, right)


def _moments(instruments: Array, outcome: Array, regressors: Array) -> Array:
    z, y, x = flatten(instruments), flatten(outcome), flatten(regressors)
    return np.hstack([inner(z.T, y.T), inner(z.T, x.T)])


def _solve(moments: Array) -> Array:
    """Set the moments, a row per instrument and a column per variable, as near zero as can be."""
    units = np.maximum(np.linalg.norm(moments[:, 1:], axis=0), 1e-300)
    return np.linalg.lstsq(moments[:, 1:] / units, moments[:, 0], rcond=1e-12)[0] / units
