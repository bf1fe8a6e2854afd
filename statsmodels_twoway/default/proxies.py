"""The default's proxies: the leading directions of Y − Xβ and of the exogenous variables."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array, PanelArrays
from .._blocks import inner
from .._geometry import Coordinates, Proxies
from .._parallel import each
from ..factors.completion import SPARSE, complete
from ..factors.projection import demean
from ..factors.rank import noise_edge
from ..factors.svd import Spectrum, leading_svd
from . import constants
from .exogenous import Exogenous, exogenous_variables, nearby_spectrum
from .start import first_step


def weighted_proxies(
    data: PanelArrays, params: Array | None, rank: int, joint: bool, start: Array | None = None
) -> Proxies:
    """Return proxies whose spreads say how much each matters.

    With `joint`, the exogenous variables together have as much say as Y − Xβ, each as far as it
    has a noise floor. On a long side they count only with their `_new_loadings`. `params` is the
    last pass's β, if there was one; a `start` overrides both that and the first step.
    """
    is_provisional = params is None or data.density < SPARSE  # else the smoother made the fill
    if start is None:
        start = first_step(data, rank) if params is None else _refreshed(data, params, rank)
    grid = data.residual(start)
    if data.mask is not None and is_provisional:
        grid = complete(grid, data.mask, rounds=3)
    spectrum = leading_svd(demean(grid), rank + 1, nearby_spectrum(data, 0))
    own = _above_noise(spectrum, rank) if data.outcome_lags else spectrum
    variables = exogenous_variables(data, rank) if joint and rank else []
    noisy, say = [x for x in variables if x.floor > 0], max(len(variables), 1) ** -0.5

    def side(axis: int) -> Coordinates:
        def part_of(x: Exogenous) -> Array:
            mix = np.eye(1 + rank)
            if data.shape[axis] > constants.LONG_SIDE * data.shape[1 - axis]:
                mix = _new_loadings(x.spectrum, own, rank, axis)
            if (key := (rank, axis)) not in x.directions:
                x.directions[key] = weighted_directions(data.stack[x.position], x.spectrum, *key)
            return (say * x.floor * mix.T) @ x.directions[key].T

        columns = np.vstack([weighted_directions(grid, own, rank, axis).T, *map(part_of, noisy)]).T
        points = _principal_axes(columns, rank) if rank else columns[:, :1]
        names = [f"factor {number}" for number in range(1, rank + 1)] or ["mean"]
        factors = (spectrum.left, spectrum.right)[axis][:, :rank]
        return Coordinates(points, names, weighted=True, factors=factors)

    entity, time = each(side, (0, 1))
    tuning = {"factors": rank, "proxies": max(rank, 1)}
    return Proxies(entity, time, start, tuning, spectrum=spectrum)


def _refreshed(data: PanelArrays, params: Array, rank: int) -> Array:
    """Keep the first step's coefficient of a regressor without a noise floor.

    An error in that coefficient looks like a factor, whose removal would make the error grow.
    """
    trust = np.ones(len(data.stack))
    for variable in exogenous_variables(data, rank):
        trust[variable.position] = variable.floor
    trust = trust[1 : 1 + len(params)]
    if trust.min() == 1:
        return params
    return trust * params + (1 - trust) * first_step(data, rank)


def _above_noise(spectrum: Spectrum, rank: int) -> Spectrum:
    """Raise the smaller singular values to the noise's edge, so that none below it is a proxy.

    An error in a lagged outcome's coefficient makes the noise persistent, and turns its vectors
    far more than an error in any other coefficient does.
    """
    return replace(spectrum, squares=np.maximum(spectrum.squares, noise_edge(spectrum, rank)))


def weighted_directions(grid: Array, spectrum: Spectrum, rank: int, axis: int) -> Array:
    """Return one side's means and singular vectors, each weighted by its strength.

    The means count as one more factor, but no stronger one: large additive effects would
    otherwise drown the rest.
    """
    squares = spectrum.squares
    strengths = _strengths(squares[:rank], squares[rank])
    rows, unit = grid.T if axis else grid, math.sqrt(spectrum.total) or 1.0
    means = rows @ np.full(rows.shape[1], rows.shape[1] ** -0.5)
    means -= means.sum() / len(means)
    columns = np.empty((1 + rank, len(rows)))
    columns[0] = means * (min(math.sqrt(squares[0] / (means @ means or 1.0)), 1.0) / unit)
    vectors = (spectrum.left, spectrum.right)[axis][:, :rank]
    np.multiply(vectors.T, strengths[:, None] / unit, out=columns[1:])
    return columns.T


def _new_loadings(spectrum: Spectrum, known: Spectrum, rank: int, axis: int) -> Array:
    """Return the mix of a variable's `weighted_directions` that drops what `known` already shows.

    The same loadings, estimated once from X and once from Y − Xβ, differ by the noise of both.
    Removing their sum or their difference would correlate what is left of the two noises, unless
    they are white. That bias falls only with the other side's length. So on a long side X's
    loadings fade in only as they differ from the known ones by more than noise. Its means stay.
    """
    theirs, own = ((each.left, each.right)[axis][:, :rank] for each in (known, spectrum))
    squares, noise = spectrum.squares[:rank], spectrum.squares[rank]
    shared = inner(theirs, own) * np.sqrt(squares)
    with_noise = 1 + known.squares[rank] / (known.squares[:rank] + 1e-300)
    rest, rotation = np.linalg.eigh(np.diag(squares) - shared.T * with_noise @ shared)
    new = rest > noise
    mix = np.zeros((1 + rank, 1 + new.sum()))
    mix[0, 0], mix[1:, 1:] = 1.0, rotation[:, new] * (1 - noise / rest[new])
    return mix


def _principal_axes(columns: Array, rank: int) -> Array:
    """Merge what the variables have in common, and fade out what only one faintly shows."""
    spectrum = leading_svd(columns, rank + 1)
    return spectrum.left[:, :rank] * _strengths(spectrum.squares[:rank], spectrum.squares[rank])


def _strengths(squares: Array, noise: float) -> Array:
    """Count a singular value s as (s² − s₀²)/s, with s₀ the first one left out: noise fades in."""
    return (squares - noise) / np.sqrt(squares + 1e-300)
