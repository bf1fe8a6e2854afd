"""What the donors teach: the covariance over time, or a factor model by least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..linalg.decompositions import thin_root
from ..linalg.factor_model import fit_factor_model
from ..linalg.grids import Array
from ..linalg.regressions import RowRegression
from ..messages import track
from ..models.interactive_bias import interactive_estimate
from ..moment.absorbed_fit import free_terms
from ..moment.data import Problem
from ..moment.estimate import Estimate, two_way_estimate
from ..tuning import POLICY
from .assignment import Assignment
from .forecast import Forecast
from .patterns import Patterns
from .time_covariance import Candidates, TimeCovariance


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
        grid = grid[rows] * seen[rows]
        patterns = Patterns(seen[rows])
        drawn = max(float((copies[rows] @ seen[rows]).mean()) - 1, 1.0)
        copies = copies[rows] / copies[rows].mean()
        covariance = candidates.white()
        for number in track(range(POLICY.most_em_rounds), "covariance"):
            forecast = Forecast.of(covariance, patterns)
            residuals = forecast.filled(grid - forecast.mean_path(grid, copies))
            donors = cls(rows, residuals, forecast, candidates, rank, copies)
            if number and patterns.seen.all():
                break
            previous = covariance
            covariance = candidates.fit(donors.moments(), donors.count)
            covariance = replace(covariance, count=drawn)
            if number:
                change = covariance.precision @ (covariance.matrix - previous.matrix)
                if np.vdot(change, change.T) < POLICY.em_tolerance**2 * candidates.contrasts.size:
                    break
        return donors

    @cached_property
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
        contrasts = self.candidates.contrasts
        count = len(self.rows)
        numbers = deal((contrasts.of_rows(self.residuals) ** 2).sum(axis=1), clusters)
        candidates = self.candidates.plausible(self.forecast.covariance)
        total = self.moments()
        folds = []
        for number, size in enumerate(track(np.bincount(numbers), "folds")):
            own = self.moments(numbers == number)
            others = max(count - size, 1)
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


def factor_sample(cells: Assignment, rank: int) -> Array | None:
    """Flag the never-treated entities, if they are enough in every period."""
    never = ~cells.ever_treated
    fewest = cells.untreated[never].sum(axis=0).min()
    return never if fewest >= rank + POLICY.least_donors else None


def fit_factors(controls: Problem, cells: Assignment, rank: int) -> tuple[Estimate, Array]:
    """Fit the untreated cells with `rank` factors; return the fit, and its g in every cell.

    As in Xu (2017) the factors come from the entities that are never treated, if those suffice:
    least squares on a panel with a missing corner need not have a minimum.

    References
    ----------
    Xu (2017), Generalized synthetic control method, Political Analysis.
    """
    data = controls.data
    if data.within_cells is not None and len(data.x):  # rows within cells tell β, additive or not
        additive = two_way_estimate(controls)
        net = replace(data, values=data.residual(additive.params)[None], within_cells=None)
        return additive, fit_factors(replace(controls, data=net), cells, rank)[1]
    never = factor_sample(cells, rank) if rank else None
    sample = controls if never is None else controls.take(np.flatnonzero(never), 0)
    values = sample.data.values
    search = partial(
        fit_factor_model, rank=rank, weights=sample.cell_weights, absorbed=sample.absorbed
    )
    if len(values) > 1:
        fit = search(values)
    else:  # the search needs a regressor; one that is zero changes nothing
        fit = replace(search(np.concatenate([values, 0 * values]), n_starts=1), params=np.empty(0))
    estimate = interactive_estimate(sample, fit)
    if never is None:
        return estimate, estimate.effects
    by_period = (estimate.effects - fit.loadings @ fit.factors.T).mean(axis=0)
    rest = controls.data.residual(fit.params) - by_period
    basis = np.linalg.qr(np.column_stack([free_terms(controls), fit.factors]))[0]
    return estimate, by_period + rest - RowRegression(basis, controls.cell_weights).residual(rest)


def cross_validated_rank(donors: Donors, cells: Assignment) -> int:
    """Return the number of factors that best predicts held-out donors in the treated periods.

    Each fold of donors is given the treated entities' histories, and is forecast with factors
    from the other folds. A further factor must lower the mean squared error by a notable share.
    """
    n_periods, n_free = donors.candidates.contrasts.free.shape
    histories = cells.untreated[cells.ever_treated]
    spare = histories.sum(axis=1) - n_free - 1
    most = int(max(min(np.median(spare), donors.count // 3, POLICY.most_factors), 0))
    patterns = Patterns(histories[spare >= min(most, spare.max())])
    losses = np.zeros(most + 1)
    for rank in range(most + 1):
        for fold in replace(donors, rank=rank).folds():
            errors = Forecast.of(fold.covariance, patterns).error_covariances
            errors = errors.around(fold.spread)
            losses[rank] += len(fold.members) * errors.traces(np.eye(n_periods)).sum()
    return int(np.argmin(losses * (1 + POLICY.gain_per_factor) ** np.arange(most + 1)))
