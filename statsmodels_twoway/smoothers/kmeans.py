"""Means within k-means groups, as in Beyhum and Mugnier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from ..estimation.data import PanelArrays
from ..estimation.geometry import Geometry, need_coordinates
from ..estimation.weights import GroupMeans, Operator
from ..linalg.grids import Array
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
    """Lloyd's algorithm, with all starts run at once."""

    def __init__(self, points: Array, n_starts: int, random_state: int) -> None:
        self.points, self.n_starts, self.random_state = points, n_starts, random_state
        self.tree = linkage(points, "ward")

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
        groups = np.vstack([ward, self._seeded_groups(count)])
        for _ in range(100):
            centres = self._centres(groups, count)
            closeness = self.points @ centres.transpose(0, 2, 1)
            closeness -= 0.5 * (centres * centres).sum(axis=2)[:, None]
            previous, groups = groups, closeness.argmax(axis=2)
            if np.array_equal(previous, groups):
                break
        own = np.take_along_axis(self._centres(groups, count), groups[:, :, None], axis=1)
        squares = ((self.points - own) ** 2).sum(axis=(1, 2))
        return groups[squares.argmin()], float(squares.min())

    def _centres(self, groups: Array, count: int) -> Array:
        slots = (groups + count * np.arange(len(groups))[:, None]).ravel()
        total = count * len(groups)
        sums = [np.bincount(slots, np.tile(axis, len(groups)), total) for axis in self.points.T]
        centres = np.array(sums) / np.maximum(np.bincount(slots, minlength=total), 1)
        return centres.T.reshape(len(groups), count, -1)

    def _seeded_groups(self, count: int) -> Array:
        """Draw k-means++ seeds for each start, and assign each point to its nearest."""
        draws = np.random.default_rng(self.random_state).random((count, self.n_starts, 1))
        nearest = np.full((self.n_starts, len(self.points)), np.inf)
        groups, odds = np.zeros(nearest.shape, dtype=int), np.ones(nearest.shape)
        for group, draw in enumerate(draws):
            ladder = odds.cumsum(axis=1)
            seeds = self.points[(ladder < draw * ladder[:, -1:]).sum(axis=1)]
            squares = sum((axis - seeds[:, [k]]) ** 2 for k, axis in enumerate(self.points.T))
            groups[squares < nearest] = group
            odds = nearest = np.minimum(nearest, squares)
        return groups
