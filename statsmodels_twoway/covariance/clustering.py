"""Covariances clustered one way or two, and their small-sample factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from ..linalg.dummies import group_sums, is_nested
from ..linalg.grids import (
    Array,
    cell_values,
    combine,
    cross_products,
    flatten,
    inner_products,
    inverse,
    seen_cells,
    whitener,
)
from ..linalg.projection import EFFECTS
from ..moment.estimate import Estimate
from ..tuning import TUNING
from .allowances import Allowances
from .matrices import Covariance, clear_excess, excess, mean_ratio, ratios

DfCorrection = Literal["adaptive", "directional", "trace", "wide", "rank", "fixest", "none"]
Clusters = Literal["entity", "time"] | Array  # an array holds a group number for each cell
SIDES = ("entity", "time")


@dataclass(frozen=True)
class Correction:
    """What multiplies a sum of squared scores, by the kind of cluster it is summed over."""

    entity: float
    time: float
    cell: float
    directional: bool = False


def residual_df(estimate: Estimate) -> float:
    """Return the observed cells less those spent on the heterogeneity and the absorbed effects."""
    df = estimate.effective_df
    return _cells_left(estimate, df.entity, df.time) * share_left_by_absorbed(estimate)


def share_left_by_absorbed(estimate: Estimate, within: Array | None = None) -> float:
    """Return the share of the degrees of freedom that the absorbed effects leave.

    Effects that are nested `within` a grid of clusters cost those clusters nothing.
    """
    if (absorbed := estimate.problem.absorbed) is None:
        return 1.0
    per_entity, per_period = EFFECTS[absorbed.effects]
    return max(1 - absorbed.df(within) / _cells_left(estimate, per_period, per_entity), 1e-12)


def correction(estimate: Estimate, kind: DfCorrection, debiased: bool) -> Correction:
    """Return the factors; with `debiased` they count the coefficients too."""
    n_entities, n_periods = estimate.resid.shape
    df = estimate.effective_df
    entity = df.entity
    time = df.time
    absorbed = share_left_by_absorbed(estimate)
    if kind == "wide":
        # Half of the observed points at most, on each side.
        entity = min(1.5 * max(entity, df.nominal[0]), estimate.nobs / n_periods / 2)
        time = min(1.5 * max(time, df.nominal[1]), estimate.nobs / n_entities / 2)
    elif kind == "none":
        entity = 0.0
        time = 0.0
        absorbed = 1.0
    elif kind == "rank":
        if df.n_factors is None:
            raise ValueError(
                "df_correction='rank' counts first-step factors, and this fit has none. "
                "Use df_correction='trace'."
            )
        entity = time = df.n_factors

    left = max(_cells_left(estimate, entity, time) * absorbed, len(estimate.params) + 1)
    cell = estimate.nobs / (left - debiased * len(estimate.params))
    if kind not in ("adaptive", "directional"):
        return Correction(cell, cell, cell)
    # A cluster's sum already reflects the smoothing inside the cluster, so it needs only the
    # factor for the smoothing across clusters.
    across_entities = estimate.nobs / _cells_left(estimate, entity, 0.0)
    across_periods = estimate.nobs / _cells_left(estimate, 0.0, time)
    if estimate.problem.absorbed is not None:
        entities, periods = map(np.asarray, np.indices(estimate.resid.shape))
        across_periods *= share_left_by_absorbed(estimate, entities) / absorbed
        across_entities *= share_left_by_absorbed(estimate, periods) / absorbed
    return Correction(cell / across_periods, cell / across_entities, cell, directional=True)


def _cells_left(estimate: Estimate, entity: float, time: float) -> float:
    """Return (N − tr W₁)(T − tr W₂), or its count over the observed cells."""
    n_entities, n_periods = estimate.resid.shape
    if estimate.mask is None:
        return (n_entities - entity) * (n_periods - time)
    per_period = np.minimum(estimate.mask.sum(axis=0), entity).sum()
    per_entity = np.minimum(estimate.mask.sum(axis=1), time).sum()
    return float(estimate.nobs - per_period - per_entity + entity * time)


def has_few_periods(shape: tuple[int, int]) -> bool:
    """Say whether the periods are too few to cluster by, while the entities are more."""
    return shape[1] < TUNING.short_panel and shape[1] < shape[0]


def period_shocks_pvalue(estimate: Estimate) -> float:
    """Test that the scores have mean zero in every period, with entities independent.

    This is Hotelling's test for each of K combinations of the coefficients, joined by Bonferroni's
    rule. The combinations are those that are uncorrelated under both the usual and the robust
    covariance, so that the coding of the regressors plays no part.
    """
    pvalues = []
    weights = estimate.outcome_weights
    axes = ratios(cross_products(weights, estimate.resid**2), estimate.bread)[1]
    for scores in combine(axes.T @ estimate.gram, weights) * estimate.resid:
        count = len(scores)
        df = scores.shape[1] - 1
        totals = scores.sum(axis=0)
        centred = scores - scores.mean(axis=0)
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
    seen = seen_cells(mask, clusters.shape)
    for axis in (0, 1):
        highest = np.where(seen, clusters, -1).max(axis=1 - axis)
        if ((clusters == np.expand_dims(highest, 1 - axis)) | ~seen).all():
            groups = np.unique(highest, return_inverse=True)[1]
            return axis, groups if groups.max() + 1 < len(groups) else None
    return None


@dataclass(frozen=True)
class Clustering:
    """The sums of `weights`, of shape (K, N, T), times the errors, for which `resid` stands.

    `allowances` apply to the sums behind the `estimate` itself. If `floored`, a second way of
    clustering never lowers the covariance.

    One way, the covariance is V = Σ S_g S_g′, where S_g is the sum of those scores in cluster g.
    Two ways, it is V₁ + V₂ − V₁₂, where V₁₂ clusters by the intersections of both.

    References
    ----------
    Cameron, Gelbach and Miller (2011), Robust inference with multiway clustering, Journal of
    Business & Economic Statistics.
    """

    weights: Array
    resid: Array
    estimate: Estimate
    clusters: Sequence[Clusters]
    factors: Correction
    allowances: Allowances | None = None
    floored: bool = False

    def covariance(self) -> Covariance:
        """Return the covariance of those sums; two ways, V₁ + V₂ − V₁₂ if that may stand."""

        parts, counts = zip(*map(self._one_way, self.clusters), strict=True)
        # Each direction adds its own sampling noise to the variance estimate.
        df = max(1 / sum(1 / (count - 1) for count in counts), 1.0)
        if self.allowances is not None:
            df = max(min(df, *map(self._effective_clusters, self.clusters)), 1.0)
        if len(parts) == 1:
            return Covariance(parts[0], df, sampling_df=df)
        overlap = self._overlap()
        matrix = parts[0] + parts[1] - overlap
        if self.floored:
            matrix, sampling_df = _two_way_with_floor(parts, counts, overlap)
            return Covariance(matrix, df, sampling_df=sampling_df)
        if (ratios(matrix, overlap)[0] > 1e-9).all():
            # A difference of matrices has smaller eigenvalues than a sum of as many squares. In
            # simulation, counting two thirds of them keeps the size of joint tests.
            return Covariance(matrix, df, sampling_df=TUNING.two_way_joint_share * df)
        excesses = map(clear_excess, parts, (overlap, overlap), counts)
        return Covariance(overlap + sum(excesses), df, sampling_df=df, repaired=True)

    def as_fixest(self, nested_levels: int = 0) -> Covariance:
        """Likewise with fixest's factor G/(G − 1) · (n − 1)/(n − K).

        K counts the coefficients, a constant, and all levels but one of each set of effects that
        is not nested in the clusters, even if other sets imply some of them.
        """
        estimate = self.estimate
        plain = replace(self, factors=Correction(1.0, 1.0, 1.0))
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
                    left -= len(np.unique(cell_values(levels, self.estimate.mask))) - 1
        left = max(left + estimate.extra_rows + nested_levels, 1.0)
        count = estimate.nobs + estimate.problem.extra_rows[0]
        fewest = min(len(np.unique(cell_values(grid, self.estimate.mask))) for grid in grids)
        found = plain.covariance()
        factor = _few(fewest) * (count - 1) / left
        return replace(found, matrix=factor * found.matrix, df=fewest - 1)

    def with_pairs(self, two_way: Covariance) -> Covariance:
        """Let any two cells be correlated if they share a member, on either side.

        This is the dyadic covariance of Fafchamps and Gubert (2007). With r and c a member's sums
        of scores as a row and as a column, it adds Σ (rc′ + cr′) − Σ sᵢⱼsⱼᵢ′ to the two-way one.
        As there, neither the reverse pairs nor the other terms may lower it.
        """
        partners = self.estimate.problem.data.partners
        assert partners is not None
        rows = np.flatnonzero(partners >= 0)
        scores = self.weights * self.resid
        block = scores[:, rows][:, :, partners[rows]]
        reverse = self.factors.cell * inner_products(block, block.swapaxes(1, 2))
        cross = scores.sum(axis=2)[:, rows] @ scores.sum(axis=1)[:, partners[rows]].T
        cross = np.sqrt(self.factors.entity * self.factors.time) * (cross + cross.T) - 2 * reverse
        matrix = two_way.matrix + excess(two_way.matrix + reverse, two_way.matrix)
        matrix = matrix + clear_excess(self._cells + cross, self._cells, len(rows))
        return replace(two_way, matrix=matrix)

    def _effective_clusters(self, clusters: Clusters) -> float:
        """Return Satterthwaite's count of the clusters of entities that carry the variance.

        That is 1/Σ (1 − h)² s², where a cluster has the share s of the squared scores and the
        leverage h on β̂. What it borrows from the others, in proportion to h, is well measured.
        """
        assert self.allowances is not None
        axis, groups = whole_units(clusters, self.estimate.mask) or (1, None)
        if axis == 1:
            return np.inf
        scores = combine(whitener(self._cells), self.weights)
        squares = np.einsum("kit,kit->it", scores, scores)
        shares = group_sums(np.einsum("it,it->i", squares, self.resid**2), groups)
        own = self.estimate.leverages[0]
        shares *= (1 - group_sums(own, groups) / len(self.weights)) / (shares.sum() or 1.0)
        return 1 / (self.allowances.symmetry * float(shares @ shares) + 1e-300)

    def _is_nested(self, levels: Array, clusters: list[Array]) -> bool:
        return any(
            is_nested(
                cell_values(levels, self.estimate.mask), cell_values(grid, self.estimate.mask)
            )
            for grid in clusters
        )

    def _one_way(self, clusters: Clusters) -> tuple[Array, int]:
        units = whole_units(clusters, self.estimate.mask)
        if units is None:
            groups = np.unique(
                cell_values(np.asarray(clusters), self.estimate.mask), return_inverse=True
            )[1]
            scores = (cell_values(grid * self.resid, self.estimate.mask) for grid in self.weights)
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
            matrix, shrinkage = self.allowances.cluster_matrix(self.estimate, axis, members)
            # Smoothing shrinks independent noise by 1 − leverage in variance, but a cluster's own
            # slope or slow shock by that much in size, and so by its square in variance.
            dependence = clear_excess(across * matrix, self._cells, count)
            return across * matrix + max(across * shrinkage - 1, 0.0) * dependence, count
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
        return self.factors.cell * cross_products(self.weights, self.resid * self.resid)

    def _overlap(self) -> Array:
        """Return the part that both directions count."""
        if all(isinstance(side, str) for side in self.clusters):
            return self._cells
        first, second = (cluster_grid(side, self.resid.shape) for side in self.clusters)
        crossed = first * (second.max() + 1) + second
        if len(np.unique(cell_values(crossed, self.estimate.mask))) == self.estimate.nobs:
            return self._cells
        return self._one_way(crossed)[0]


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


def _two_way_with_floor(
    parts: Sequence[Array], counts: Sequence[int], overlap: Array
) -> tuple[Array, float]:
    """Return V₁ plus the excess of V₂ over the overlap, and the number of sums that this is worth.

    V₁ is the direction with more clusters. With one regressor the result is the largest of V₁, V₂
    and V₁ + V₂ − V₁₂, as MacKinnon, Nielsen and Webb propose.
    """
    sizes = [mean_ratio(part, overlap) for part in parts]
    second, first = sorted((0, 1), key=lambda side: (counts[side], sizes[side]))
    added = clear_excess(parts[second], min(sizes[first], 1.0) * overlap, counts[second])
    matrix = parts[first] + added
    shares = ratios(added, matrix)[0] if matrix.any() else np.zeros(1)
    noise = (1 - shares) ** 2 / (counts[first] - 1) + shares**2 / (counts[second] - 1)
    return matrix, 1 / float(noise.mean())
