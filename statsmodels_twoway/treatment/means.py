"""Mean effects in groups of cells, with their covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..linalg.grids import Array, flatten
from .donors import Fold, deal
from .errors import Placebos, Spread
from .estimator import TreatmentFit


class Means(NamedTuple):
    """Mean effects.

    Attributes
    ----------
    labels, counts : ndarray
        Each mean's group, and its number of cells.
    weights : sparse matrix of shape (J, N·T)
        Each mean's weights on the cells.
    slopes : ndarray of shape (J, K)
        Their derivatives with respect to the covariates' coefficients.
    """

    labels: Array
    counts: Array
    weights: sparse.csr_array
    values: Array
    spread: Spread
    slopes: Array
    df: float


@dataclass(frozen=True)
class Averager:
    """Averages the effects of a fit.

    Attributes
    ----------
    params_cov : ndarray of shape (K, K)
        The covariance of the covariates' coefficients.
    counts_spread : bool
        Whether the treated entities' noise is measured by the spread of their own effects.
    cell_variances : ndarray of shape (N, T), or None
        The sampling variance of each cell's mean. If given, it replaces the donors' evidence.
    """

    fit: TreatmentFit
    folds: list[Fold]
    placebos: Placebos
    params_cov: Array
    counts_spread: bool
    cell_variances: Array | None = None

    @classmethod
    def of(
        cls, fit: TreatmentFit, clusters: Array | None, params_cov: Array, counts_spread: bool
    ) -> Averager:
        """Leave the donors out; `clusters` has a number for each entity of the whole panel."""
        clusters = None if clusters is None else clusters[fit.estimate.problem.data.entities]
        folds = fit.donors.folds(None if clusters is None else clusters[fit.donors.rows])
        placebos = Placebos.of(
            fit.imputer, fit.grid, fit.cells.treated, fit.donors, folds, clusters
        )
        if fit.absorbed is not None:
            replicates = np.concatenate([placebos.replicates, _absorbed_errors(fit, clusters)])
            placebos = replace(placebos, replicates=replicates)
        return cls(fit, folds, placebos, params_cov, counts_spread)

    def __call__(self, labels: Array, chosen: Array) -> Means:
        """Average the `chosen` cells that share a label; both are grids."""
        problem, cells = self.fit.estimate.problem, np.flatnonzero(chosen)
        used, numbers, counts = np.unique(labels[chosen], return_inverse=True, return_counts=True)
        shares = np.ones(len(cells)) if problem.weights is None else problem.weights[chosen]
        shares = shares / np.bincount(numbers, shares)[numbers]
        weights = sparse.csr_array((shares, (numbers, cells)), (len(used), chosen.size))
        means = weights @ flatten(self.fit.gaps).T
        if self.cell_variances is not None:
            grids = (
                self.fit.imputer.cell_weights(row.reshape(chosen.shape))
                for row in weights.toarray()
            )
            root = flatten(np.array([grid * self.cell_variances**0.5 for grid in grids]))
            spread = Spread(sparse.csr_array((len(used),) * 2), root, root)
            df = float(max(problem.extra_rows[0], 1))
        elif self.counts_spread:
            spread, df = self.placebos.clustered(weights, self.fit.gaps[0])
        else:
            spread, df = self.placebos.covariance(weights)
        slopes = -means[:, 1:]
        # An outcome without noise must not make its rounding error significant.
        rounding = 1e-9 * np.abs(problem.data.y[self.fit.cells.untreated]).max() + 1e-40
        spread = replace(spread, own=spread.own + rounding**2 * sparse.eye_array(len(used)))
        spread = spread.plus(slopes @ self.params_cov, slopes)
        return Means(used, counts, weights, means[:, 0], spread, slopes, df)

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
