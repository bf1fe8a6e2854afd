"""A few points that stand for many, chosen without random numbers or regard to their order."""

from __future__ import annotations

import numpy as np

from .._arrays import Array


def representative(points: Array, *counts: int) -> list[Array]:
    """Return samples of centred points, evenly spaced in their ranking by falling length."""
    ranking = np.argsort(-np.einsum("id,id->i", points, points))
    spaced = (np.linspace(0, len(points) - 1, min(count, len(points))) for count in counts)
    return [points[ranking[places.round().astype(int)]] for places in spaced]


def distance_factors(first: Array, second: Array) -> tuple[Array, Array]:
    """Return two matrices whose product holds the squared distances between two sets of points."""
    own, theirs = (np.einsum("id,id->i", points, points) for points in (first, second))
    left = np.column_stack([first, own, np.ones(len(first))])
    return left, np.vstack([-2 * second.T, np.ones(len(second)), theirs])


def covering(points: Array, count: int) -> Array:
    """Return the centres of at most `count` small cells that cover the points.

    Each cell grows from the point farthest from all earlier ones, so that outliers get their own.
    """
    left, right = distance_factors(points, points)
    distances = np.empty((count, len(points)))  # squared, from each cell's first point
    nearest, coincident = np.full(len(points), np.inf), 1e-12 * right[-1].max()
    cells = 0
    while cells < count and nearest[farthest := nearest.argmax()] > coincident:
        np.minimum(nearest, np.dot(left[farthest], right, out=distances[cells]), out=nearest)
        cells += 1
    members = distances[:cells].argmin(axis=0) == np.arange(cells)[:, None]
    return members @ points / members.sum(axis=1, keepdims=True)
