"""Covariances clustered one way or two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from ..estimation.estimate import Estimate
from ..linalg.absorbed import is_nested
from ..linalg.grids import Array, cross_products, flatten, inverse
from ..linalg.threads import parallel_map
from ..tuning import TUNING
from .allowances import Allowances, with_shrunken_excess
from .corrections import Correction, residual_df, share_left_by_absorbed

Clusters = Literal["entity", "time"] | Array  # an array holds a group number for each cell
SIDES = ("entity", "time")


def has_few_periods(shape: tuple[int, int]) -> bool:
    """Say whether the periods are too few to cluster by, while the entities are more."""
    return shape[1] < TUNING.short_panel and shape[1] < shape[0]


def period_shocks_pvalue(estimate: Estimate) -> float:
    """Test that the scores have mean zero in every period, with entities independent.

    This is Hotelling's test for each coefficient, combined by Bonferroni's rule.
    """
    pvalues = []
    for scores in estimate.outcome_weights * estimate.resid:
        count, df = len(scores), scores.shape[1] - 1
        totals, centred = scores.sum(axis=0), scores - scores.mean(axis=0)
        statistic = totals @ inverse(centred.T @ centred) @ totals * (count - df) / count / df
        pvalues.append(special.fdtrc(df, count - df, statistic))
    return float(min(pvalues) * len(pvalues))


def cluster_grid(clusters: Clusters, shape: tuple[int, ...]) -> Array:
    """Return the group number of each cell."""
    return np.indices(shape)[SIDES.index(clusters)] if isinstance(clusters, str) else clusters


def whole_units(clusters: Clusters, mask: Array | None) -> tuple[int, Array | None] | None:
    """If clusters are made of whole entities (axis 0) or periods (axis 1), return that axis and
    each one's cluster number; None in its place if each is a cluster of its own.
    """
    if isinstance(clusters, str):
        return SIDES.index(clusters), None
    seen = np.ones(clusters.shape, dtype=bool) if mask is None else mask
    for axis in (0, 1):
        highest = np.where(seen, clusters, -1).max(axis=1 - axis)
        if ((clusters == np.expand_dims(highest, 1 - axis)) | ~seen).all():
            groups = np.unique(highest, return_inverse=True)[1]
            return axis, groups if groups.max() + 1 < len(groups) else None
    return None


class Clustered(NamedTuple):
    """The fields of a `Covariance`, without its name."""

    matrix: Array
    df: float
    sampling_df: float
    repaired: bool = False


@dataclass(frozen=True)
class Clustering:
    """The sums of `weights`, of shape (K, N, T), times the errors, for which `resid` stands."""

    weights: Array
    resid: Array
    estimate: Estimate
    clusters: Sequence[Clusters]
    factors: Correction
    allowances: Allowances | None = None

    def covariance(self) -> Clustered:
        """Return the covariance of those sums."""
        if self.allowances is not None:
            _ = self._cells  # both directions need it, and one thread would wait for the other
        parts, counts = zip(*parallel_map(self._one_way, self.clusters), strict=True)
        # Each direction adds its own sampling noise to the variance estimate.
        df = max(1 / sum(1 / (count - 1) for count in counts), 1.0)
        if len(parts) == 1:
            return Clustered(parts[0], df, df)
        overlap = self._overlap()
        matrix = parts[0] + parts[1] - overlap
        if self.allowances is not None:
            # The second direction may not lower a variance (MacKinnon, Nielsen and Webb's rule).
            variances = np.max([np.diag(part) for part in (matrix, *parts)], axis=0)
            # The floor leaves only the noise of what each direction adds to the overlap.
            shares = [np.diag(part - overlap).clip(0) / (variances + 1e-300) for part in parts]
            noise = sum(np.mean(s**2) / (n - 1) for s, n in zip(shares, counts, strict=True))
            floored = with_variances(_floored(parts, overlap), variances)
            return Clustered(floored, df, 1 / max(float(noise), 1e-6))
        # A difference of matrices has smaller eigenvalues than a sum of as many squares. In
        # simulation, counting two thirds of them keeps the size of joint tests.
        if _is_positive(matrix, overlap):
            return Clustered(matrix, df, TUNING.two_way_joint_share * df)
        excesses = [np.maximum(np.diag(part - overlap), 0.0) for part in parts]
        floored = with_variances(_floored(parts, overlap), np.diag(overlap) + sum(excesses))
        return Clustered(floored, df, df, repaired=True)

    def as_fixest(self) -> Clustered:
        """Likewise with fixest's factor G/(G − 1) · (n − 1)/(n − K).

        K counts the coefficients, a constant, and all levels but one of each set of effects that
        is not nested in the clusters, even if other sets imply some of them.
        """
        estimate, plain = self.estimate, replace(self, factors=Correction(1.0, 1.0, 1.0))
        grids = [cluster_grid(side, self.resid.shape) for side in self.clusters]
        left = residual_df(estimate) - len(estimate.params)
        for units in map(np.asarray, np.indices(self.resid.shape)):
            if self._is_nested(units, grids):
                left += units.max()
        if (absorbed := estimate.problem.absorbed) is not None:
            trends = replace(absorbed, groups=[])
            left += absorbed.df() - min(trends.df(grid) for grid in grids)
            for levels in absorbed.groups:
                if not self._is_nested(levels, grids):
                    left -= len(np.unique(self._observed(levels))) - 1
        left = max(left + estimate.extra_rows, 1.0)
        count = estimate.nobs + estimate.problem.extra_rows[0]
        fewest = min(len(np.unique(self._observed(grid))) for grid in grids)
        found, factor = plain.covariance(), _few(fewest) * (count - 1) / left
        return found._replace(matrix=factor * found.matrix, df=fewest - 1)

    def _is_nested(self, levels: Array, clusters: list[Array]) -> bool:
        return any(is_nested(self._observed(levels), self._observed(grid)) for grid in clusters)

    def _one_way(self, clusters: Clusters) -> tuple[Array, int]:
        units = whole_units(clusters, self.estimate.mask)
        if units is None:
            groups = np.unique(self._observed(np.asarray(clusters)), return_inverse=True)[1]
            scores = (self._observed(grid * self.resid) for grid in self.weights)
            sums = np.array([np.bincount(groups, row) for row in scores])
            fewer = _few(sums.shape[1]) / _few(len(groups)) if self.factors.directional else 1.0
            return self.factors.cell * fewer * sums @ sums.T, sums.shape[1]
        axis, members = units
        across = (self.factors.entity, self.factors.time)[axis]
        count = size = self.resid.shape[axis]
        if members is not None:
            count = int(members.max()) + 1
            across *= self._for_groups(clusters, axis)
        if self.allowances is not None:
            matrix, shrinkage = self.allowances.cluster_matrix(
                self.weights, self.estimate.regressors, self.resid, axis, members
            )
            variances = across * np.diag(matrix)
            variances = with_shrunken_excess(variances, np.diag(self._cells), across * shrinkage)
            return with_variances(matrix, variances), count
        sums = np.einsum(f"kit,it->k{'it'[axis]}", self.weights, self.resid)
        if members is not None:
            sums = np.array([np.bincount(members, row) for row in sums])
            across *= _few(count) / _few(size) if self.factors.directional else 1.0
        return across * sums @ sums.T, count

    def _for_groups(self, clusters: Clusters, axis: int) -> float:
        """Take back the charge for absorbed effects that are nested in groups but not in units."""
        if self.estimate.problem.absorbed is None or not self.factors.directional:
            return 1.0
        units = cluster_grid("time" if axis else "entity", self.resid.shape)
        groups = cluster_grid(clusters, self.resid.shape)
        return share_left_by_absorbed(self.estimate, units) / share_left_by_absorbed(
            self.estimate, groups
        )

    @cached_property
    def _cells(self) -> Array:
        if self.allowances is not None:
            return self.factors.cell * self.allowances.cell_matrix(self.weights, self.resid)
        return self.factors.cell * cross_products(self.weights, self.resid * self.resid)

    def _overlap(self) -> Array:
        """Return the part that both directions count."""
        if all(isinstance(side, str) for side in self.clusters):
            return self._cells
        first, second = (cluster_grid(side, self.resid.shape) for side in self.clusters)
        crossed = first * (second.max() + 1) + second
        if len(np.unique(self._observed(crossed))) == self.estimate.nobs:
            return self._cells
        return self._one_way(crossed)[0]

    def _observed(self, grid: Array) -> Array:
        return grid.ravel() if self.estimate.mask is None else grid[self.estimate.mask]


def largest_leverage(estimate: Estimate, clusters: Clusters) -> Array:
    """Return the largest share of each coefficient's information that lies in one cluster."""
    if isinstance(clusters, str):
        sums = "kit,kit->k" + "it"[SIDES.index(clusters)]
        return np.einsum(sums, estimate.outcome_weights, estimate.regressors).max(axis=1)
    groups = np.unique(clusters, return_inverse=True)[1].ravel()
    cells = flatten(estimate.outcome_weights * estimate.regressors)
    return np.array([np.bincount(groups, row).max() for row in cells])


def _few(count: int) -> float:
    return count / (count - 1)


def _floored(parts: Sequence[Array], overlap: Array) -> Array:
    """Add to the overlap what each direction has in excess of it, which is always valid."""
    return overlap + sum(_excess(part, overlap) for part in parts)


def with_variances(matrix: Array, variances: Array) -> Array:
    """Keep the correlations of a matrix, and give it these variances.

    A floor for matrices would raise each variance by more, the more regressors there are.
    """
    scale = np.sqrt(variances / np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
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


def _excess(matrix: Array, reference: Array) -> Array:
    """Return matrix − reference, raised to zero in each direction where it is negative."""
    root, whiten = _whitener(reference)
    values, vectors = np.linalg.eigh(whiten @ matrix @ whiten.T)
    directions = root @ vectors
    return directions * np.maximum(values - 1, 0.0) @ directions.T
