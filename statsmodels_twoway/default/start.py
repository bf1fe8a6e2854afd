"""The default's first step: a β that no regressor, however low its rank, can lead astray."""

from __future__ import annotations

from itertools import chain

import numpy as np

from .._arrays import Array, PanelArrays, flatten, residual
from ..factors.projection import demean
from ..factors.svd import Spectrum, leading_svd
from . import constants
from .exogenous import Exogenous, exogenous_variables


def first_step(data: PanelArrays, rank: int) -> Array:
    """Instrument X by its own noise, and down-weight the leading directions of Y − Xβ.

    The instruments depend on exogenous variables alone, so heterogeneity that is strong in X
    cannot bias them. The weights only shrink a direction towards the noise, so unlike least
    squares with many factors they cannot absorb a regressor.
    """
    values = demean(data.values)
    stack = np.empty((len(data.predetermined), *data.shape))
    lags = (values[1 + position] for position in data.outcome_lags)
    noises = (_own_noise(variable, rank) for variable in exogenous_variables(data, rank))
    for instrument, grid in zip(stack, chain(noises, lags), strict=True):
        np.divide(grid, np.linalg.norm(grid) or 1.0, out=instrument)
    moments = flatten(stack) @ flatten(values).T
    params, spectrum = _solve(moments), None
    for _ in range(constants.START_ROUNDS):
        spectrum = leading_svd(residual(values, params), rank + 1, spectrum)
        removed = np.sqrt(1 - np.sqrt(_noise_share(spectrum, rank)))
        left, right = spectrum.left[:, :rank] * removed, spectrum.right[:, :rank] * removed
        params = _solve(moments - _moments_along(stack, values, left, right))
    return params


def _noise_share(spectrum: Spectrum, rank: int) -> Array:
    """Return s₀²/s² for each of the leading singular values s, with s₀ the next one."""
    squares = spectrum.squares[: rank + 1] + 1e-8 * spectrum.squares[0] + 1e-300
    return squares[rank] / squares[:rank]


def _own_noise(variable: Exogenous, rank: int) -> Array:
    kept = _noise_share(variable.spectrum, rank) ** (constants.FADE / 2)
    values = np.sqrt(variable.spectrum.squares[:rank])
    return variable.centred - variable.spectrum.rebuild(variable.floor * (1 - kept) * values)


def _moments_along(instruments: Array, values: Array, left: Array, right: Array) -> Array:
    """Return what Z ↦ (I − LL′) Z (I − RR′) takes from the moments, without forming a grid."""
    stacks = instruments, values
    down = [left.T @ stack for stack in stacks]
    across = [(s.reshape(-1, len(right)) @ right).reshape(len(s), -1) for s in stacks]
    both = [part @ right for part in down]
    products = [flatten(first) @ flatten(second).T for first, second in (down, across, both)]
    return products[0] + products[1] - products[2]


def _solve(moments: Array) -> Array:
    """Set the moments, a row per instrument and a column per variable, as near zero as can be."""
    units = np.maximum(np.linalg.norm(moments[:, 1:], axis=0), 1e-300)
    return np.linalg.lstsq(moments[:, 1:] / units, moments[:, 0], rcond=1e-12)[0] / units
