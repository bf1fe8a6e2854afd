"""A few points that stand for many, chosen without random numbers or regard to their order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array

_MOST_CANDIDATES = 2400  # points from which landmarks are chosen


@dataclass(frozen=True)
class Landmarks:
    """Which points stand for all. They are named by position, so they follow when points move.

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
    def among(cls, points: Array, count: int) -> Landmarks:
        """Choose at most `count`, from centred points evenly spaced in their ranking by length."""
        ranking = np.argsort(-np.einsum("id,id->i", points, points))
        sample, candidates = (
            ranking[np.linspace(0, len(points) - 1, min(size, len(points))).round().astype(int)]
            for size in (count, max(_MOST_CANDIDATES, count))
        )
        sampled, cells = np.zeros(len(points), dtype=bool), np.full(len(points), -1)
        sampled[sample], cells[candidates] = True, _covering(points[candidates], count)
        return cls(sampled, cells)

    def take(self, positions: Array) -> Landmarks | None:
        """Keep some of the points; None if that leaves under half of the sample."""
        kept = Landmarks(self.sampled[positions], self.cells[positions])
        return kept if 2 * kept.sampled.sum() >= self.sampled.sum() else None

    def centres(self, points: Array) -> Array:
        """Return the mean of each cell that is not empty."""
        inside = np.flatnonzero(self.cells >= 0)
        cells = self.cells[inside]
        sums = np.zeros((cells.max() + 1, points.shape[1]))
        np.add.at(sums, cells, points[inside])
        sizes = np.bincount(cells)
        return sums[sizes > 0] / sizes[sizes > 0, None]


def distance_factors(first: Array, second: Array) -> tuple[Array, Array]:
    """Return two matrices whose product holds the squared distances between two sets of points."""
    own, theirs = (np.einsum("id,id->i", points, points) for points in (first, second))
    left = np.column_stack([first, own, np.ones(len(first))])
    return left, np.vstack([-2 * second.T, np.ones(len(second)), theirs])


def _covering(points: Array, count: int) -> Array:
    """Number the points by at most `count` small cells.

    Each cell grows from the point farthest from all earlier ones, so that outliers get their own.
    """
    left, right = distance_factors(points, points)
    distances = np.empty((count, len(points)))  # squared, from each cell's first point
    nearest, coincident = np.full(len(points), np.inf), 1e-12 * right[-1].max()
    cells = 0
    while cells < count and nearest[farthest := nearest.argmax()] > coincident:
        np.minimum(nearest, np.dot(left[farthest], right, out=distances[cells]), out=nearest)
        cells += 1
    return distances[:cells].argmin(axis=0)
