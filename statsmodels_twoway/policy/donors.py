"""Learning the covariance over time from the donors, and learning it again without some of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.grids import Array
from ..linalg.symmetric import thin_root
from ..messages import track
from .covariance import Candidates, TimeCovariance
from .forecast import Forecast
from .patterns import Patterns
from .tuning import POLICY


@dataclass(frozen=True)
class Fold:
    """Some donors, a root of their sample covariance, and the Σ that was learnt without them."""

    members: Array
    root: Array
    covariance: TimeCovariance

    @property
    def spread(self) -> Array:
        """The covariance of Qr among them, for their paths r."""
        scores = self.covariance.precision @ self.root
        return scores @ scores.T.copy()


@dataclass(frozen=True)
class Donors:
    """The entities from which Σ is learnt.

    Attributes
    ----------
    rows : ndarray of int
        Their positions in the panel.
    residuals : ndarray of shape (n, T)
        Their paths less the mean path, with forecasts in their unseen cells.
    forecast : Forecast
        Under the Σ that fits them best.
    rank : int or None
        The number of factors, if the estimator is least squares; see `working_covariance`.
    copies : ndarray of shape (n,)
        How often a bootstrap drew each, scaled to a mean of one; otherwise all ones.
    """

    rows: Array
    residuals: Array
    forecast: Forecast
    candidates: Candidates
    rank: int | None
    copies: Array

    @classmethod
    def learn(
        cls,
        grid: Array,
        seen: Array,
        rows: Array,
        candidates: Candidates,
        rank: int | None,
        copies: Array,
    ) -> Donors:
        """Estimate Σ from the seen cells of these rows, by the EM algorithm if some are unseen.

        `copies` says how often a bootstrap drew each entity. Unequal copies are worth fewer donors
        when Σ is chosen, but F is corrected for the number drawn, as the estimate itself was.
        """
        grid, patterns = grid[rows] * seen[rows], Patterns(seen[rows])
        drawn = max(float((copies[rows] @ seen[rows]).mean()) - 1, 1.0)
        copies, covariance = copies[rows] / copies[rows].mean(), candidates.white()
        for number in track(range(POLICY.most_em_rounds), "covariance"):
            forecast = Forecast.of(covariance, patterns)
            residuals = forecast.filled(grid - forecast.mean_path(grid, copies))
            donors = cls(rows, residuals, forecast, candidates, rank, copies)
            if number and patterns.seen.all():
                break
            previous, covariance = covariance, candidates.fit(donors.moments(), donors.count)
            covariance = replace(covariance, count=drawn)
            if number:
                change = covariance.precision @ (covariance.matrix - previous.matrix)
                if np.vdot(change, change.T) < POLICY.em_tolerance**2 * candidates.contrasts.size:
                    break
        return donors

    @property
    def count(self) -> float:
        """The degrees of freedom of their sample covariance; unequal `copies` lower them."""
        per_period = self.forecast.error_covariances.patterns.seen.sum(axis=0).mean()
        return max(float(per_period / np.mean(self.copies**2)) - 1, 1.0)

    def moments(self, chosen: Array | bool = True) -> Array:
        """Return the mean of rr′ among them all, or among the `chosen`, as a T × T matrix.

        A forecast counts with its own variance.
        """
        chosen = np.broadcast_to(chosen, self.rows.shape)
        shares = self.copies * chosen / chosen.sum()
        scaled = self.residuals[chosen] * np.sqrt(shares[chosen] * (1 + 1 / self.count))[:, None]
        (unseen,) = self.forecast.error_covariances.totals(shares, np.zeros(len(chosen), dtype=int))
        return scaled.T @ scaled + unseen

    def working_covariance(self) -> TimeCovariance:
        """Return the Σ whose best linear forecast is the estimator's own."""
        if self.rank is None:
            return self.forecast.covariance
        return self.candidates.least_squares(self.moments(), self.rank)

    def folds(self, clusters: Array | None = None) -> list[Fold]:
        """Leave the donors out in folds, keeping each of their `clusters` whole."""
        contrasts, count = self.candidates.contrasts, len(self.rows)
        numbers = deal((contrasts.of_rows(self.residuals) ** 2).sum(axis=1), clusters)
        candidates, total = self.candidates.plausible(self.forecast.covariance), self.moments()
        folds = []
        for number, size in enumerate(track(np.bincount(numbers), "folds")):
            own, others = self.moments(numbers == number), max(count - size, 1)
            rest = count / others * total - size / others * own
            if self.rank is None:
                covariance = candidates.fit(rest, self.count * others / count)
            else:
                covariance = candidates.least_squares(rest, self.rank)
            root = thin_root(contrasts.of_matrix(own))
            folds.append(Fold(np.flatnonzero(numbers == number), root, covariance))
        return folds


def deal(sizes: Array, clusters: Array | None) -> Array:
    """Deal entities into folds, keeping each cluster whole, so that labels play no part.

    The clusters are ranked by their total size, and the ranks are shuffled by a fixed seed.
    """
    numbers = (
        np.arange(len(sizes)) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    )
    order = np.argsort(np.bincount(numbers, sizes), kind="stable")
    places = np.random.default_rng(0).permutation(len(order))
    return (places % POLICY.folds)[np.argsort(order)][numbers]


def choose_donors(untreated: Array, never_treated: Array) -> Array:
    """Return the never-treated entities if every pair of periods has enough, or else all."""
    own, everyone = (1.0 * seen.T @ seen for seen in (untreated[never_treated], untreated))
    enough = own >= np.clip(everyone / 2, POLICY.least_donors, POLICY.enough_donors)
    return np.flatnonzero(never_treated | ~enough.all())
