"""Step 2: proxies from the leading directions of Y − Xβ and of the exogenous variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..estimation.data import PanelArrays
from ..estimation.geometry import Coordinates, Proxies
from ..factors.completion import complete
from ..factors.rank import noise_edge
from ..linalg.grids import Array
from ..linalg.svd import Spectrum, leading_svd
from ..tuning import TUNING
from .outcome import OutcomeFactors, outcome_factors
from .regressors import Regressors


@dataclass(frozen=True, kw_only=True)
class SpectralProxies(Proxies):
    """Proxies, with the spectra that they came from. Pruning and the covariance read those."""

    params: Array = field()
    regressors: Regressors
    outcome: OutcomeFactors


def weighted_proxies(
    data: PanelArrays,
    regressors: Regressors,
    params: Array,
    joint: bool,
    is_first_pass: bool,
) -> SpectralProxies:
    """Return R₁ proxies for each side, whose spreads say how much each matters.

    They are the principal axes of the `weighted_directions` of Y − Xβ, each as far as the
    `OutcomeFactors` trust it. With `joint`, those of the exogenous
    variables join them, and together get as much weight. On a long side they count only with their
    `_new_loadings`.
    """
    grid, rank = data.residual(params), regressors.rank
    is_sparse = data.density < TUNING.sparse_below
    if data.mask is not None and (is_first_pass or is_sparse):  # the smoother has not filled it
        grid = complete(grid, data.mask, TUNING.fill_rounds if is_sparse else TUNING.refill_rounds)
    outcome = outcome_factors(grid, data.mask, rank)
    spectrum, means = outcome.spectrum, outcome.means
    own = _above_noise(spectrum, rank) if data.outcome_lags else spectrum
    shares = _shares(regressors) if joint and rank else []

    def side(axis: int) -> Coordinates:
        is_long = data.shape[axis] > TUNING.long_side * data.shape[1 - axis]
        rows = [(weighted_directions(means[axis], own, rank, axis) * outcome.weights).T]
        for x, share in zip(regressors.noisy, shares, strict=False):
            directions = weighted_directions(x.means[axis], x.spectrum, rank, axis)
            mix = _new_loadings(x.spectrum, own, rank, axis) if is_long else np.eye(1 + rank)
            rows.append((share * mix.T) @ directions.T)
        points = _principal_axes(np.vstack(rows).T, rank) if rank else rows[0].T
        names = [f"factor {number}" for number in range(1, rank + 1)] or ["mean"]
        factors = (spectrum.left, spectrum.right)[axis][:, :rank]
        return Coordinates(points, names, weighted=True, factors=factors)

    tuning = {"factors": rank, "proxies": max(rank, 1)}
    return SpectralProxies(
        side(0), side(1), params=params, tuning=tuning, regressors=regressors, outcome=outcome
    )


def _shares(regressors: Regressors) -> list[float]:
    """Return each noisy variable's weight: its floor, times the root of its share of structure."""
    rank, noisy = regressors.rank, regressors.noisy
    strengths = [_strengths(x.spectrum.squares[:rank], x.spectrum.squares[rank]) for x in noisy]
    sizes = [
        x.floor**2 * (s @ s / x.spectrum.total + 1e-12)
        for x, s in zip(noisy, strengths, strict=True)
    ]
    return [x.floor * math.sqrt(size / sum(sizes)) for x, size in zip(noisy, sizes, strict=True)]


def _above_noise(spectrum: Spectrum, rank: int) -> Spectrum:
    """Raise the smaller singular values to the noise's edge, so that none below it is a proxy.

    An error in a lagged outcome's coefficient makes the noise persistent, and turns its vectors
    far more than an error in any other coefficient does.
    """
    return replace(spectrum, squares=np.maximum(spectrum.squares, noise_edge(spectrum, rank)))


def weighted_directions(means: Array, spectrum: Spectrum, rank: int, axis: int) -> Array:
    """Return one side's means and singular vectors, each weighted by its strength.

    The means count as one more factor, but no stronger one: large additive effects would
    otherwise drown the rest.
    """
    squares = spectrum.squares
    strengths = _strengths(squares[:rank], squares[rank])
    unit = math.sqrt(spectrum.total) or 1.0
    means = (means - means.mean()) * math.sqrt(spectrum.shape[1 - axis])
    columns = np.empty((1 + rank, len(means)))
    columns[0] = means * (min(math.sqrt(squares[0] / (means @ means or 1.0)), 1.0) / unit)
    vectors = (spectrum.left, spectrum.right)[axis][:, :rank]
    np.multiply(vectors.T, strengths[:, None] / unit, out=columns[1:])
    return columns.T


def _new_loadings(spectrum: Spectrum, known: Spectrum, rank: int, axis: int) -> Array:
    """Return the combinations of a variable's `weighted_directions` that Y − Xβ does not show.

    `known` is the spectrum of Y − Xβ.

    The same loadings, estimated once from X and once from Y − Xβ, differ by the noise of both.
    Removing their sum or their difference would correlate what is left of the two noises, unless
    they are white. That bias falls only with the other side's length. So on a long side X's
    loadings fade in only as they differ from the known ones by more than noise. Its means stay.
    """
    theirs, own = ((each.left, each.right)[axis][:, :rank] for each in (known, spectrum))
    squares, noise = spectrum.squares[:rank], spectrum.squares[rank]
    shared = theirs.T @ own * np.sqrt(squares)
    with_noise = 1 + known.squares[rank] / (known.squares[:rank] + 1e-300)
    rest, rotation = np.linalg.eigh(np.diag(squares) - shared.T * with_noise @ shared)
    new = rest > noise
    mix = np.zeros((1 + rank, 1 + new.sum()))
    mix[0, 0], mix[1:, 1:] = 1.0, rotation[:, new] * (1 - noise / rest[new])
    return mix


def _principal_axes(columns: Array, rank: int) -> Array:
    """Return the leading principal components of the columns, each weighted by its strength."""
    spectrum = leading_svd(columns, rank + 1)
    return spectrum.left[:, :rank] * _strengths(spectrum.squares[:rank], spectrum.squares[rank])


def _strengths(squares: Array, noise: float) -> Array:
    """Return (s² − s₀²)/s for singular values s, which is near zero at the noise's level s₀."""
    return (squares - noise) / np.sqrt(squares + 1e-300)
