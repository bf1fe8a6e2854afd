"""Means within k-means groups, as in Beyhum and Mugnier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.cluster.vq import kmeans, kmeans2, vq

from ..estimation.data import PanelArrays
from ..estimation.geometry import Geometry, need_coordinates
from ..estimation.weights import GroupMeans, Operator
from ..linalg.grids import Array
from ..linalg.groups import group_sums
from ..messages import check_count
from .base import SideBySide, both_axes, check_dense, for_axis, usual_df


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
        size, noise = len(coordinates), coordinates.noise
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
        self.points, self.n_starts, self.random_state = points, n_starts, random_state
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
