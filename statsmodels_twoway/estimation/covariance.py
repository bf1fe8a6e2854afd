"""Sandwich covariances of a regression on residualised variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._arrays import Array, flatten
from .corrections import Correction, correction, residual_df
from .estimate import Estimate
from .hac import default_lags, long_run

Clusters = Literal["entity", "time"] | Array  # an array holds a group number for each cell

# Weights fitted to the data absorb the slow noise that drives a cluster's sum, so the dependence
# seen in residuals understates that in the errors. Calibrated by simulation, as is the
# largest shortfall of a direction that counts, as a share of the part that both have in common.
ADAPTIVE_EXCESS, ADAPTIVE_SHORTFALL = 1.4, 0.1


@dataclass(frozen=True)
class CovarianceRequest:
    """Which covariance to compute."""

    kind: str = "clustered"
    clusters: Sequence[Clusters] = ("entity", "time")
    df_correction: str = "directional"
    debiased: bool = True
    kernel: str = "bartlett"
    bandwidth: float | None = None


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, the degrees of freedom of tests based on it, and its name."""

    matrix: Array
    df: float
    label: str
    repaired: bool = False


def covariance(estimate: Estimate, request: CovarianceRequest) -> Covariance:
    """Return the covariance of the coefficients."""
    factors = correction(estimate, request.df_correction, request.debiased)
    if request.kind == "unadjusted":
        variance = factors.cell * estimate.ssr / estimate.nobs
        df = residual_df(estimate) - len(estimate.params)
        found = Covariance(variance * estimate.bread, df, "Unadjusted")
    else:
        influence = estimate.outcome_weights
        influence *= estimate.resid
        found = sum_of_squares(influence, estimate, request, factors)
    doubt = 0.0 if estimate.doubt is None else np.outer(estimate.doubt, estimate.doubt)
    return replace(found, matrix=(found.matrix + found.matrix.T) / 2 + doubt)


def sum_of_squares(
    scores: Array, estimate: Estimate, request: CovarianceRequest, factors: Correction
) -> Covariance:
    """Estimate the covariance of the sum of scores of shape (K, N, T)."""
    if request.kind == "robust":
        df = residual_df(estimate) - len(scores)
        return Covariance(factors.cell * _outer(flatten(scores)), df, "Robust")
    if request.kind == "clustered":
        return _Clustering(scores, estimate.mask, request, factors).covariance()

    n_entities, n_periods = scores.shape[1:]
    lags = default_lags(n_periods) if request.bandwidth is None else request.bandwidth
    pooled = factors.time * long_run(scores.sum(axis=1, keepdims=True), request.kernel, lags)
    if request.kind == "driscoll-kraay":
        return Covariance(pooled, n_periods - 1, f"Driscoll-Kraay ({lags:g} lags)")
    # Bai and Ng sum over one subset of entities. Averaging over all subsets of that size, in
    # closed form, frees the result from the order of the entities.
    subset = math.isqrt(min(n_entities, n_periods))
    together = (subset - 1) / (n_entities - 1)
    apart = factors.cell * long_run(scores, request.kernel, lags)
    matrix = together * pooled + (1 - together) * apart
    return Covariance(matrix, residual_df(estimate) - len(scores), f"CS-HAC ({lags:g} lags)")


def _outer(sums: Array) -> Array:
    return sums @ sums.T


@dataclass(frozen=True)
class _Clustering:
    scores: Array
    mask: Array | None
    request: CovarianceRequest
    factors: Correction

    def covariance(self) -> Covariance:
        clusters = self.request.clusters
        names = [side if isinstance(side, str) else "own labels" for side in clusters]
        label = f"Clustered ({', '.join(names)})"
        parts, counts = zip(*map(self._one_way, clusters), strict=True)
        # Each direction adds its own sampling noise to the variance estimate.
        df = max(1 / sum(1 / (count - 1) for count in counts), 1.0)
        if len(parts) == 1:
            return Covariance(parts[0], df, label)
        overlap = self._overlap()
        matrix = parts[0] + parts[1] - overlap
        if self.factors.floor:  # always valid; worth a warning only if it rescued a variance
            rescued = bool((np.diag(matrix) < 0).any())
            matrix = _floored(parts, overlap, ADAPTIVE_EXCESS, ADAPTIVE_SHORTFALL)
            return Covariance(matrix, df, label, rescued)
        if _is_positive(matrix, overlap):
            return Covariance(matrix, df, label)
        return Covariance(_floored(parts, overlap, 1.0, 0.0), df, label, repaired=True)

    def _one_way(self, clusters: Clusters) -> tuple[Array, int]:
        if isinstance(clusters, str):
            sums = self.scores.sum(axis=2 if clusters == "entity" else 1)
            return getattr(self.factors, clusters) * _outer(sums), sums.shape[1]
        cells = slice(None) if self.mask is None else self.mask.ravel()
        groups = np.unique(clusters.ravel()[cells], return_inverse=True)[1]
        sums = np.array([np.bincount(groups, row[cells]) for row in flatten(self.scores)])
        return self._factor(groups, cells) * _outer(sums), sums.shape[1]

    def _overlap(self) -> Array:
        """Return the part that both directions count."""
        if all(isinstance(side, str) for side in self.request.clusters):
            return self.factors.cell * _outer(flatten(self.scores))
        first, second = map(self._numbers, self.request.clusters)
        return self._one_way(first * (second.max() + 1) + second)[0]

    def _numbers(self, clusters: Clusters) -> Array:
        if isinstance(clusters, str):
            return np.indices(self.scores.shape[1:])[int(clusters == "time")]
        return clusters

    def _factor(self, groups: Array, cells: Array | slice) -> float:
        """Treat unions of whole entities (periods) as entities (periods), but fewer of them."""
        count = int(groups.max()) + 1
        if not self.factors.directional:
            return self.factors.cell
        units: Literal["entity", "time"]
        for units in ("entity", "time"):
            members = self._numbers(units).ravel()[cells]
            group_of = np.zeros(members.max() + 1, dtype=int)
            group_of[members] = groups
            if np.array_equal(group_of[members], groups):
                return getattr(self.factors, units) * _few(count) / _few(len(group_of))
        return self.factors.cell * _few(count) / _few(len(groups))


def _few(count: int) -> float:
    return count / (count - 1)


def _floored(parts: Sequence[Array], overlap: Array, weight: float, shortfall: float) -> Array:
    """Add to the overlap `weight` times what each direction has in excess of it.

    A direction that falls short of the overlap counts only down to that share of it. Each
    variance follows the rule on its own, so it does not grow with the number of regressors. The
    correlations come from the same rule for matrices, which is always valid.
    """
    common = np.diag(overlap)
    excesses = [np.maximum(np.diag(part) - common, -shortfall * common) for part in parts]
    variances = common + weight * sum(excesses)
    matrix = overlap + weight * sum(_excess(part, overlap, -shortfall) for part in parts)
    scale = np.sqrt(variances / np.where(variances > 0, np.diag(matrix), 1.0))
    return matrix * np.outer(scale, scale)


def _whitener(reference: Array) -> tuple[Array, Array]:
    """Return R and its inverse on the range, with R R′ = reference, whatever the units."""
    scale = np.sqrt(np.diag(reference))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(reference / np.outer(scale, scale))
    roots, vectors = np.sqrt(values[values > 1e-14]), vectors[:, values > 1e-14]
    return scale[:, None] * vectors * roots, (vectors / roots).T / scale


def _is_positive(matrix: Array, reference: Array) -> bool:
    whiten = _whitener(reference)[1]
    return bool((np.linalg.eigvalsh(whiten @ matrix @ whiten.T) > 0).all())


def _excess(matrix: Array, reference: Array, least: float) -> Array:
    """Return matrix − reference, raised in each direction to `least` times the reference."""
    root, whiten = _whitener(reference)
    values, vectors = np.linalg.eigh(whiten @ matrix @ whiten.T)
    directions = root @ vectors
    return directions * np.maximum(values - 1, least) @ directions.T
