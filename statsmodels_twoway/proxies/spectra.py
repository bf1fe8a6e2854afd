"""What the default learns from the singular vectors of each regressor and of Y − Xβ.

The variables are those of a `Basis`: for the fit, combinations that no recoding changes.

What Y − Xβ may teach the weights: its clear factors always, and the rest unless it is skewed.

Weights that follow the noise's own singular vectors remove its largest cells. If the noise is
symmetric, that costs only precision. If it is skewed, as with rare events, those cells carry the
effect of X, and β̂ loses it: the bias is a multiple of E[X̌ε³].
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.decompositions import Spectrum, leading_svd, rough_svd, signal_svd
from ..linalg.grids import Array, combine, inverse, observed, side_sums
from ..linalg.projection import demean
from ..linalg.rank import generous_rank, proxy_rank
from ..linalg.scales import Scales
from ..moment.basis import basis_of
from ..moment.data import Basis, PanelArrays
from ..moment.noiseless import complete_cells, has_low_rank
from ..tuning import TUNING
from .noise import Noise, find_noise, pooled


@dataclass(frozen=True)
class Exogenous:
    """A strictly exogenous regressor, or an instrument.

    Attributes
    ----------
    position : int
        Its place in the stack of the panel's variables, where the outcome is 0.
    centred : ndarray of shape (N, T)
        The variable net of additive effects.
    means : pair of ndarray
        Its mean in each entity, and in each period.
    spectrum : Spectrum
        The leading singular values and vectors of that.
    floor : float
        From 0 to 1: how far its own structure may be removed. See `noise_floor`.
    """

    position: int
    centred: Array
    means: tuple[Array, Array]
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
        The outcome, the regressors and the instruments in the `basis`, net of additive effects.
    scales : Scales
        The sizes of the noise, by which all these grids are divided.
    outcome_noise : Noise or None
        That of Y − Xβ, if the grids were `evened`.
    uneven : Regressors or None
        The description from before that.
    """

    rank: int
    basis: Basis
    centred: Array
    exogenous: list[Exogenous]
    scales: Scales
    outcome_noise: Noise | None = None
    uneven: Regressors | None = None

    @property
    def noisy(self) -> list[Exogenous]:
        """The exogenous variables that have any noise floor, and so may shape the weights."""
        return [x for x in self.exogenous if x.floor > 0]

    @property
    def all_noisy(self) -> bool:
        """Whether every exogenous variable has a full noise floor."""
        return all(x.floor == 1 or x.position in self.basis.pieces for x in self.exogenous)

    def residual(self, params: Array) -> Array:
        """Return Y − Xβ, net of additive effects."""
        weights = np.zeros(len(self.centred))
        weights[: 1 + len(params)] = np.append(1.0, -params)
        return combine(self.basis.coordinates(weights)[None], self.centred)[0]

    def noisy_part(self, data: PanelArrays, change: Array) -> Array:
        """Scale a change of β, along each exogenous variable, by that variable's noise floor."""
        lost = np.zeros(len(self.centred))
        lost[[x.position for x in self.exogenous]] = [1 - x.floor for x in self.exogenous]
        lost[list(self.basis.pieces)] = 0.0
        regressors = self.basis.coordinates(np.eye(len(lost))[1 : len(data.values)])
        own = [at - 1 for at in data.strictly_exogenous if at < len(data.values)]
        part = change.copy()
        rows = regressors[own]
        part[own] -= inverse(rows @ rows.T) @ rows @ (lost * (change @ regressors))
        return part


def describe_regressors(data: PanelArrays, rank: int = 0, basis: Basis | None = None) -> Regressors:
    """Decompose each strictly exogenous variable, far enough for the steps and for the checks."""
    basis = basis or basis_of(data)
    centred = combine(basis.mix, data.centred)
    depth = max(rank, probed_rank(data.shape)) + 1
    centred[list(basis.empty)] = 0.0  # and not rounding error, which would pass for noise
    entity_means, period_means = (basis.mix @ means for means in side_means(data.stack))
    # If the columns have no order, the outcome sets one, so that their labels play no part.
    order = slice(None) if data.ordered else np.argsort((centred[0] ** 2).sum(axis=0))
    seen = None if data.mask is None else data.mask[:, order]
    block = None if seen is None else complete_cells(seen)

    def describe(position: int) -> Exogenous:
        grid = centred[position]
        original = None
        floor = 0.0
        spectrum = signal_svd(grid, depth)
        if data.gross is not None:
            original = combine(basis.mix[[position]], data.gross)[0][:, order]
        # Whatever fills a variable's holes looks like noise, so a block without any is judged too.
        if position not in basis.noiseless + basis.pieces and not (
            block and has_low_rank(grid[:, order][block])
        ):
            floor = noise_floor(grid[:, order], spectrum, seen, original)
        means = entity_means[position], period_means[position]
        return Exogenous(position, grid, means, spectrum, floor)

    exogenous = [describe(at) for at in data.strictly_exogenous]
    return Regressors(rank, basis, centred, exogenous, Scales.equal(data.shape))


def evened(regressors: Regressors, data: PanelArrays, params: Array) -> Regressors:
    """Describe the variables again, on grids whose noise is even; `params` is a first β.

    Y − Xβ sets half of the variances, and the noisy variables the rest. Each counts as far as it
    has a noise floor, so the fit of a policy dummy stays as it is. A skewed outcome hardly counts:
    scales that followed its large cells would remove the effect with them.
    """
    noisy = regressors.noisy
    if not noisy:
        return regressors
    rank = regressors.rank
    floors = np.array([x.floor for x in noisy])
    noises = {x.position: find_noise(x.centred, data.mask, rank).faded(x.floor) for x in noisy}
    errors = regressors.residual(params)
    outcome = find_noise(errors, data.mask, rank)
    if all(noise.scales.are_equal for noise in (outcome, *noises.values())):
        return regressors
    skewness = _skewness(outcome.of(errors), data.mask, float(np.vdot(errors, errors)))
    outcome = outcome.faded(floors.max() * _trust(2 * skewness))
    scales = pooled([outcome, *noises.values()], np.append(1.0, floors / max(floors.sum(), 1.0)))

    if data.outcome_lags:  # their correction takes all periods to be equally loud
        scales = replace(scales, time=np.ones(data.shape[1]))
    centred = scales.even(regressors.centred)

    def describe(x: Exogenous) -> Exogenous:
        if x.position not in noises:
            return replace(x, centred=centred[x.position])
        even = scales.even(noises[x.position].levelled(x.centred, scales))
        shifts = scales.means(x.centred)
        means = x.means[0] + shifts[0], x.means[1] + shifts[1]
        return replace(x, centred=even, means=means, spectrum=signal_svd(even, rank + 1))

    exogenous = [describe(x) for x in regressors.exogenous]
    return Regressors(rank, regressors.basis, centred, exogenous, scales, outcome, regressors)


def as_written(data: PanelArrays, mixed: Regressors | None) -> Regressors:
    """Describe the user's own variables, for the checks; `mixed` is what a fit learnt, if anything.

    The least noisy combination is part of the basis. So if that has a full floor, they all have.
    """
    basis = Basis(np.eye(len(data.stack)))
    if mixed is None or not mixed.all_noisy:
        return describe_regressors(data, basis=basis)
    centred = data.centred
    depth = probed_rank(data.shape) + 1
    start = mixed.exogenous[0].spectrum if mixed.exogenous else None

    def describe(position: int) -> Exogenous:
        spectrum = rough_svd(centred[position], depth, start)
        return Exogenous(
            position, centred[position], side_means(data.stack[position]), spectrum, 1.0
        )

    exogenous = [describe(at) for at in data.strictly_exogenous]
    return Regressors(0, basis, centred, exogenous, Scales.equal(data.shape))


def side_means(grids: Array) -> tuple[Array, Array]:
    """Return the mean in each entity, and in each period, of a grid or of a stack of them."""
    n_entities, n_periods = grids.shape[-2:]
    by_entity, by_period = side_sums(grids)
    return by_entity / n_periods, by_period / n_entities


def probed_rank(shape: tuple[int, int]) -> int:
    """Return how many factors the checks look at, which is more than a fit removes."""
    return min(math.ceil(TUNING.probed_factors * proxy_rank(shape)), max(min(shape) - 2, 0))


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
    if spectrum.total == 0:
        return 0.0
    enough = math.sqrt(2 * spectrum.total / centred.size / sum(centred.shape))
    grids = [centred] if original is None else [centred, original]
    by_movement = min(_movement(grid, mask, enough) for grid in grids)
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


def _movement(grid: Array, mask: Array | None, enough: float) -> float:
    """Return, from 0 to 1, how far the changes between periods reach `enough`.

    The changes are net of each period's median. Their squares, relative to that of `enough` and at
    most 1, are averaged over a band of their upper quantiles.
    """
    count = min(max(TUNING.sampled_cells // len(grid), 8), TUNING.sampled_periods)
    step = max(grid.shape[1] // count, 1)
    changes = np.ascontiguousarray((grid[:, 1::step] - grid[:, :-1:step]).T)
    if mask is not None:
        changes[~(mask[:, 1::step] & mask[:, :-1:step]).T] = np.nan
    seen = np.isfinite(changes).sum(axis=1)
    least, most = TUNING.moving_shares
    # Wherever a period's median lies, one of its two tails is at least that far from it.
    far = np.minimum((changes > enough).sum(axis=1), (changes < -enough).sum(axis=1))
    if far.sum() > most * seen.sum():
        return 1.0
    changes.sort()  # NaN last
    low, high = (changes[np.arange(len(changes)), at // 2, None] for at in (seen - 1, seen))
    sizes = np.abs(changes - np.clip(changes, low, high))
    falling = np.sort(sizes[np.isfinite(sizes)])[::-1]
    band = falling[int(least * len(falling)) : int(most * len(falling)) + 1]
    return float(np.mean(np.minimum(band / enough, 1.0) ** 2))


@dataclass(frozen=True)
class OutcomeFactors:
    """The leading directions of Y − Xβ, and how far each can be trusted.

    Attributes
    ----------
    centred : ndarray of shape (N, T)
        Y − Xβ as the weights see it.
    means : pair of ndarray
        Its mean in each entity, and in each period.
    clarity : ndarray of shape (R₁,)
        From 0 for a direction that a few large cells could make, to 1 for a clear factor.
    skewness : float
        That of the noise, which is what the clear factors leave.
    """

    centred: Array
    spectrum: Spectrum

    means: tuple[Array, Array]
    clarity: Array
    skewness: float

    @property
    def trust(self) -> float:
        """The weight of whatever is not a clear factor: 1 under symmetric noise."""
        return _trust(self.skewness)

    @property
    def weights(self) -> Array:
        """The weight of the means, which count as the clearest factor, and of each direction."""
        clarity = np.append(self.clarity.max(initial=0.0), self.clarity)
        return clarity + (1 - clarity) * self.trust


def outcome_factors(
    grid: Array, mask: Array | None, rank: int, regressors: Regressors | None = None
) -> OutcomeFactors:
    """Decompose Y − Xβ, with its holes filled, and judge its first `rank` directions.

    With `regressors`, its noise is first evened out as theirs is.
    """
    if regressors is None or regressors.outcome_noise is None:
        centred = demean(grid)
        means = side_means(grid)
    else:
        centred = regressors.scales.even(regressors.outcome_noise.levelled(grid, regressors.scales))
        means = regressors.scales.means(grid)
    spectrum = leading_svd(centred, rank + 1)
    clarity = _clarity_of_directions(centred, spectrum, rank)
    noise = centred - spectrum.rebuild(clarity * np.sqrt(spectrum.squares[:rank]))
    return OutcomeFactors(centred, spectrum, means, clarity, _skewness(noise, mask, spectrum.total))


def _trust(skewness: float) -> float:
    return 1 / (1 + (skewness / TUNING.tolerated_skewness) ** 4)


def _skewness(noise: Array, mask: Array | None, total: float) -> float:
    """Return the skewness, once each loud entity is scaled down to the others' mean variance.

    One entity with a history of its own, or one mistyped cell, then cannot make the noise skewed.
    Nor can the rounding error that factors leave of a grid whose sum of squares was `total`.
    """
    noise = observed(noise, mask)
    counts = np.full(len(noise), noise.shape[1]) if mask is None else mask.sum(axis=1)
    variances = np.einsum("it,it->i", noise, noise) / np.maximum(counts, 1)
    if variances @ counts <= 1e-12 * total:
        return 0.0
    usual = np.sort(variances)[:-1].mean() + 1e-12 * variances.max()
    noise = noise / np.sqrt(np.maximum(variances, usual))[:, None]
    squares = noise * noise
    return float(np.vdot(squares, noise) * counts.sum() ** 0.5 / squares.sum() ** 1.5)


def _clarity_of_directions(centred: Array, spectrum: Spectrum, rank: int) -> Array:
    """Compare each singular value with what noise could reach where its vectors lie.

    The largest singular value of independent noise is about the length of a row plus that of a
    column, however unequal the variances (Bandeira and van Handel 2016). So the edge is (√A + √B)²,
    where A and B are the sums of squares of the rows and of the columns, averaged with the squared
    singular vectors, and net of the stronger clear factors. A and B count the direction itself, so
    that one large row or column can never pass. Their cross term does not.
    """
    squares = spectrum.squares[:rank]
    clarity = np.zeros(rank)
    rows = spectrum.left[:, :rank] ** 2
    columns = spectrum.right[:, :rank] ** 2
    sums = np.array(
        [
            np.einsum("it,it->i", centred, centred) @ rows,
            np.einsum("it,it->t", centred, centred) @ columns,
        ]
    )
    made = (
        np.array([rows.T @ rows, columns.T @ columns]) * squares
    )  # by each direction, of each sum
    for r in range(rank):
        sides = sums[:, r] - made[:, r] @ clarity
        others = np.maximum(sides - made[:, r, r], 0.0)
        ratio = squares[r] / (sides.sum() + 2 * np.sqrt(others.prod()) + 1e-300)
        clarity[r] = min(max((ratio - 1) / (TUNING.clear_factor - 1), 0.0), 1.0)
    return clarity
