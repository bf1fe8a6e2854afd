"""Kernel ridge regression with a Matérn 3/2 kernel, in its eigenbasis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import pdist, squareform

from ..linalg.decompositions import relative_eigh
from ..linalg.dummies import group_sums
from ..linalg.grids import Array, row_blocks
from ..linalg.scales import precision_shares
from ..moment.parts import Distances, Geometry
from ..tuning import TUNING

_MOST_PROBED = 30  # axes; the default has fewer


@dataclass(frozen=True)
class RidgeBasis:
    """W = aa′ + U diag(w) U′, with U orthonormal and orthogonal to the constant a."""

    vectors: Array
    weights: Array
    constant: Array

    @property
    def root(self) -> Array:
        """B, with W = B B′."""
        return self.reweighted(np.diag(np.sqrt(self.weights)))

    def reweighted(self, mix: Array) -> Array:
        """Return that B when M M′ takes the place of diag(w), given M."""
        root = np.empty((len(self.vectors), 1 + mix.shape[1]))
        root[:, 0] = self.constant
        np.matmul(self.vectors, mix, out=root[:, 1:])
        return root

    @cached_property
    def trace(self) -> float:
        """That of W, without the constant."""
        return float(self.weights.sum())

    @cached_property
    def removed(self) -> Array:
        """The share of each direction's variance that I − W removes."""
        return self.weights * (2 - self.weights)

    @cached_property
    def residual_df(self) -> float:
        """The trace of (I − W)²."""
        return len(self.vectors) - 1 - float(self.removed.sum())


def choose_landmarks(geometry: Geometry, df: float, per_outlier: int) -> Landmarks | None:
    """Return those of the Nyström form, or None if the exact kernel is as quick.

    Its error in β̂ falls as the side grows, so a side of middling length gets extra ones.
    """
    size = len(geometry)
    count = int(TUNING.landmarks_per_df * df) + 2
    fewest = int(np.clip(TUNING.landmark_budget / size, count, count + TUNING.extra_landmarks))
    if isinstance(geometry, Distances) or size <= TUNING.points_per_landmark * fewest:
        return None
    landmarks = Landmarks.among(geometry.standardized(), count, fewest, per_outlier)
    return landmarks if size > TUNING.points_per_landmark * (landmarks.cells.max() + 1) else None


def ridge_basis(
    geometry: Geometry,
    df: float,
    length_scale: float,
    scale: Array | None = None,
    per_outlier: int = TUNING.landmarks_per_outlier,
) -> RidgeBasis:
    """Return the ridge smoother, with an unpenalised constant, whose trace is `df`.

    With the `scale` of each point's noise it is for values that are divided by that, so that loud
    points count less. Many points are represented by landmarks, with `per_outlier` more for each
    that lies far out.
    """
    size = len(geometry)
    scale = np.ones(size) if scale is None else scale
    shares = precision_shares(scale)
    landmarks = choose_landmarks(geometry, df, per_outlier)
    if landmarks is None or isinstance(geometry, Distances):
        distances = squareform(geometry.distances(), checks=False)
        kernel = _kernel_matrix(distances, length_scale * typical_distance(distances))
        kernel -= shares @ kernel
        kernel -= kernel @ shares[:, None]
        kernel /= np.outer(scale, scale)
        features = None
        strengths, vectors = np.linalg.eigh(kernel)
    else:
        features, among = _nystrom(geometry.standardized(), landmarks, length_scale)
        strengths, vectors = relative_eigh(_centre(features, shares, scale), among)
    # Subtracting the first eigenvalue that is left out lets the weights fade to zero at the cut.
    most = math.ceil(TUNING.directions_per_df * df)
    rounding = 1e-11 * np.sum(scale**-2.0)
    cut = max(strengths[-most - 1], 0.0) if most < len(strengths) else 0.0
    if (strengths > cut + rounding).sum() < df - 1:  # a tie, as between equidistant groups
        cut = 0.0
    kept = strengths > cut + rounding
    strengths = strengths[kept]
    vectors = vectors[:, kept]
    if features is not None:
        vectors = _multiply_in_place(features, vectors / np.sqrt(strengths))
    return RidgeBasis(vectors, _shrinkage(strengths - cut, df - 1), np.sqrt(shares))


def _matern(scaled: Array) -> Array:
    """Turn distances, in units of the length over √3, into the kernel's values, in place."""
    decay = np.exp(-scaled)
    scaled += 1
    scaled *= decay
    return scaled


def _kernel_matrix(distances: Array, length: float) -> Array:
    kernel = squareform(_matern(distances * (math.sqrt(3) / length)), checks=False)
    np.fill_diagonal(kernel, 1.0)
    return kernel


def _nystrom(points: Array, landmarks: Landmarks, length_scale: float) -> tuple[Array, Array]:
    """Return the kernel F between points and landmarks, and A among the landmarks: K ≈ FA⁻¹F′."""
    sample = points[landmarks.sampled]
    centres = np.vstack([landmarks.centres(points), landmarks.probes(points)])
    length = length_scale * typical_distance(pdist(sample))
    features = np.empty((len(points), len(centres)))
    # Distances from inner products lose the fewest digits near the origin, so the bulk goes there.
    origin = np.median(sample, axis=0)
    scale = math.sqrt(3) / length
    left, right = distance_factors((points - origin) * scale, (centres - origin) * scale)

    for rows in row_blocks(features.shape):
        block = np.matmul(left[rows], right, out=features[rows])
        _matern(np.sqrt(np.abs(block, out=block), out=block))

    return features, _kernel_matrix(pdist(centres), length) + 1e-8 * np.eye(len(centres))


def _centre(features: Array, shares: Array, scale: Array) -> Array:
    """Remove the columns' weighted means and divide by the scale, in place; return F′F."""
    means = shares @ features
    gram = np.zeros((len(means),) * 2)
    for rows in row_blocks(features.shape, 1024):
        block = features[rows]
        block -= means
        block /= scale[rows, None]
        gram += block.T @ block
    return gram


def _multiply_in_place(tall: Array, mix: Array) -> Array:
    """Return ``tall @ mix`` in the first columns of `tall`: fresh memory is slow to come by."""
    product = tall[:, : mix.shape[1]]
    for rows in row_blocks(tall.shape):
        product[rows] = tall[rows] @ mix
    return product


def _shrinkage(strengths: Array, total: float) -> Array:
    """Return s/(s + penalty), with the penalty at which these sum to `total`."""
    if total <= 0 or total >= len(strengths):
        return np.full(len(strengths), float(total > 0))

    def weights(log_penalty: float) -> Array:
        return strengths / (strengths + math.exp(log_penalty))

    largest = math.log(strengths.max())
    return weights(brentq(lambda at: weights(at).sum() - total, largest - 80, largest + 40))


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
    def among(cls, points: Array, count: int, fewest: int, per_outlier: int) -> Landmarks:
        """Choose `count` and more for outliers, or `fewest` if that is more.

        They come from centred points that are evenly spaced in their ranking by length.
        """
        ranking = np.argsort(-np.einsum("id,id->i", points, points))
        sample, candidates = (
            ranking[np.linspace(0, len(points) - 1, min(size, len(points))).round().astype(int)]
            for size in (max(count, fewest), max(TUNING.landmark_candidates, count, fewest))
        )
        reach = typical_distance(pdist(points[sample]))
        sampled = np.zeros(len(points), dtype=bool)
        cells = np.full(len(points), -1)
        sampled[sample] = True
        cells[candidates] = _covering(points[candidates], count, fewest, reach, per_outlier)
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
        sums = group_sums(points[inside], self.cells[inside])
        sizes = np.bincount(self.cells[inside])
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


def _covering(points: Array, count: int, fewest: int, reach: float, per_outlier: int) -> Array:
    """Number the points by small cells.

    Each cell grows from the point farthest from all earlier ones, so that outliers get their own.
    A point is an outlier if none of those is within `reach`.
    """
    left, right = distance_factors(points, points)
    most = max(count + TUNING.most_outlier_landmarks, fewest)
    distances = np.empty((most, len(points)))  # squared, from each cell's first point
    nearest = np.full(len(points), np.inf)
    coincident = 1e-12 * right[-1].max()
    cells = 0
    while cells < min(max(count, fewest), most):
        if (gap := nearest[farthest := nearest.argmax()]) <= coincident:
            break
        np.minimum(nearest, np.dot(left[farthest], right, out=distances[cells]), out=nearest)
        cells = cells + 1
        count = count + per_outlier * int(gap > reach**2)
    return distances[:cells].argmin(axis=0)
