"""The covariance of mean effects, from leaving the donors out.

The error of a mean effect has three parts, as in docs/treatment.md:

1. the noise of every entity, through the weights that the estimate puts on its cells;
2. what shrinking the cohorts' shifts towards zero leaves out;
3. the error in what was learnt from the donors, by a jackknife over folds of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg.dummies import dummies
from ..linalg.grids import Array, flatten
from ..messages import track
from ..tuning import POLICY
from .counts import Counts
from .donors import Donors, Fold
from .imputation import Imputer, typical_ratio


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
        diagonal = sparse.diags_array(factors)
        column = factors[:, None]
        return Spread(diagonal @ self.own @ diagonal, column * self.left, column * self.right)


@dataclass(frozen=True)
class Placebos:
    """What leaving out the donors shows about the errors of an `Imputer`.

    Attributes
    ----------
    spread : ndarray of shape (T, T)
        The covariance of Qr among donors whose paths r played no part in Q.
    scales, own_scales : ndarray of shape (N,)
        Each entity's variance relative to a donor's; and the part of that which its history shows.
    replicates : ndarray of shape (m, N, T)
        How the gaps move without each fold, scaled so that their squares add up to a variance.
    bias : ndarray of shape (N, T)
        The jackknife's estimate of the bias of the gaps.
    errors : ndarray
        Each left-out donor's error, had it been treated as the treated entities are on average.
        With counts, it is relative to what the donor's size leads one to expect.
    clusters : ndarray of int, or None
        Each entity's cluster.
    """

    imputer: Imputer
    donors: Donors
    spread: Array
    scales: Array
    own_scales: Array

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
        counts: Counts | None = None,
    ) -> Placebos:
        target = treated * (1.0 if counts is None else counts.scale)
        target = target / target.sum()
        errors = np.empty(len(donors.rows))
        gaps = []
        spread = np.zeros((grid.shape[1],) * 2)
        sizes = np.zeros((2, len(grid)))
        variance = 0.0
        for fold in track(folds, "placebos"):
            refit, filled = imputer.under(fold.covariance, grid)
            held_out = fold.spread
            share = len(fold.members) / len(errors)
            spread += share * held_out
            sizes += share * refit.noise_sizes(filled, held_out)
            on_scores = refit.forecast.error_covariances.times(target).sum(axis=0)
            over_time = on_scores @ fold.covariance.precision
            errors[fold.members] = donors.residuals[fold.members] @ over_time
            variance += share * np.sum((over_time @ fold.root) ** 2)
            left_out = np.zeros(len(grid), dtype=bool)
            left_out[donors.rows[fold.members]] = True
            gaps.append(refit.forecast.errors(grid - refit.means(filled, left_out)))
        # Each fold has a Q of its own size, so the scale is set by the donors' actual errors.
        on_scores = imputer.forecast.error_covariances.times(target).sum(axis=0)
        spread *= variance / (on_scores @ spread @ on_scores or 1.0)
        mean = np.mean(gaps, axis=0)
        count = len(folds)
        bias = (count - 1) * (mean - imputer.gaps(grid))
        replicates = (gaps - mean) * np.sqrt(1 - 1 / count)
        own_scales = _scales(imputer, sizes[0] / sizes[1] / imputer.variances)
        by_size = np.ones(len(grid))
        if counts is not None:  # a history of small counts says little of the noise to come
            by_size = counts.error_variances(donors.rows, errors)
            own_scales = np.maximum(own_scales, 1.0)
        return cls(
            imputer,
            donors,
            spread=spread,
            scales=own_scales * by_size,
            own_scales=own_scales,
            replicates=replicates,
            bias=bias,
            errors=errors / np.sqrt(by_size[donors.rows]),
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
        scores = scores @ members
        counts = (abs(weights) @ members > 0).sum(axis=1)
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
        imputer = self.imputer
        spread = self.spread
        groups = self.imputer.groups
        precision = imputer.forecast.covariance.precision
        unit = imputer.forecast.error_covariances
        actual = unit.around(spread)
        n_periods = len(spread)
        shape = weights.shape[0], groups.max() + 1, n_periods
        both = self.scales * imputer.weights

        def by_group(cells: sparse.csr_array, factors: Array) -> Array:
            """Add up each row by group and period, with a factor for each entity."""
            entity, period = np.divmod(cells.indices, n_periods)
            rows = np.repeat(np.arange(shape[0]), np.diff(cells.indptr))
            places = (rows * shape[1] + groups[entity]) * n_periods + period
            return np.bincount(places, cells.data * factors[entity], np.prod(shape)).reshape(shape)

        own = sparse.csr_array((shape[0],) * 2)
        plain, weighted, spreads = np.zeros((3, *shape))
        for part in unit.patterns.in_parts(weights):
            first = unit.left_product(part)
            second = actual.left_product(part)
            plain += by_group(first, np.ones(len(groups)))
            weighted += by_group(first, both)
            spreads += by_group(second, both)
            part.data *= self.scales[part.indices // n_periods]
            own = own + second @ part.T
        on_paths = plain @ precision
        cross = flatten(weighted @ spread - spreads @ precision)

        squares = self.scales * imputer.weights**2
        on_scores = imputer.paths.score_weights(on_paths, imputer.trust)
        # Pᵢ = Q − QCᵢQ, so the scores' covariance is a sum of (I − QCᵢ) R (I − CᵢQ).
        first = on_scores.swapaxes(0, 1)
        second = first @ precision
        totals = unit.totals(squares, groups)
        plain = np.bincount(groups, squares)[:, None, None] * first - second @ totals
        rest = second @ actual.totals(squares, groups) - first @ spread @ totals
        through_paths = flatten((plain @ spread + rest @ precision).swapaxes(0, 1))
        on_scores = flatten(on_scores)
        noise = Spread(own, through_paths, on_scores)
        return noise.plus(-cross, on_scores).plus(on_scores, -cross), on_paths

    def _with_learning(
        self, noise: Spread, weights: sparse.csr_array, on_paths: Array, noise_df: Array | float
    ) -> tuple[Spread, Array]:
        """Add the error of the mean paths and of the learnt Σ to that of the noise.

        A component of the cohorts' paths moves a mean by m, and is applied with a weight p. Taking
        p for the chance that it is real, the variance gains p Var(m) + p(1 − p) m². The degrees of
        freedom are Satterthwaite's.
        """
        paths = self.imputer.paths
        chance = self.imputer.trust
        estimation_error = paths.exposure(on_paths, np.sqrt(chance)) @ paths.doubts
        selection_error = (
            paths.exposure(on_paths, np.sqrt(chance * (1 - chance))) @ paths.components
        )

        # Noise in F attenuates the correction for the shifts, so that bias is at most its size.
        correction = np.abs(paths.exposure(on_paths, np.ones(len(chance))) @ paths.components)
        bias = np.clip(weights @ self.bias.ravel(), -correction, correction)
        jackknife = weights @ flatten(self.replicates).T

        total = noise.plus(estimation_error)
        total = total.plus(np.column_stack([selection_error, bias, jackknife]))
        share = (jackknife**2).sum(axis=1) / (total.variances + 1e-300)
        inverse_df = (1 - share) ** 2 / np.maximum(noise_df, 1) + share**2 / (POLICY.folds - 1)
        return total, np.minimum(1 / inverse_df, noise_df).clip(1)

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
        excess = max(1 - 1 / self.own_scales[self.imputer.groups > 0].mean(), 0.0)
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
        sizes = np.bincount(self._own_clusters)
        squares = self.errors @ self.errors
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
    treated = imputer.groups > 0
    scales = np.ones(len(ratios))
    own = ratios[treated]
    known = own[np.isfinite(own)]
    relative = np.nan_to_num(own / known.mean(), nan=1.0) if known.any() else 1.0
    scales[treated] = typical_ratio(ratios, treated) * (1 + relative) / 2
    for found in imputer.neighbours.values():
        scales[found.members] *= found.error_left
    return scales
