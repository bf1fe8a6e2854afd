"""The untreated outcomes of treated cells, by a two-way residual with out-of-sample weights.

A cohort is the entities that are treated in the same periods, and its history the other periods.
Weights over time forecast every entity from that history. Weights over entities then carry the
forecast errors of the donors, which are still untreated, over to the cohort. Leaving out one
donor at a time gives honest errors, which choose the weights and measure their precision.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array
from ..factors.projection import demean
from ..factors.svd import leading_svd
from .history import likeness, noise_scales, own_forecasts

_PENALTIES = np.array([1e3, 1, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4])  # of the top signal
_TEMPER = 0.5  # candidates count by this power of their likelihood, as their errors are noisy
_SCORED_COHORTS, _NEGLIGIBLE = 6, 1e-3


@dataclass(frozen=True)
class _Donors:
    """Ridge regression on one set of features among some donors, at every penalty.

    It is applied twice, which keeps its shrinkage from biasing a mean over many entities.
    """

    mean: Array
    axes: Array
    scores: Array
    shares: Array

    @classmethod
    def of(cls, features: Array, penalised: bool) -> _Donors:
        mean = features.mean(axis=0)
        squares, axes = np.linalg.eigh((features - mean).T @ (features - mean))
        kept = squares > 1e-10 * squares.max(initial=0.0)
        squares, axes = squares[kept], axes[:, kept] / np.sqrt(squares[kept])
        shares = np.ones((1, len(squares)))
        if penalised:
            penalties = _PENALTIES[:, None] * squares.max(initial=1e-300)
            shares = 1 - (penalties / (squares + penalties)) ** 2
            affordable = max(int((shares.sum(axis=1) <= len(features) / 2).sum()), 1)
            shares[affordable:] = shares[affordable - 1]
        return cls(mean, axes, (features - mean) @ axes, shares)

    def left_out(self, errors: Array, shares: Array) -> Array:
        """Return each donor's residual in a fit without it, for each row of `shares`."""
        centred = errors - errors.mean(axis=-2, keepdims=True)
        fitted = self.scores @ (shares[:, :, None] * (self.scores.T @ centred))
        leverage = shares @ (self.scores**2).T + 1 / len(self.scores)
        return (centred - fitted) / np.maximum(1 - leverage, 0.02)[:, :, None]


@dataclass
class Cohort:
    """A cohort's forecast.

    Attributes
    ----------
    rows, targets : ndarray of int
        Its entities, and the periods in which they are treated.
    errors : ndarray of shape (S, len(rows), len(targets))
        Each variable of the stack minus its forecast.
    placebos : ndarray of shape (N, len(targets))
        The same for the outcome of each donor, when it is left out; NaN for other entities.
    scales : ndarray of shape (N,)
        Each entity's relative noise.
    adjustments : ndarray of shape (len(rows), len(targets))
        What the weights over entities added to the outcome's forecast.
    unadjusted : ndarray of shape (N, len(targets))
        The donors' errors without that; zero for other entities.
    """

    rows: Array
    targets: Array
    errors: Array
    placebos: Array
    scales: Array
    adjustments: Array
    unadjusted: Array
    _links: list[tuple[Array, Array, Array, Array]] = field(default_factory=list)

    def donor_sums(self, weights: Array) -> Array:
        """Return each donor's part in the error of sums with `weights` on the cohort's cells.

        The weights have shape (J, len(rows), len(targets)), and the result (J, N).
        """
        placebos = np.nan_to_num(self.placebos)
        counts = np.maximum(np.isfinite(self.placebos).sum(axis=0), 1)
        sums = weights.sum(axis=1) / counts @ placebos.T
        for columns, features, mean, core in self._links:
            pulls = weights[:, :, columns].swapaxes(1, 2) @ (features[self.rows] - mean) @ core
            sums += np.einsum("jtn,nt->jn", pulls @ (features - mean).T, placebos[:, columns])
        return sums


class _Setting:
    """A cohort's candidates: its forecasts over time, its kernels and its sets of donors."""

    def __init__(
        self,
        grid: Array,
        steps: Array,
        untreated: Array,
        rows: Array,
        pattern: Array,
        rank: int | None,
    ) -> None:
        self.rows, self.targets, self.history = (
            rows,
            np.flatnonzero(pattern > 0),
            np.flatnonzero(pattern == 0),
        )
        self.past = grid[:, self.history]
        self.over_time = own_forecasts(steps[self.history], steps[self.targets])
        self.penalised = rank is None
        if rank is None:
            self.features = likeness(self.past)
        else:  # a factor model: the mean of the history, and regression on the loadings
            self.over_time, self.features = (
                self.over_time[:1],
                [leading_svd(demean(self.past), rank).left],
            )
        self.sets, self.numbers = np.unique(untreated[:, self.targets], axis=1, return_inverse=True)

    def donor_sets(self) -> Iterator[tuple[Array, Array]]:
        for number, donors in enumerate(self.sets.T):
            yield np.flatnonzero(donors), np.flatnonzero(self.numbers.ravel() == number)

    def losses(self, grid: Array) -> Array:
        """Return the log mean square of the donors' mean errors, by kernel, penalty and noise."""
        sums = np.zeros((len(self.features), len(_PENALTIES), len(grid), len(self.over_time)))
        counts = np.zeros((len(grid), 1))
        for donors, columns in self.donor_sets():
            actual = grid[np.ix_(donors, self.targets[columns])].sum(axis=1, keepdims=True)
            errors = actual - self.past[donors] @ self.over_time[:, :, columns].sum(axis=2).T
            counts[donors] += len(columns)
            for total, features in zip(sums, self.features, strict=True):
                ridge = _Donors.of(features[donors], penalised=True)
                total[:, donors] += ridge.left_out(errors, ridge.shares)
        return np.log((sums**2 / np.maximum(counts, 1)).sum(axis=2) + 1e-300)

    def forecast(self, stack: Array, odds: Array) -> Cohort:
        """Average the candidates, with `odds` by kernel, penalty and noise."""
        errors = np.zeros((len(stack), len(self.rows), len(self.targets)))
        placebos = np.full((stack.shape[1], len(self.targets)), np.nan)
        blanks = np.zeros(errors.shape[1:]), np.zeros(placebos.shape)
        cohort = Cohort(self.rows, self.targets, errors, placebos, noise_scales(self.past), *blanks)
        past = stack[:, :, self.history]
        for donors, columns in self.donor_sets():
            placebos[np.ix_(donors, columns)] = 0.0
            for features, by_penalty in zip(self.features, odds, strict=True):
                if not (used := by_penalty.any(axis=1)).any():
                    continue
                ridge, masses = (
                    _Donors.of(features[donors], self.penalised),
                    by_penalty[used].sum(axis=1),
                )
                shares, weights = (
                    ridge.shares[used],
                    np.tensordot(by_penalty[used], self.over_time[:, :, columns], 1),
                )
                # Each penalty's part of the forecast errors, of shape (S, penalties, N, columns).
                parts = (
                    masses[:, None, None]
                    * stack[:, None, :, self.targets[columns]].reshape(
                        len(stack), 1, -1, len(columns)
                    )
                    - past[:, None] @ weights
                )
                theirs = parts[:, :, donors]
                moments = (shares[:, :, None] * (ridge.scores.T @ theirs)).sum(axis=1)
                carried = (features[self.rows] - ridge.mean) @ ridge.axes @ moments
                level = theirs.sum(axis=1).mean(axis=1, keepdims=True)
                errors[:, :, columns] += parts[:, :, self.rows].sum(axis=1) - level - carried
                placebos[np.ix_(donors, columns)] += ridge.left_out(theirs[0], shares).sum(axis=0)
                cohort.adjustments[:, columns] += carried[0]
                cohort.unadjusted[np.ix_(donors, columns)] += theirs[0].sum(axis=0) - level[0]
                core = ridge.axes * (masses @ shares) @ ridge.axes.T
                cohort._links.append((columns, features, ridge.mean, core))
        return cohort


def forecast_cohorts(
    stack: Array, steps: Array, untreated: Array, treated: Array, rank: int | None
) -> list[Cohort]:
    """Forecast the treated cells of each grid, with weights that are chosen on the first.

    The grids must be complete; what they hold in a treated cell reaches only that cell's error.
    With a `rank`, the weights are those of a model with so many factors, and nothing is chosen.
    """
    # A cohort's history ends at its last untreated period. Holes among its targets do not count.
    seen_later = np.flip(np.maximum.accumulate(np.flip(untreated, 1), axis=1), 1)
    patterns = np.where(treated | ~seen_later, 1, 0)
    patterns[:, ~untreated.any(axis=0)] = -1
    members = np.flatnonzero(treated.any(axis=1))
    distinct, numbers = np.unique(patterns[members], axis=0, return_inverse=True)
    groups = [members[numbers.ravel() == number] for number in range(len(distinct))]
    clean = stack[0]
    settings = []
    for rows, pattern in zip(groups, distinct, strict=True):
        pattern = np.where((pattern > 0) & ~treated[rows].any(axis=0), -1, pattern)
        settings.append(_Setting(clean, steps, untreated, rows, pattern, rank))
    odds = np.ones((1, 1, 1)) if rank is not None else _odds(settings, clean, untreated)
    return [setting.forecast(stack, odds) for setting in settings]


def _odds(settings: list[_Setting], grid: Array, untreated: Array) -> Array:
    """Weight the candidates by how well they predict the donors of the largest cohorts."""
    sizes = np.array([len(setting.rows) * len(setting.targets) for setting in settings])
    largest = np.argsort(-sizes, kind="stable")[:_SCORED_COHORTS]
    losses = np.average(
        [settings[at].losses(grid) for at in largest], axis=0, weights=sizes[largest]
    )
    donors = np.mean([untreated[:, settings[at].targets].sum(axis=0).mean() for at in largest])
    odds = np.exp(-_TEMPER * donors / 2 * (losses - losses.min()))
    odds[odds < _NEGLIGIBLE] = 0.0
    return odds / odds.sum()
