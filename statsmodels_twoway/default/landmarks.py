"""A few points that stand for many, chosen without random numbers or regard to their order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from ..linalg.grids import Array
from ..linalg.groups import group_sums
from ..tuning import TUNING

_MOST_PROBED = 30  # axes; the default has fewer


@dataclass(frozen=True)
class Landmarks:
    """Which points stand for all.

    Attributes
    ----------
    sampled : ndarray of bool
        Whether each point is in a small representative sample.
    cells : ndarray of int
        The number of each point's cell, or −1. A landmark is the centre of a cell.
    """

    sampled: Array
    cells: Array

    @classmethod
    def among(cls, points: Array, count: int, fewest: int = 0) -> Landmarks:
        """Choose `count` and more for outliers, or `fewest` if that is more.

        They come from centred points that are evenly spaced in their ranking by length.
        """
        ranking = np.argsort(-np.einsum("id,id->i", points, points))
        sample, candidates = (
            ranking[np.linspace(0, len(points) - 1, min(size, len(points))).round().astype(int)]
            for size in (max(count, fewest), max(TUNING.landmark_candidates, count, fewest))
        )
        reach = typical_distance(pdist(points[sample]))
        sampled, cells = np.zeros(len(points), dtype=bool), np.full(len(points), -1)
        sampled[sample] = True
        cells[candidates] = _covering(points[candidates], count, fewest, reach)
        return cls(sampled, cells)

    def probes(self, points: Array) -> Array:
        """Return pairs of points that differ along one axis, at two places on the first.

        Centres average the narrow axes away. Without these the kernel would lack even the linear
        functions of them, which on a long side moves β̂ by up to a third of its error.
        """
        inside = points[self.cells >= 0]
        middle = np.median(inside, axis=0)
        steps = np.diag(np.abs(inside - middle).mean(axis=0))[:_MOST_PROBED]
        return np.vstack([middle + a * steps[:1] + b * steps for a in (1, -1) for b in (1, -1)])

    def centres(self, points: Array) -> Array:
        """Return the mean of each cell that is not empty."""
        inside = np.flatnonzero(self.cells >= 0)
        sums, sizes = (
            group_sums(points[inside], self.cells[inside]),
            np.bincount(self.cells[inside]),
        )
        return sums[sizes > 0] / sizes[sizes > 0, None]


def typical_distance(distances: Array) -> float:
    """Return the median distance between distinct points, given that of each pair."""
    ties = np.count_nonzero(distances <= 1e-9 * distances.max(initial=0.0))
    middle = (distances.size + ties) // 2
    return float(np.partition(distances, middle)[middle]) if ties < distances.size else 1.0


def distance_factors(first: Array, second: Array) -> tuple[Array, Array]:
    """Return two matrices whose product holds the squared distances between two sets of points."""
    own, theirs = (np.einsum("id,id->i", points, points) for points in (first, second))
    left = np.column_stack([first, own, np.ones(len(first))])
    return left, np.vstack([-2 * second.T, np.ones(len(second)), theirs])


def _covering(points: Array, count: int, fewest: int, reach: float) -> Array:
    """Number the points by small cells.

    Each cell grows from the point farthest from all earlier ones, so that outliers get their own.
    A point is an outlier if none of those is within `reach`.
    """
    left, right = distance_factors(points, points)
    most = max(count + TUNING.most_outlier_landmarks, fewest)
    distances = np.empty((most, len(points)))  # squared, from each cell's first point
    nearest, coincident = np.full(len(points), np.inf), 1e-12 * right[-1].max()
    cells = 0
    while cells < min(max(count, fewest), most):
        if (gap := nearest[farthest := nearest.argmax()]) <= coincident:
            break
        np.minimum(nearest, np.dot(left[farthest], right, out=distances[cells]), out=nearest)
        cells, count = cells + 1, count + TUNING.landmarks_per_outlier * int(gap > reach**2)
    return distances[:cells].argmin(axis=0)
