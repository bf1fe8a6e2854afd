"""The covariance of mean effects, judged by how the donors err when they are left out.

The error of a mean effect has three parts, as in docs/treatment.md:

1. the noise of every entity, through the weights that the estimate puts on its cells;
2. what shrinking the cohorts' shifts towards zero leaves out;
3. the error in what was learnt from the donors, by a jackknife over folds of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg.grids import Array, flatten
from ..linalg.groups import dummies
from ..messages import track
from .donors import Donors, Fold
from .imputation import Imputer, typical_ratio
from .tuning import POLICY


@dataclass(frozen=True)
class Spread:
    """A J × J covariance, held as `own` + `left` `right`′ since J may be in the thousands."""

    own: sparse.csr_array
    left: Array
    right: Array

    @property
    def variances(self) -> Array:
        return np.maximum(self.own.diagonal() + np.einsum("jm,jm->j", self.left, self.right), 0.0)

    @property
    def matrix(self) -> Array:
        matrix = self.own.toarray() + self.left @ self.right.T
        return (matrix + matrix.T) / 2

    def plus(self, left: Array, right: Array | None = None) -> Spread:
        """Add `left` `right`′, or the square of `left`."""
        right = left if right is None else right
        return Spread(self.own, np.hstack([self.left, left]), np.hstack([self.right, right]))

    def scaled(self, factors: Array) -> Spread:
        """Multiply each standard error by its factor."""
        diagonal, column = sparse.diags_array(factors), factors[:, None]
        return Spread(diagonal @ self.own @ diagonal, column * self.left, column * self.right)


@dataclass(frozen=True)
class Placebos:
    """What leaving out the donors shows about the errors of an `Imputer`.

    Attributes
    ----------
    spread : ndarray of shape (T, T)
        The covariance of Qr among donors whose paths r played no part in Q.
    scales : ndarray of shape (N,)
        Each entity's variance relative to a donor's.
    replicates : ndarray of shape (m, N, T)
        How the gaps move without each fold, scaled so that their squares add up to a variance.
    bias : ndarray of shape (N, T)
        The jackknife's estimate of the bias of the gaps.
    errors : ndarray
        Each left-out donor's error, had it been treated as the treated entities are on average.
    clusters : ndarray of int, or None
        Each entity's cluster.
    """

    imputer: Imputer
    donors: Donors
    spread: Array
    scales: Array
    replicates: Array
    bias: Array
    errors: Array
    clusters: Array | None

    @classmethod
    def of(
        cls,
        imputer: Imputer,
        grid: Array,
        treated: Array,
        donors: Donors,
        folds: list[Fold],
        clusters: Array | None,
    ) -> Placebos:
        target, errors, gaps = treated / treated.sum(), np.empty(len(donors.rows)), []
        spread, sizes, variance = np.zeros((grid.shape[1],) * 2), np.zeros((2, len(grid))), 0.0
        for fold in track(folds, "placebos"):
            refit, held_out = imputer.under(fold.covariance, grid), fold.spread
            share = len(fold.members) / len(errors)
            spread += share * held_out
            sizes += share * refit.noise_sizes(grid, held_out)
            over_time = refit.forecast.error_weights(target).sum(axis=0)
            errors[fold.members] = donors.residuals[fold.members] @ over_time
            variance += share * np.sum((over_time @ fold.root) ** 2)
            gaps.append(refit.gaps(grid, np.isin(np.arange(len(grid)), donors.rows[fold.members])))
        # Each fold has a Q of its own size, so the scale is set by the donors' actual errors.
        on_scores = imputer.forecast.error_covariances.times(target).sum(axis=0)
        spread *= variance / (on_scores @ spread @ on_scores or 1.0)
        mean, count = np.mean(gaps, axis=0), len(folds)
        bias = (count - 1) * (mean - imputer.gaps(grid))
        replicates = (gaps - mean) * np.sqrt(1 - 1 / count)
        scales = _scales(imputer, sizes[0] / sizes[1])
        return cls(
            imputer,
            donors,
            spread=spread,
            scales=scales,
            replicates=replicates,
            bias=bias,
            errors=errors,
            clusters=clusters,
        )

    def covariance(self, weights: sparse.csr_array) -> tuple[Spread, Array]:
        """Return the covariance of the gaps' sums with these rows of weights, and their dfs."""
        noise, on_paths = self._noise(weights)
        if self.clusters is not None:
            noise = noise.scaled(np.sqrt(self._design_effects(weights, noise)))
        return self._with_learning(noise, weights, on_paths, self._noise_df())

    def clustered(
        self, weights: sparse.csr_array, scores: sparse.csr_array
    ) -> tuple[Spread, Array]:
        """Likewise, with the spread of the treated clusters' own effects for their noise.

        `scores` holds the weights times each cell's effect less its fitted value.
        """
        n_entities, n_periods = self.bias.shape
        clusters = np.arange(n_entities) if self.clusters is None else self.clusters
        members = dummies(np.repeat(clusters, n_periods))
        scores, counts = scores @ members, (abs(weights) @ members > 0).sum(axis=1)
        scores = sparse.diags_array(np.sqrt(counts / np.maximum(counts - 1, 1))) @ scores
        noise, on_paths = self._noise(weights)
        size = on_paths[0].size  # the first columns hold the noise in the mean paths
        own = sparse.csr_array(scores @ scores.T)
        paths = noise.left[:, :size] * self._design_effect(self.imputer.weights[None])
        noise = Spread(own, paths, noise.right[:, :size])
        return self._with_learning(
            noise, weights, on_paths, np.minimum(self._noise_df(), counts - 1)
        )

    def _noise(self, weights: sparse.csr_array) -> tuple[Spread, Array]:
        """Return part 1, Σ sᵢ² vᵢ′Svᵢ, and the weights on each group's mean path.

        Entity i's cells get the weights vᵢ = QCᵢωᵢ − wᵢPᵢa, the first term through its own
        forecast errors and the second through the mean paths. S enters only as R = QSQ.
        """
        imputer, spread, groups = self.imputer, self.spread, self.imputer.groups
        precision, unit = imputer.forecast.covariance.precision, imputer.forecast.error_covariances
        actual, n_periods = unit.around(spread), len(spread)
        scales = sparse.diags_array(np.repeat(self.scales, n_periods))
        both = sparse.diags_array(np.repeat(self.scales * imputer.weights, n_periods))
        by_group = dummies((groups[:, None] * n_periods + np.arange(n_periods)).ravel())

        own = sparse.csr_array((weights.shape[0],) * 2)
        sums = np.zeros((3, weights.shape[0], by_group.shape[1]))
        for on_cells in unit.on_cells(np.unique(weights.indices // n_periods)):
            first, second = weights @ on_cells(unit), weights @ on_cells(actual)
            own = own + second @ (scales @ weights.T)
            parts = first, first @ both, second @ both
            sums += [(part @ by_group).toarray() for part in parts]
        plain, weighted, spreads = sums.reshape(3, weights.shape[0], -1, n_periods)
        on_paths, cross = plain @ precision, flatten(weighted @ spread - spreads @ precision)

        squares = self.scales * imputer.weights**2
        on_scores = imputer.paths.score_weights(on_paths, imputer.trust)
        # Pᵢ = Q − QCᵢQ, so the scores' covariance is a sum of (I − QCᵢ) R (I − CᵢQ).
        first = on_scores.swapaxes(0, 1)
        second, totals = first @ precision, unit.totals(squares, groups)
        plain = np.bincount(groups, squares)[:, None, None] * first - second @ totals
        rest = second @ actual.totals(squares, groups) - first @ spread @ totals
        through_paths = flatten((plain @ spread + rest @ precision).swapaxes(0, 1))
        on_scores = flatten(on_scores)
        noise = Spread(own, through_paths, on_scores)
        return noise.plus(-cross, on_scores).plus(on_scores, -cross), on_paths

    def _with_learning(
        self, noise: Spread, weights: sparse.csr_array, on_paths: Array, noise_df: Array | float
    ) -> tuple[Spread, Array]:
        """Add parts 2 and 3, and combine the degrees of freedom as Satterthwaite does."""
        paths = self.imputer.paths
        jackknife = weights @ flatten(self.replicates).T
        trust = self.imputer.trust
        undecided = paths.exposure(on_paths, np.sqrt(trust * (1 - trust))) @ paths.components
        # Noise in F attenuates the correction for the shifts, so that bias is at most its size.
        reach = np.abs(paths.exposure(on_paths, np.ones(len(trust))) @ paths.components)
        bias = np.clip(weights @ self.bias.ravel(), -reach, reach)
        total = noise.plus(paths.exposure(on_paths, np.sqrt(trust)) @ paths.doubts)
        total = total.plus(np.column_stack([undecided, bias, jackknife]))
        share = (jackknife**2).sum(axis=1) / (total.variances + 1e-300)
        inverse = (1 - share) ** 2 / np.maximum(noise_df, 1) + share**2 / (POLICY.folds - 1)
        return total, np.minimum(1 / inverse, noise_df).clip(1)

    def _noise_df(self) -> float:
        """Return the degrees of freedom with which the noise's variance is estimated.

        They combine those of the donors' variance, which are fewer if its tails are heavy, with
        those of the treated entities' variances relative to it.
        """
        sums = (
            self.errors if self.clusters is None else np.bincount(self._own_clusters, self.errors)
        )
        kurtosis = np.mean(sums**4) / (np.mean(sums**2) ** 2 or 1.0)
        df = min(len(sums) - 1, self.donors.count) * 2 / max(kurtosis - 1, 2)
        seen = self.imputer.forecast.error_covariances.patterns.seen
        free = self.donors.candidates.contrasts.free.shape[1]
        shown = (seen[self.imputer.groups > 0].sum(axis=1) - free).sum()
        excess = max(1 - 1 / self.scales[self.imputer.groups > 0].mean(), 0.0)
        return 1 / (1 / max(df, 1) + excess**2 / max(shown, 1))

    @property
    def _own_clusters(self) -> Array:
        assert self.clusters is not None
        return np.unique(self.clusters[self.donors.rows], return_inverse=True)[1]

    def _design_effects(self, weights: sparse.csr_array, noise: Spread) -> Array:
        """Return by how much the shocks that a cluster shares multiply each variance of part 1."""
        entities = dummies(np.repeat(np.arange(len(self.scales)), len(self.spread)))
        # A difference within entities has weights that cancel, so its positive half stands for it.
        cancels = abs(weights @ entities).sum(axis=1) < 1e-9 * abs(weights).sum(axis=1)
        by_entity = (weights - sparse.diags_array(1.0 * cancels) @ weights.minimum(0)) @ entities
        share = (noise.own.diagonal() / (noise.variances + 1e-300)).clip(0, 1)
        donors = self._design_effect(self.imputer.weights[None])
        return share * self._design_effect(by_entity) + (1 - share) * donors

    def _design_effect(self, weights: Array | sparse.csr_array) -> Array:
        """Return Moulton's factor for each row of weights on the entities.

        The correlation within clusters is that of the left-out donors' errors.
        """
        if self.clusters is None:
            return np.ones(1)
        sizes, squares = np.bincount(self._own_clusters), self.errors @ self.errors
        between = np.sum(np.bincount(self._own_clusters, self.errors) ** 2) / (1 - 1 / len(sizes))
        pairs = sizes @ (sizes - 1) * squares / len(self.errors)
        correlation = max(between - squares, 0.0) / pairs if pairs else 0.0
        totals = weights @ dummies(self.clusters)
        return 1 + correlation * (
            (totals**2).sum(axis=1) / ((weights**2).sum(axis=1) + 1e-300) - 1
        ).clip(0)


def _scales(imputer: Imputer, ratios: Array) -> Array:
    """Return each entity's noise variance relative to a donor's.

    A treated entity's own ratio is noisy, so it is shrunk halfway to the mean of the treated.
    """
    treated, scales = imputer.groups > 0, np.ones(len(ratios))
    own = ratios[treated]
    known = own[np.isfinite(own)]
    relative = np.nan_to_num(own / known.mean(), nan=1.0) if known.any() else 1.0
    scales[treated] = typical_ratio(ratios, treated) * (1 + relative) / 2
    for found in imputer.neighbours.values():
        scales[found.members] *= found.error_left
    return scales
