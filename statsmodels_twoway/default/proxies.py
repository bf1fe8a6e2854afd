"""The default's proxies: the leading directions of Y − Xβ and of the exogenous variables."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array, PanelArrays
from .._geometry import Coordinates, Proxies
from .._parallel import each
from ..factors.completion import SPARSE, complete
from ..factors.projection import demean
from ..factors.rank import noise_edge
from ..factors.svd import Spectrum, leading_svd
from .exogenous import exogenous_variables
from .start import first_step


def weighted_proxies(data: PanelArrays, params: Array | None, rank: int, joint: bool) -> Proxies:
    """Return proxies whose spreads say how much each matters.

    With `joint`, the exogenous variables together have as much say as Y − Xβ, each as far as it
    has a noise floor.
    """
    is_provisional = params is None or data.density < SPARSE  # else the smoother made the fill
    params = first_step(data, rank) if params is None else _refreshed(data, params, rank)
    grid = data.residual(params)
    if data.mask is not None and is_provisional:
        grid = complete(grid, data.mask, rounds=3)
    spectrum = leading_svd(demean(grid), rank + 1)
    sources = [(grid, _above_noise(spectrum, rank) if data.outcome_lags else spectrum, 1.0)]
    if joint:
        variables = exogenous_variables(data, rank)
        sources += [
            (data.stack[x.position], x.spectrum, x.floor / len(variables) ** 0.5)
            for x in variables
            if x.floor > 0
        ]

    def side(axis: int) -> Coordinates:
        columns = np.hstack(
            [say * weighted_directions(values, own, rank, axis) for values, own, say in sources]
        )
        points = _principal_axes(columns, rank) if rank else columns[:, :1]
        names = [f"factor {number}" for number in range(1, rank + 1)] or ["mean"]
        factors = (spectrum.left, spectrum.right)[axis][:, :rank]
        return Coordinates(points, names, weighted=True, factors=factors)

    entity, time = each(side, (0, 1))
    tuning = {"factors": rank, "proxies": max(rank, 1)}
    return Proxies(entity, time, params, tuning, spectrum=spectrum)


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

    A singular value s counts as (s² − s₀²)/s, with s₀ the first one left out, so that noise
    fades in. The means count as one more factor, but no stronger one: large additive effects
    would otherwise drown the rest.
    """
    squares = spectrum.squares[: rank + 1]
    strengths = (squares[:rank] - squares[rank]) / np.sqrt(squares[:rank] + 1e-300)
    rows, unit = grid.T if axis else grid, math.sqrt(spectrum.total) or 1.0
    means = rows @ np.full(rows.shape[1], rows.shape[1] ** -0.5)
    means -= means.sum() / len(means)
    columns = np.empty((1 + rank, len(rows)))
    columns[0] = means * (min(math.sqrt(squares[0] / (means @ means or 1.0)), 1.0) / unit)
    vectors = (spectrum.left, spectrum.right)[axis][:, :rank]
    np.multiply(vectors.T, strengths[:, None] / unit, out=columns[1:])
    return columns.T


def _principal_axes(columns: Array, rank: int) -> Array:
    """Merge what the variables have in common, and fade out what only one faintly shows."""
    spectrum = leading_svd(columns, rank + 1)
    return spectrum.left[:, :rank] * np.sqrt(spectrum.squares[:rank] - spectrum.squares[rank])
