"""Loadings that go with a weight, a subgroup or a dose.

The forecast shrinks each entity's loadings λᵢ towards the mean of its cohort. That is harmless in
a plain mean over the cohort. But a weighted mean, a subgroup or a regression sets entities apart by
some features hᵢ, and if the loadings go with those, what was shrunk away is a bias. So the mean
loading is tilted along the features,

    E[λᵢ] = δ_g + Δ′hᵢ,

with hᵢ centred in each group g of cohorts. The donors show a first part of Δ, wherever they have
the features too. The treated entities' histories show by how much their own Δ differs. Each part is
shrunk as the cohorts' shifts δ are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..linalg.grids import Array
from ..linalg.groups import group_sums
from .imputation import Imputer
from .paths import shrink


@dataclass(frozen=True)
class Tilt:
    """An estimate of Δ, and what it does to the imputation.

    Attributes
    ----------
    features : ndarray of shape (N, q)
        The standardised hᵢ.
    errors : ndarray of shape (r, N, T)
        The forecast error that a unit of each loading causes in the unseen cells.
    slopes, doubts : ndarray of shapes (q·r,) and (q·r, m)
        The posterior mean of Δ, and a root of its covariance.
    """

    features: Array
    errors: Array
    slopes: Array
    doubts: Array

    @classmethod
    def fit(
        cls, imputer: Imputer, grid: Array, features: Array, earlier: Tilt | None = None
    ) -> Tilt | None:
        """Estimate Δ from the seen cells of a grid, net of an `earlier` tilt.

        `features` is NaN for an entity that has none. Returns None if nothing can be tilted.
        """
        forecast, is_treated = imputer.forecast, imputer.groups > 0
        factors, features = forecast.covariance.factors, _standardized(features, imputer)
        if not (factors.size and features.size):
            return None
        paths = [np.broadcast_to(factor, grid.shape) for factor in factors.T]
        errors = np.array([forecast.errors(path) for path in paths])
        errors *= imputer.trust[imputer.groups, None]
        # Entity i's score F′Pᵢrᵢ has the mean Bᵢλᵢ and the variance Bᵢ = F′PᵢF.
        scores = forecast.scores(replace(imputer, neighbours={}).residuals(grid)) @ factors
        shown = np.stack([forecast.scores(path) @ factors for path in paths], axis=1)
        if earlier is not None:
            scores = scores - np.einsum("ifg,ig->if", shown, earlier.loadings)

        size = features.shape[1] * factors.shape[1]
        slopes, doubts = np.zeros(size), list[Array]()
        for rows in (~is_treated, is_treated):
            own, weighted = features[rows], (features * imputer.weights[:, None])[rows]
            information = np.einsum("ik,il,ifg->kflg", weighted, own, shown[rows], optimize=True)
            information = information.reshape(size, size)
            precisions, axes = np.linalg.eigh(information)
            if not is_treated[rows].any():  # the donors are silent on what they do not have
                kept = precisions > 1e-6
                precisions, axes = precisions[kept], axes[:, kept]
            evidence = ((weighted.T @ scores[rows]).ravel() - information @ slopes) @ axes
            gain, root = shrink(evidence, precisions.clip(0))
            noise = np.diag(gain * np.sqrt(precisions.clip(0)))
            slopes, doubts = slopes + axes @ (gain * evidence), [*doubts, axes @ root, axes @ noise]
        return cls(features, errors, slopes, np.hstack(doubts))

    @property
    def loadings(self) -> Array:
        """Δ′hᵢ, a row for each entity."""
        return self.features @ self.slopes.reshape(self.features.shape[1], -1)

    @property
    def bias(self) -> Array:
        """What the tilt adds to the imputed value of each unseen cell."""
        return np.einsum("fit,if->it", self.errors, self.loadings)

    def exposure(self, weights: sparse.csr_array) -> Array:
        """Return how each element of Δ moves the sums of the `bias` with these rows of weights."""
        cells = weights.tocoo()
        at, shape = (
            (cells.row, cells.col // self.errors.shape[2]),
            (cells.shape[0], len(self.features)),
        )
        by_factor = [
            sparse.csr_array((cells.data * grid.take(cells.col), at), shape) @ self.features
            for grid in self.errors
        ]
        return np.stack(by_factor, axis=2).reshape(shape[0], -1)


def _standardized(features: Array, imputer: Imputer) -> Array:
    """Centre the features in each group, and give the treated entities' a total variance of one."""
    known, groups = np.asarray(np.isfinite(features).all(axis=1)), imputer.groups
    features, weights = np.where(known[:, None], features, 0.0), imputer.weights * known
    means = group_sums(features, groups, weights) / (np.bincount(groups, weights)[:, None] + 1e-300)
    sizes = np.abs(features[groups > 0]).max(axis=0) + 1e-300
    features = (features - means[groups]) * known[:, None] / sizes
    own, weights = features[groups > 0], weights[groups > 0]
    variances, axes = np.linalg.eigh(own.T * weights @ own / (weights.sum() + 1e-300))
    varies = variances > 1e-12
    return features @ axes[:, varies] / np.sqrt(variances[varies] * varies.sum())


def entity_means(stack: Array, treated: Array) -> Array:
    """Return each entity's mean of some grids, over its treated cells if it has any, as columns.

    Cells that are NaN do not count.
    """
    used = np.isfinite(stack).all(axis=0) & (treated | ~treated.any(axis=1, keepdims=True))
    counts = np.where(used.any(axis=1), used.sum(axis=1), np.nan)
    return (np.where(used, stack, 0.0).sum(axis=2) / counts).T
