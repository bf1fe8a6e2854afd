"""Mean effects in groups of cells, and other weighted sums of the effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..linalg.grids import Array, flatten
from ..tuning import POLICY
from .donors import Fold, deal
from .errors import Placebos, Spread
from .estimator import Tilt, TreatmentFit, entity_means


class Means(NamedTuple):
    """Mean effects.

    Attributes
    ----------
    weights : sparse matrix of shape (J, N·T)
        Each mean's weights on the cells.
    slopes : ndarray of shape (J, K)
        Their derivatives with respect to the covariates' coefficients.
    labels, counts, masses : ndarray
        Each mean's group, its number of cells, and the sum of their weights; if it is a mean.
    """

    weights: sparse.csr_array
    values: Array
    spread: Spread
    slopes: Array
    dfs: Array
    labels: Array = np.empty(0)
    counts: Array = np.empty(0)
    masses: Array = np.empty(0)

    @property
    def df(self) -> float:
        """The degrees of freedom of a joint test."""
        return float(self.dfs.min())


@dataclass(frozen=True)
class Averager:
    """Averages the effects of a fit.

    Attributes
    ----------
    clusters : ndarray of int, or None
        The cluster of each entity of the whole panel.
    params_cov : ndarray of shape (K, K)
        The covariance of the covariates' coefficients.
    counts_spread : bool
        Whether the treated entities' noise is measured by the spread of their own effects.
    cell_variances : ndarray of shape (N, T), or None
        The sampling variance of each cell's mean. If given, it replaces the donors' evidence.
    tilt : Tilt or None
        How the mean loading goes with the features by which the means set entities apart.
    """

    fit: TreatmentFit
    folds: list[Fold]
    placebos: Placebos
    clusters: Array | None
    params_cov: Array
    counts_spread: bool
    cell_variances: Array | None = None
    tilt: Tilt | None = None

    @classmethod
    def of(
        cls,
        fit: TreatmentFit,
        clusters: Array | None,
        params_cov: Array,
        counts_spread: bool,
        folds: list[Fold] | None = None,
    ) -> Averager:
        """Leave the donors out; `clusters` has a number for each entity of the whole panel."""
        everyones = clusters
        clusters = None if clusters is None else clusters[fit.estimate.problem.data.entities]
        folds = folds or fit.donors.folds(None if clusters is None else clusters[fit.donors.rows])
        placebos = Placebos.of(
            fit.imputer, fit.grid, fit.cells.treated, fit.donors, folds, clusters, fit.counts
        )
        if fit.absorbed is not None:
            replicates = np.concatenate([placebos.replicates, _absorbed_errors(fit, clusters)])
            placebos = replace(placebos, replicates=replicates)
        return cls(fit, folds, placebos, everyones, params_cov, counts_spread)

    def on_own_cells(self, grid: Array) -> Array:
        """Return the part of a grid of the whole panel that this fit has."""
        data = self.fit.estimate.problem.data
        return grid[np.ix_(data.entities, data.periods)]

    def for_features(self, stack: Array) -> Averager:
        """Get ready for sums that set entities apart by these grids, which are NaN if unknown."""
        return self._tilted(entity_means(stack, self.fit.cells.treated))

    def for_groups(self, groups: Array) -> Averager:
        """Likewise for means by subgroup. `groups` numbers each cell's from zero; −1 is none."""
        treated = self.fit.cells.treated
        used = (groups >= 0) & (treated | ~treated.any(axis=1, keepdims=True))
        counts = sparse.csr_array(
            (np.ones(used.sum()), (np.nonzero(used)[0], groups[used])),
            (len(used), groups.max() + 1),
        )
        sizes = (counts[np.flatnonzero(treated.any(axis=1))] > 0).sum(axis=0)
        # One entity's own loadings are part of its noise already.
        least = max(np.sort(sizes)[::-1][POLICY.most_subgroups :].max(initial=0), 1)
        totals = np.where(used.any(axis=1), used.sum(axis=1), np.nan)
        return self._tilted(counts[:, np.flatnonzero(sizes > least)].toarray() / totals[:, None])

    def _tilted(self, features: Array) -> Averager:
        fit = self.fit
        return replace(
            self, tilt=Tilt.fit(fit.imputer, fit.grid, features, fit.donors.rank is None, fit.tilt)
        )

    @property
    def effects(self) -> Array:
        """Each imputed cell's effect. A tilt leaves their mean over the treated cells as it is."""
        if self.tilt is None:
            return self.fit.gaps[0]
        bias = self.tilt.bias
        return self.fit.gaps[0] - bias + self._overall_shares @ bias.ravel()

    @property
    def imputed(self) -> Array:
        """In a study of counts, the untreated outcome of each imputed cell."""
        fit = self.fit
        assert fit.counts is not None
        return fit.counts.imputed(self.effects, fit.cells.treated, fit.estimate.problem.weights)

    @property
    def _overall_shares(self) -> sparse.csr_array:
        return self.shares(np.zeros(self.fit.grid.shape), self.fit.cells.treated)

    def shares(self, labels: Array, chosen: Array) -> sparse.csr_array:
        """Return the weights, a row for each label, of the means of the `chosen` cells."""
        weights = self.fit.estimate.problem.weights
        numbers = np.unique(labels[chosen], return_inverse=True)[1]
        shares = np.ones(len(numbers)) if weights is None else weights[chosen]
        shares = shares / np.bincount(numbers, shares)[numbers]
        shape = numbers.max() + 1, chosen.size
        return sparse.csr_array((shares, (numbers, np.flatnonzero(chosen))), shape)

    def __call__(self, labels: Array, chosen: Array) -> Means:
        """Average the `chosen` cells that share a label; both are grids."""
        weights = self.fit.estimate.problem.weights
        used, numbers, counts = np.unique(labels[chosen], return_inverse=True, return_counts=True)
        if self.fit.counts is not None:  # logs are averaged by the imputed totals
            weights = (self.imputed + 1e-9 * self.fit.counts.scale) * (
                1.0 if weights is None else weights
            )
        masses = counts if weights is None else np.bincount(numbers, weights[chosen])
        return self.sums(self.shares(labels, chosen))._replace(
            labels=used, counts=counts, masses=masses
        )

    def sums(self, weights: sparse.csr_array, fitted: Array | None = None) -> Means:
        """Return weighted sums of the effects, with their covariance.

        In a regression, `fitted` holds the cells' fitted effects. Otherwise each sum is a mean, or
        a mean of differences, and is its own fitted value.
        """
        fit = self.fit
        effects = self.effects.ravel()
        count = weights.shape[0]
        values = weights @ effects
        added = np.zeros(count)
        if fit.counts is not None:
            values, weights, scores, added = fit.counts.log_ratios(weights, self.imputed)
        elif self.counts_spread and fitted is None:
            scores = weights.multiply(effects) - sparse.diags_array(values) @ weights.maximum(0)
        elif self.counts_spread and fitted is not None:
            scores = weights.multiply(effects - fitted.ravel())
        slopes = -(weights @ flatten(fit.gaps[1:]).T)
        if self.cell_variances is not None:
            grids = (
                fit.imputer.cell_weights(row.reshape(fit.grid.shape)) for row in weights.toarray()
            )
            root = flatten(np.array([grid * self.cell_variances**0.5 for grid in grids]))
            spread = Spread(sparse.csr_array((count, count)), root, root)
            dfs = np.full(count, max(fit.estimate.problem.extra_rows[0], 1.0))
        elif self.counts_spread:
            spread, dfs = self.placebos.clustered(weights, scores)
        else:
            spread, dfs = self.placebos.covariance(weights)
            spread = replace(spread, own=spread.own + sparse.diags_array(added))

        if fit.tilt is not None:
            spread = spread.plus(fit.tilt.exposure(weights) @ fit.tilt.doubts)
        if self.tilt is not None:
            overall = weights.sum(axis=1)[:, None] * self.tilt.exposure(self._overall_shares)
            spread = spread.plus((self.tilt.exposure(weights) - overall) @ self.tilt.doubts)
        # An outcome without noise must not make its rounding error significant.
        level = np.abs(fit.estimate.problem.data.y[fit.cells.untreated]).max()
        rounding = 1e-9 * (level if fit.counts is None else 1.0) + 1e-40
        sizes = sparse.diags_array((rounding * abs(weights).sum(axis=1)) ** 2)
        spread = replace(spread, own=spread.own + sizes).plus(slopes @ self.params_cov, slopes)
        return Means(weights, values, spread, slopes, dfs)

    def overall(self) -> Means:
        """Average all treated cells."""
        return self(np.zeros(self.fit.grid.shape, dtype=int), self.fit.cells.treated)


def _absorbed_errors(fit: TreatmentFit, clusters: Array | None) -> Array:
    """Return how the residuals of each fold of entities move the gaps, through absorbed effects."""
    assert fit.absorbed is not None
    residuals = fit.absorbed.residuals(fit.grid) * fit.absorbed.cells
    count = fit.absorbed.cells.sum()
    used = np.flatnonzero(fit.absorbed.cells.any(axis=1))
    folds = np.full(len(residuals), -1)
    folds[used] = deal(
        (residuals[used] ** 2).sum(axis=1), None if clusters is None else clusters[used]
    )
    spare = max(count - len(used) - fit.absorbed.n_shared, 1) / max(count - len(used), 1)
    scale = ((folds.max() + 1) / max(folds.max(), 1) / spare) ** 0.5
    parts = (
        fit.absorbed.effects(residuals * (folds == k)[:, None]) for k in range(folds.max() + 1)
    )
    return scale * np.array([fit.imputer.gaps(part) for part in parts])
