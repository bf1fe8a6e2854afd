"""How loud the noise of a variable is in each entity and in each period.

Singular vectors follow whatever is largest, so a crisis year or a volatile firm would pass for a
factor. The weights are therefore learnt on grids whose noise has been evened out. This is an
extension, and rests on simulation.

References
----------
Landa, Zhang and Kluger (2022), Biwhitening reveals the rank of a count matrix, SIAM Journal on
Mathematics of Data Science.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.decompositions import Spectrum, quick_svd
from ..linalg.grids import Array, observed
from ..linalg.scales import Scales, precision_shares
from ..tuning import TUNING, ramp


@dataclass(frozen=True)
class Noise:
    """The scales of one variable's noise, and the means of telling it from the factors.

    Attributes
    ----------
    found_at : Scales
        The scales under which the factors were found.
    factors : ndarray of shape (T, R)
        The leading right singular vectors of the grid that is even under those.
    shares : ndarray of shape (R,)
        The share of each that is structure.
    """

    scales: Scales
    found_at: Scales
    factors: Array
    shares: Array

    def of(self, grid: Array) -> Array:
        """Return the noise of this variable, or of one that is close to it, in its own units."""
        even = self.found_at.even(grid)
        even -= (even @ self.factors * self.shares) @ self.factors.T
        even *= self.found_at.cells
        return even

    def faded(self, power: float) -> Noise:
        """Raise the scales to a power between 0, which makes them equal, and 1."""
        scales = Scales(*(_unit(side**power) for side in self.scales.sides))
        return Noise(scales, self.found_at, self.factors, self.shares)

    def levelled(self, grid: Array, common: Scales) -> Array:
        """Return the grid with its noise turned up or down to the `common` scale of each period.

        A crisis may be loud in one variable only, so no one set of scales evens out all of them.
        """
        noise = self.of(grid)
        noise *= common.time / self.scales.time - 1
        return np.add(grid, noise, out=noise)


def find_noise(grid: Array, mask: Array | None, rank: int) -> Noise:
    """Fit Var(noiseᵢₜ) = rᵢ cₜ to a grid that is net of additive effects, with its holes filled.

    The first round evens out the whole variation. Each later one decomposes the even grid, shrinks
    each singular value s to s₀²/s, with s₀ the first beyond `rank`, and evens out what is left.
    A round that finds the noise even is the last.
    """
    mask = None if mask is None else 1.0 * mask
    scales = _rescaled(Scales.equal(grid.shape), grid, mask, (0.0, 0.0))
    spectrum = None
    rounds = math.ceil(TUNING.noise_rounds / max(min(grid.shape), 10))
    for done in range(rounds):
        found_at = scales
        even = scales.even(grid)
        spectrum = quick_svd(even, rank + 1, spectrum)
        shares = 1 - noise_share(spectrum, rank)
        even -= spectrum.rebuild(shares * np.sqrt(spectrum.squares[:rank]))
        leverages = [side[:, :rank] ** 2 @ shares for side in (spectrum.left, spectrum.right)]
        scales = _rescaled(scales, even, mask, leverages, 2 if done < rounds // 2 else 1)
        powers = [_beyond_doubt(side, rank) for side in scales.sides]
        if not any(powers):
            break
    assert spectrum is not None
    clear = Scales(*(_unit(side**power) for side, power in zip(scales.sides, powers, strict=True)))
    return Noise(clear, found_at, spectrum.right[:, :rank], shares)


def noise_share(spectrum: Spectrum, rank: int) -> Array:
    """Return s₀²/s² for each of the leading singular values s, with s₀ the next one."""
    squares = spectrum.squares[: rank + 1] + 1e-8 * spectrum.squares[0] + 1e-300
    return squares[rank] / squares[:rank]


def _rescaled(
    scales: Scales,
    noise: Array,
    mask: Array | None,
    leverages: Sequence[Array | float],
    power: int = 1,
) -> Scales:
    """Update the periods' scales, then the entities', from the noise of an even grid.

    The means and the factors have taken each line's leverage from its variance. Making up for that
    twice, with `power` 2, gives the error of predicting it from the other lines. The early rounds
    do so, since a loud line that has become a factor of its own then shows as loud again.
    """
    squares = observed(noise * noise, mask)
    by_entity, by_period = (
        np.maximum(1 - precision_shares(side) - taken, 1e-3)
        for side, taken in zip(scales.sides, leverages, strict=True)
    )
    entity_df = by_period.sum() if mask is None else mask @ by_period
    period_df = by_entity.sum() if mask is None else by_entity @ mask
    sums = np.ones(len(squares)) @ squares
    time = _shrunk(scales.time**2 * sums / by_period**power, period_df)
    sums = squares @ (scales.time / time) ** 2
    return Scales(_shrunk(scales.entity**2 * sums / by_entity**power, entity_df), time)


def _shrunk(sums: Array, df: Array | float) -> Array:
    """Return standard deviations from sums of squares, with the spread that sampling leaves.

    The log of a variance on df degrees of freedom has a sampling variance of 2/df.
    """
    df = np.maximum(df, 1.0)
    variances = sums / df
    logs = np.log(variances + variances.mean() / df + 1e-300)
    logs -= logs.mean()
    doubt = 2 / df
    spread = max(logs @ logs / len(logs) - np.mean(doubt), 0.0)
    return _unit(np.exp(logs * spread / (spread + doubt) / 2))


def _beyond_doubt(scale: Array, rank: int) -> float:
    """Return the power that fades scales which differ too little to matter, or to be trusted.

    The means and the factors have the leverage (1 + rank)/n, and can move a log variance as far.
    """
    doubt = max((1 + rank) / len(scale), TUNING.harmless_spread)
    return ramp(np.var(2 * np.log(scale)) / doubt**2, 1.0, 3.0)


def _unit(scale: Array) -> Array:
    return scale / np.sqrt(scale @ scale / len(scale))


def pooled(found: Sequence[Noise], weights: Array) -> Scales:
    """Return the scales whose squares are the weighted mean of these."""
    sides = zip(*(noise.scales.sides for noise in found), strict=True)
    return Scales(*(_unit(np.sqrt(weights @ np.square(side))) for side in sides))
