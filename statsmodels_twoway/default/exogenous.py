"""What the default reads from each exogenous variable: its factors, and its noise floor."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._arrays import Array, PanelArrays
from .._parallel import each
from ..factors.completion import complete
from ..factors.projection import demean
from ..factors.rank import generous_rank
from ..factors.svd import Spectrum, leading_svd, signal_svd

_SAMPLED_PERIODS, _SAMPLED_CELLS = 64, 20_000  # enough for the quantiles of a large grid


@dataclass(frozen=True)
class Exogenous:
    """A strictly exogenous regressor, or an instrument.

    Attributes
    ----------
    position : int
        Its place in the stack of the panel's variables.
    centred : ndarray of shape (N, T)
        The variable net of additive effects.
    floor : float
        From 0 to 1: how far its own structure may be removed. See `noise_floor`.
    directions : dict
        Its part of the proxies, by their number and side, kept from one pass for the next.
    """

    position: int
    centred: Array
    spectrum: Spectrum
    floor: float
    directions: dict[tuple[int, int], Array] = field(default_factory=dict)


def exogenous_variables(data: PanelArrays, rank: int) -> list[Exogenous]:
    """Describe each strictly exogenous variable, with at least `rank` factors and one more."""
    rank = max(rank, probed_rank(data.shape))
    known = data.cache.get("exogenous")
    if known is None or known[0] < rank:
        describe = partial(_describe, data, centred_variables(data), rank)
        described = each(describe, data.strictly_exogenous)
        known = data.cache["exogenous"] = rank, described
    return known[1]


def completed(data: PanelArrays) -> PanelArrays:
    """Return the panel with the holes of each variable filled from its own structure."""
    if data.mask is None:
        return data
    if "completed" not in data.cache:
        grids = each(partial(complete, mask=data.mask), data.stack)
        data.cache["completed"] = data.with_stack(np.stack(grids))
    return data.cache["completed"]


def centred_variables(data: PanelArrays) -> Array:
    """Return the regressors and the instruments, net of additive effects."""
    if "centred" not in data.cache:
        data.cache["centred"] = demean(data.stack[1:])
    return data.cache["centred"]


def centred_stack(data: PanelArrays) -> Array:
    """Return all variables net of additive effects, in memory that `centred_variables` shares."""
    stack = demean(data.stack)
    data.cache["centred"] = stack[1:]
    return stack


def nearby_spectrum(data: PanelArrays, position: int) -> Spectrum | None:
    """In a refit, return the whole sample's spectrum of a variable, from which to seek its own."""
    whole = data.cache.get("whole spectra", {}).get(position)
    return whole and whole.on(data.entities, data.periods)


def probed_rank(shape: tuple[int, int]) -> int:
    """Return how many factors the checks look at: half as many again as a fit removes."""
    return 3 * generous_rank(shape) // 2


def noise_floor(
    centred: Array, spectrum: Spectrum, mask: Array | None, gross: Array | None
) -> float:
    """Return N + T times the share of the variance that is noise, but at most 1.

    Heterogeneity too faint to see can leave about N + T times the noise's variance along a
    direction. A variable with less noise than 1/(N + T) of its variance would thus lose more by
    the removal of its structure than it could gain. Noise has full rank, and moves most cells in
    each period. A policy dummy does neither: without its structure, nothing is left of it. Net of
    trends or absorbed effects even a dummy moves everywhere, so its `gross` values must move too.
    """
    if spectrum.total == 0:
        return 0.0
    enough = math.sqrt(2 * spectrum.total / centred.size / sum(centred.shape))
    grids = [centred] if gross is None else [centred, gross]
    moving = (min(_usual_change(grid, mask, enough) for grid in grids) / enough) ** 2
    if len(spectrum.squares) < min(centred.shape):
        spectrum = leading_svd(
            demean(centred[:, :: max(centred.shape[1] // _SAMPLED_PERIODS, 1)]), 0
        )
    count = min(spectrum.shape) - 1
    full_rank = count * spectrum.squares[count // 2] / (spectrum.total or 1.0)
    share = float(min(moving, full_rank * sum(centred.shape), 1.0))
    return share if share > 1e-12 else 0.0


def _usual_change(grid: Array, mask: Array | None, enough: float) -> float:
    """Return the upper quartile of the changes between periods, net of each period's median.

    Where that is plainly `enough` or more, it is not sought.
    """
    count = min(max(_SAMPLED_CELLS // len(grid), 8), _SAMPLED_PERIODS)
    step = max(grid.shape[1] // count, 1)
    changes = np.ascontiguousarray((grid[:, 1::step] - grid[:, :-1:step]).T)
    if mask is not None:
        changes[~(mask[:, 1::step] & mask[:, :-1:step]).T] = np.nan
    seen = np.isfinite(changes).sum(axis=1)
    # Wherever a period's median lies, one of its two tails is at least that far from it.
    far = np.minimum((changes > enough).sum(axis=1), (changes < -enough).sum(axis=1))
    if 4 * far.sum() >= seen.sum():
        return enough
    changes.sort()  # NaN last
    sizes = np.abs(changes - changes[np.arange(len(changes)), seen // 2, None])
    sizes = sizes[np.isfinite(sizes)]
    return float(np.partition(sizes, at := 3 * len(sizes) // 4)[at])


def _describe(data: PanelArrays, stack: Array, rank: int, position: int) -> Exogenous:
    centred, gross = stack[position - 1], None if data.gross is None else data.gross[position]
    spectrum = signal_svd(centred, rank + 1, nearby_spectrum(data, position))
    return Exogenous(position, centred, spectrum, noise_floor(centred, spectrum, data.mask, gross))
