"""Step 3: what a curved g adds to the linear forecast.

If g is curved, an entity's future loadings are a nonlinear function of those that its history
shows. Kernel ridge regression learns that function from the donors' forecast errors, and moves
each treated entity's mean path towards the paths of the donors that were like it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..default.matern import ridge_basis
from ..estimation.geometry import Coordinates
from ..linalg.grids import Array
from ..tuning import TUNING
from .covariance import TimeCovariance
from .forecast import Forecast
from .patterns import Patterns
from .tuning import POLICY


@dataclass(frozen=True)
class Neighbours:
    """One group's weights on the donors, K = `at_members` `at_donors`′. Each row sums to zero.

    Attributes
    ----------
    members, donors : ndarray of int
        The rows of the group's entities, and of the donors.
    shares : ndarray
        How much of each of the kernel's directions is fitted.
    error_left : float
        The variance of the donors' forecast errors after this step, over that before it.
    factors_left : float
        The same for the part of that variance which the factors make.
    """

    members: Array
    donors: Array
    at_members: Array
    at_donors: Array
    shares: Array
    error_left: float = 1.0
    factors_left: float = 1.0

    def paths(self, residuals: Array, without: Array | None = None) -> Array:
        """Return what the donors' residual paths add to each member's mean path.

        The donors that are flagged in `without` count only with what the others predict for them.
        """
        moments = self.at_donors.T @ residuals[self.donors]
        if without is not None:
            flags = without[self.donors]
            moments -= self.at_donors[flags].T @ self.left_out(residuals)[flags]
        return self.at_members @ (self.shares[:, None] * moments)

    def left_out(self, residuals: Array) -> Array:
        """Return each donor's path less what the other donors predict for it."""
        theirs = residuals[self.donors] - residuals[self.donors].mean(axis=0)
        fitted = self.at_donors @ (self.shares[:, None] * (self.at_donors.T @ theirs))
        return (theirs - fitted) / _slack(self.at_donors, self.shares, len(theirs))[:, None]

    def donor_weights(self, weights: Array) -> Array:
        """Turn weights on the members' `paths` into weights on the donors' residual paths."""
        return self.at_donors @ (self.shares[:, None] * (self.at_members.T @ weights))


def find_neighbours(
    forecast: Forecast, residuals: Array, treated: Array, groups: Array, weights: Array
) -> dict[int, Neighbours]:
    """Return each group's kernel weights on the donors, if its history tells entities apart.

    `residuals` are the paths less the mean path, with forecasts in their unseen cells. The ridge
    penalties are averaged by how well they predict each donor's error from the other donors.
    The donors' `weights` are one, unless a bootstrap drew some of them several times.
    """
    covariance, seen = forecast.covariance, forecast.error_covariances.patterns.seen
    donors = np.flatnonzero((groups == 0) & (seen.mean(axis=1) >= POLICY.neighbour_coverage))
    if len(donors) < POLICY.fewest_neighbours or not covariance.factors.size:
        return {}
    weights = weights[donors] / weights[donors].mean()
    error_weights, trials = forecast.error_weights(1.0 * treated), {}
    for group in range(1, groups.max() + 1):
        members = np.flatnonzero(groups == group)
        history = ~treated[members].any(axis=0) & (seen[members].mean(axis=0) >= 0.5)
        if history.sum() >= 2 + covariance.contrasts.free.shape[1]:
            loadings = _loadings(covariance, residuals[np.append(donors, members)], history)
            over_time = error_weights[members].sum(axis=0)
            trials[group] = _Trial(members, donors, loadings, residuals[donors], over_time, weights)
    if not trials:
        return {}
    sizes = [treated[trial.members].sum() for trial in trials.values()]
    losses = [np.log(np.mean(trial.left_out**2, axis=1) + 1e-300) for trial in trials.values()]
    scores = -POLICY.neighbour_temper * len(donors) / 2 * np.average(losses, 0, sizes)
    scores[0] += np.log(len(scores) - 1)  # half of the prior weight is on leaving this step out
    odds = softmax(scores)
    return {group: trial.averaged(odds, covariance.factors) for group, trial in trials.items()}


def _loadings(covariance: TimeCovariance, residuals: Array, history: Array) -> Array:
    """Return the posterior mean F′Pr of each row's loadings, given the periods in `history`.

    Each is weighted by the ratio of its signal to its noise, so that the clearest count most.
    """
    patterns = Patterns(np.broadcast_to(history, covariance.factors.T.shape))
    scores = Forecast.of(covariance, patterns).scores(covariance.factors.T)
    shares, axes = np.linalg.eigh(scores @ covariance.factors)
    return residuals @ scores.T @ axes * np.sqrt(shares.clip(0) / np.maximum(1 - shares, 1e-9))


class _Trial:
    """One group's kernel regression at every penalty, with the donors' leave-one-out errors.

    The regression is applied twice, which keeps its shrinkage from biasing a mean over many
    entities.
    """

    def __init__(
        self,
        members: Array,
        donors: Array,
        loadings: Array,
        residuals: Array,
        over_time: Array,
        weights: Array,
    ) -> None:
        self.members, self.donors, self.over_time, count = members, donors, over_time, len(donors)
        df = min(len(loadings) / 2, POLICY.neighbour_df)
        basis = ridge_basis(Coordinates(loadings, weighted=True), df, TUNING.length_scale)
        features = basis.vectors * np.sqrt(basis.weights / np.maximum(1 - basis.weights, 1e-6))
        features -= weights @ features[:count] / count
        squares, axes = np.linalg.eigh(features[:count].T * weights @ features[:count])
        kept = squares > 1e-10 * squares.max(initial=0.0)
        self.scores = features @ (axes[:, kept] / np.sqrt(squares[kept]))

        penalties = np.array(POLICY.penalties)[:, None] * squares.max(initial=1e-300)
        self.shares = 1 - (penalties / (squares[kept] + penalties)) ** 2
        affordable = max(int((self.shares.sum(axis=1) <= count / 2).sum()), 1)
        self.shares[affordable:] = self.shares[affordable - 1]
        errors, scores = (residuals - weights @ residuals / count) @ over_time, self.scores[:count]
        fitted = self.shares * (weights * errors @ scores) @ scores.T
        slack = _slack(scores * np.sqrt(weights)[:, None], self.shares, count)
        self.left_out = (errors - fitted) / slack
        self.scores[:count] *= weights[:, None]

    def averaged(self, odds: Array, factors: Array) -> Neighbours:
        before, after = np.mean(self.left_out[0] ** 2), np.mean((odds @ self.left_out) ** 2)
        from_factors = np.sum((self.over_time @ factors) ** 2)
        at_donors, at_members = np.split(self.scores, [len(self.donors)])
        return Neighbours(
            self.members,
            self.donors,
            at_members,
            at_donors,
            shares=odds @ self.shares,
            error_left=after / (before or 1.0),
            factors_left=np.clip(1 - (before - after) / (from_factors or 1.0), 0, 1),
        )


def _slack(scores: Array, shares: Array, count: int) -> Array:
    """Return one minus each donor's leverage."""
    return np.maximum(1 - shares @ (scores**2).T - 1 / count, 0.02)
