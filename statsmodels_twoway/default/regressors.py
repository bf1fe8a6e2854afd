"""What the default learns about each exogenous variable: its factors, and its noise floor."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..estimation.data import PanelArrays
from ..factors.rank import generous_rank
from ..linalg.grids import Array
from ..linalg.projection import demean
from ..linalg.svd import Spectrum, leading_svd, signal_svd
from ..linalg.threads import parallel_map
from ..tuning import TUNING
from .warm_start import COLD, WarmStart


@dataclass(frozen=True)
class Exogenous:
    """A strictly exogenous regressor, or an instrument.

    Attributes
    ----------
    position : int
        Its place in the stack of the panel's variables, where the outcome is 0.
    centred : ndarray of shape (N, T)
        The variable net of additive effects.
    spectrum : Spectrum
        The leading singular values and vectors of that.
    floor : float
        From 0 to 1: how far its own structure may be removed. See `noise_floor`.
    """

    position: int
    centred: Array
    spectrum: Spectrum
    floor: float


@dataclass(frozen=True)
class Regressors:
    """All that is learnt about the regressors and the instruments, for the later steps.

    Attributes
    ----------
    rank : int
        R₁, the number of factors that the steps use.
    centred : ndarray of shape (1 + K + L, N, T)
        The outcome, the regressors and the instruments, net of additive effects.
    """

    rank: int
    centred: Array
    exogenous: list[Exogenous]

    @property
    def noisy(self) -> list[Exogenous]:
        """The exogenous variables that have any noise floor, and so may shape the weights."""
        return [x for x in self.exogenous if x.floor > 0]

    def floors(self, count: int) -> Array:
        """Return the noise floors of the first `count` regressors; 1 for those not exogenous."""
        floors = np.ones(len(self.centred))
        floors[[x.position for x in self.exogenous]] = [x.floor for x in self.exogenous]
        return floors[1 : 1 + count]


def describe_regressors(data: PanelArrays, rank: int = 0, warm: WarmStart = COLD) -> Regressors:
    """Decompose each strictly exogenous variable, far enough for the steps and for the checks."""
    centred, depth = demean(data.stack), max(rank, probed_rank(data.shape)) + 1
    # If the columns have no order, the outcome sets one, so that their labels play no part.
    order = slice(None) if data.ordered else np.argsort((centred[0] ** 2).sum(axis=0))

    def describe(position: int) -> Exogenous:
        grid = centred[position]
        spectrum = signal_svd(grid, depth, warm.spectrum(position, data))
        original = None if data.before_absorbing is None else data.before_absorbing[position]
        seen, original = (None if z is None else z[:, order] for z in (data.mask, original))
        return Exogenous(
            position, grid, spectrum, noise_floor(grid[:, order], spectrum, seen, original)
        )

    return Regressors(rank, centred, parallel_map(describe, data.strictly_exogenous))


def probed_rank(shape: tuple[int, int]) -> int:
    """Return how many factors the checks look at, which is more than a fit removes."""
    return int(TUNING.probed_factors * generous_rank(shape))


def noise_floor(
    centred: Array, spectrum: Spectrum, mask: Array | None, original: Array | None
) -> float:
    """Return N + T times the share of a variable's variance that is noise, but at most 1.

    Heterogeneity too faint to see can leave about N + T times the noise's variance along a
    direction. A variable with less noise than 1/(N + T) of its variance would thus lose more by
    the removal of its structure than it could gain.

    Noise has full rank, and it moves most cells in each period, so it is measured in both ways and
    the smaller share counts. A policy dummy does neither. Net of trends or absorbed effects even
    a dummy moves everywhere, so its `original` values must move too.
    """
    if spectrum.total == 0 or (mask is not None and _has_no_noise(centred, mask)):
        return 0.0
    enough = math.sqrt(2 * spectrum.total / centred.size / sum(centred.shape))
    grids = [centred] if original is None else [centred, original]
    by_movement = (min(_usual_change(grid, mask, enough) for grid in grids) / enough) ** 2
    if len(spectrum.squares) < min(centred.shape):  # only the leading values are known
        step = max(centred.shape[1] // TUNING.sampled_periods, 1)
        spectrum = leading_svd(demean(centred[:, ::step]), 0)
    count = min(spectrum.shape) - 1
    by_rank = count * spectrum.squares[count // 2] / (spectrum.total or 1.0) * sum(centred.shape)
    if by_movement > 1e-12 >= by_rank and mask is None:
        return _floor_among_groups(centred)
    share = float(min(by_movement, by_rank, 1.0))
    return share if share > 1e-12 else 0.0


def _floor_among_groups(centred: Array) -> float:
    """Return the floor of a variable that is common within groups of entities, such as regions.

    It has low rank, yet may be noisy from group to group. But weights over entities can remove
    all of it, noise included, so it gets only a fraction of its floor among the groups: one
    over their size, but at least `group_floor`.
    """
    keys = centred @ np.cos(np.arange(centred.shape[1]) ** 2)  # equal only for equal rows
    order = np.argsort(keys)
    firsts = order[np.append(True, np.diff(keys[order]) > 1e-9 * np.ptp(keys))]
    if not generous_rank(centred.shape) < len(firsts) < len(centred):
        return 0.0
    distinct = demean(centred[firsts])
    fraction = max(len(firsts) / len(centred), TUNING.group_floor)
    return fraction * noise_floor(distinct, leading_svd(distinct, 0), None, None)


def _has_no_noise(grid: Array, mask: Array) -> bool:
    """Say whether a variable is of exactly low rank where it is observed.

    Whatever fills its holes looks like noise. So this looks at a block without holes: the entities
    that are seen in all of the best observed periods, of which it takes as many as it can.
    """
    periods = np.argsort(-mask.sum(axis=0), kind="stable")[: TUNING.noiseless_block]
    complete = np.logical_and.accumulate(mask[:, periods], axis=1)
    count = int(np.count_nonzero(complete.sum(axis=0) > np.arange(1, len(periods) + 1)))
    if count < TUNING.fewest_for_factors:
        return False
    squares = leading_svd(demean(grid[complete[:, count - 1]][:, periods[:count]]), 0).squares
    return bool(squares[(count - 1) // 2] == 0 < squares[0])


def _usual_change(grid: Array, mask: Array | None, enough: float) -> float:
    """Return the upper quartile of the changes between periods, net of each period's median.

    If a count of the large changes already shows that it is `enough` or more, return `enough`.
    """
    count = min(max(TUNING.sampled_cells // len(grid), 8), TUNING.sampled_periods)
    step = max(grid.shape[1] // count, 1)
    changes = np.ascontiguousarray((grid[:, 1::step] - grid[:, :-1:step]).T)
    if mask is not None:
        changes[~(mask[:, 1::step] & mask[:, :-1:step]).T] = np.nan
    seen = np.isfinite(changes).sum(axis=1)
    # Wherever a period's median lies, one of its two tails is at least that far from it.
    far = np.minimum((changes > enough).sum(axis=1), (changes < -enough).sum(axis=1))
    if far.sum() >= TUNING.moving_share * seen.sum():
        return enough
    changes.sort()  # NaN last
    sizes = np.abs(changes - changes[np.arange(len(changes)), seen // 2, None])
    sizes = sizes[np.isfinite(sizes)]
    return float(np.partition(sizes, at := int((1 - TUNING.moving_share) * len(sizes)))[at])
