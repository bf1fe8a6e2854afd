"""Smoothers that are least-squares projections: on a constant, on groups or on polynomials."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.cluster.vq import kmeans, kmeans2, vq

from ..linalg.dummies import group_sums
from ..linalg.grids import Array
from ..messages import check_count
from ..moment.data import PanelArrays
from ..moment.parts import (
    Geometry,
    GroupMeans,
    Operator,
    Symmetric,
    check_dense,
    need_coordinates,
    projection,
)
from ..tuning import TUNING
from .base import SideBySide, both_axes, for_axis, usual_df


@dataclass(frozen=True)
class AverageSmoother(SideBySide):
    """Equal weights whatever the proxies, which gives the two-way fixed effects estimator."""

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        return projection(np.empty((len(geometry), 0)))


@dataclass(frozen=True)
class KMeansSmoother(SideBySide):
    """Group entities, and periods, by k-means on the proxies; average within groups.

    Parameters
    ----------
    n_groups : int or (int, int), optional
        For both sides, or for (entity, time). By default, with moment proxies, the fewest groups
        whose mean squared distance to their centres is within the sampling noise of the moments
        (Beyhum and Mugnier's rule), but at most half as many groups as points; with other
        proxies, min(2.5 √n, n/2.5) groups on n points.
    n_starts : int, default 20
        Random starts of Lloyd's algorithm, beside one from Ward's hierarchy.
    random_state : int, default 0
        Seeds the starts.

    References
    ----------
    Beyhum and Mugnier, Inference after discretizing unobserved heterogeneity.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import KMeansSmoother
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, smoother=KMeansSmoother())
    """

    n_groups: int | tuple[int, int] | None = None
    n_starts: int = 20
    random_state: int = 0

    def __post_init__(self) -> None:
        check_count("n_starts", self.n_starts, 1)
        for value in both_axes("n_groups", self.n_groups):
            check_count("n_groups", value, 1)

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        check_dense(max(data.shape), "The k-means smoother")
        coordinates = need_coordinates(geometry, "kmeans")
        size = len(coordinates)
        noise = coordinates.noise
        points = coordinates.standardized()
        if points.shape[1] == 0:
            return GroupMeans(np.zeros(size, dtype=int))
        if noise is not None:
            points = coordinates.values - coordinates.values.mean(axis=0)
        # Random starts pick rows by position, so put the rows in an order of their own.
        order = np.argsort((points * points).sum(axis=1), kind="stable")
        search = _KMeans(points[order], self.n_starts, self.random_state)

        count = for_axis(self.n_groups, axis)
        if count is not None and count >= size:
            raise ValueError(f"n_groups must be below the {size} points it groups; lower it.")
        if count is None and noise is not None:
            groups = search.fewest_within(noise * size)
        else:
            groups = search.solve(count or int(usual_df(size)))[0]
        return GroupMeans(np.unique(groups, return_inverse=True)[1][np.argsort(order)])


class _KMeans:
    """Lloyd's algorithm, from Ward's groups and from k-means++ seeds."""

    def __init__(self, points: Array, n_starts: int, random_state: int) -> None:
        self.points = points
        self.n_starts = n_starts
        self.random_state = random_state
        self.tree = linkage(points, "ward")
        self.n_distinct = len(np.unique(points, axis=0))

    def fewest_within(self, allowed: float) -> Array:
        """Return the coarsest grouping whose sum of squares is at most `allowed`."""
        # Ward's sums of squares bound those of k-means, so the search only has to go down.
        ward = np.cumsum(self.tree[:, 2] ** 2 / 2)
        count = min(len(self.points) - int((ward <= allowed).sum()), len(self.points) // 2)
        groups = self.solve(count)[0]
        for fewer in range(count - 1, 0, -1):
            candidate, squares = self.solve(fewer)
            if squares > allowed:
                break
            groups = candidate
        return groups

    def solve(self, count: int) -> tuple[Array, float]:
        """Return the best grouping found, and its sum of squares."""
        ward = fcluster(self.tree, count, "maxclust") - 1
        starts = [group_sums(self.points, ward) / np.bincount(ward)[:, None]]
        rng = np.random.default_rng(self.random_state)
        if count < self.n_distinct:  # else Ward's groups are exact
            for _ in range(self.n_starts):
                starts.append(kmeans2(self.points, count, 1, minit="++", seed=rng)[0])
        fits = [vq(self.points, kmeans(self.points, start, thresh=1e-12)[0]) for start in starts]
        groups, distances = min(fits, key=lambda fit: fit[1] @ fit[1])
        return groups, float(distances @ distances)


@dataclass(frozen=True)
class PairsSmoother(SideBySide):
    """Join nearest neighbours until every group has two or three members; average within them.

    The closest point that has no group joins its nearest neighbour. A group that reaches four
    is cut into the two pairs with the least total distance.

    References
    ----------
    Freeman and Weidner (2023), Linear panel regressions with two-way unobserved heterogeneity,
    Journal of Econometrics.
    """

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        check_dense(max(data.shape), "The pairs smoother")
        apart = geometry.distances() + np.diag(np.full(len(geometry), np.inf))
        members = [[point] for point in range(len(apart))]
        for point in np.argsort(apart.min(axis=1), kind="stable"):
            if len(members[point]) > 1:
                continue
            joined = [[*members[apart[point].argmin()], point]]
            if len(joined[0]) == 4:
                a, b, c, d = joined[0]
                cuts = [[[a, b], [c, d]], [[a, c], [b, d]], [[a, d], [b, c]]]
                joined = min(cuts, key=lambda cut: sum(apart[i, j] for i, j in cut))
            for group in joined:
                for member in group:
                    members[member] = group
        return GroupMeans(np.unique([min(group) for group in members], return_inverse=True)[1])


@dataclass(frozen=True)
class SeriesSmoother(SideBySide):
    """Least squares on a polynomial in the proxies.

    The weights are P(P′P)⁻¹P′, where P has a column for each monomial.

    Parameters
    ----------
    degree : int, optional
        Use every monomial up to this total degree; 1 is the linear projection of a factor
        model. By default, min(2.5 √n, n/2.5, 200) monomials on n points, preferring low
        degrees and strong proxies. With holes, a fit above degree 1 is shrunk by a thousandth.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import SeriesSmoother
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, smoother=SeriesSmoother())
    """

    degree: int | None = None

    def __post_init__(self) -> None:
        if self.degree is not None:
            check_count("degree", self.degree, 0)

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        points = need_coordinates(geometry, "series").standardized()
        size, width = points.shape
        if self.degree is None:
            terms = _leading_monomials(
                points.std(axis=0), min(int(usual_df(size)), TUNING.most_terms)
            )
        elif math.comb(width + self.degree, width) >= size:
            raise ValueError(
                f"A polynomial of degree {self.degree} in {width} proxies fits all {size} points "
                "exactly. Lower the degree, or use fewer proxies."
            )
        else:
            terms = _monomials(width, self.degree)
        columns = np.empty((size, len(terms)))
        for position, term in enumerate(terms):
            columns[:, position] = points[:, term].prod(axis=1)
        weights = projection(columns)
        degree = max(map(len, terms), default=0)
        if data.mask is not None and degree > 1:
            weights = _shrunk(weights)
        weights.tuning["degree"] = degree
        return weights


def _shrunk(weights: Symmetric) -> Symmetric:
    """Shrink all but the constant a little: on a short spell, polynomials are nearly collinear."""
    root = np.linalg.svd(weights.root - weights.root.mean(axis=0), full_matrices=False)[0][:, :-1]
    constant = np.full((len(root), 1), len(root) ** -0.5)
    return Symmetric(np.hstack([constant, root * (1 - TUNING.series_shrinkage) ** 0.5]))


def _monomials(width: int, degree: int) -> list[list[int]]:
    """List each monomial as the columns that it multiplies."""
    return [
        list(term)
        for order in range(1, degree + 1)
        for term in combinations_with_replacement(range(width), order)
    ]


def _leading_monomials(spreads: Array, count: int) -> list[list[int]]:
    degree = 1
    while degree < TUNING.most_degree and math.comb(len(spreads) + degree, degree) < 20 * count:
        degree += 1
    importance = np.log(0.5 * spreads).round(9)  # rounded, so that equal spreads tie exactly
    terms = _monomials(len(spreads), degree)
    return sorted(terms, key=lambda term: -round(importance[term].sum(), 7))[: count - 1]
