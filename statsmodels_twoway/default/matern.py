"""Kernel ridge regression with a Matérn 3/2 kernel, in its eigenbasis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array, cross_products, row_blocks
from .._geometry import Distances, Geometry
from .._parallel import each
from . import constants
from .landmarks import covering, representative

MOST_DF = 100  # for speed
LANDMARKS_PER_DF = 2.2  # of the Nyström form, which long sides take
_MOST_CANDIDATES = 2400  # points from which landmarks are chosen
_FEATURE_BUDGET = 4e5  # points times landmarks, up to which extra landmarks are cheap


@dataclass(frozen=True)
class RidgeBasis:
    """W = 11′/n + U diag(w) U′, with U orthonormal and orthogonal to the constant."""

    vectors: Array
    weights: Array

    @property
    def root(self) -> Array:
        """B, with W = B B′."""
        return self.reweighted(np.diag(np.sqrt(self.weights)))

    def reweighted(self, mix: Array) -> Array:
        """Return that B when M M′ takes the place of diag(w), given M."""
        root = np.empty((len(self.vectors), 1 + mix.shape[1]))
        root[:, 0] = len(root) ** -0.5
        each(lambda at: np.matmul(self.vectors[at], mix, out=root[at, 1:]), row_blocks(root.shape))
        return root

    @cached_property
    def removed(self) -> Array:
        """The share of each direction's variance that I − W removes."""
        return self.weights * (2 - self.weights)

    @cached_property
    def residual_df(self) -> float:
        """The trace of (I − W)²."""
        return len(self.vectors) - 1 - float(self.removed.sum())


def ridge_basis(geometry: Geometry, df: float, length_scale: float) -> RidgeBasis:
    """Return the ridge smoother, with an unpenalised constant, whose trace is `df`."""
    size, count = len(geometry), int(LANDMARKS_PER_DF * df) + 2
    if isinstance(geometry, Distances) or size <= 1.5 * count:
        distances = geometry.distances()
        kernel = matern(distances, length_scale * typical_distance(distances))
        kernel -= kernel.mean(axis=0)
        kernel -= kernel.mean(axis=1, keepdims=True)
        features, (strengths, vectors) = None, np.linalg.eigh(kernel)
    else:
        # The error in β̂ falls as the side grows, so sides of middling length get more landmarks.
        count = int(np.clip(min(size / 2, _FEATURE_BUDGET / size), count, 5 * count / 3))
        features, strengths, vectors = _nystrom(geometry.standardized(), count, length_scale)
    # Subtracting the first eigenvalue that is left out lets the weights fade to zero at the cut.
    most, rounding = math.ceil(constants.DIRECTIONS_PER_DF * df), 1e-11 * size
    cut = max(strengths[-most - 1], 0.0) if most < len(strengths) else 0.0
    if (strengths > cut + rounding).sum() < df - 1:  # a tie, as between equidistant groups
        cut = 0.0
    kept = strengths > cut + rounding
    strengths, vectors = strengths[kept], vectors[:, kept]
    if features is not None:
        vectors = _multiply_in_place(features, vectors / np.sqrt(strengths))
    return RidgeBasis(vectors, _shrinkage(strengths - cut, df - 1))


def matern(distances: Array, length: float) -> Array:
    scaled = distances * (-np.sqrt(3) / length)
    kernel = np.exp(scaled)
    kernel *= np.subtract(1, scaled, out=scaled)
    return kernel


def typical_distance(distances: Array) -> float:
    """Return the median distance between distinct points."""
    ties = np.count_nonzero(distances <= 1e-9 * distances.max())
    middle = (distances.size + ties) // 2
    return float(np.partition(distances, middle, axis=None)[middle]) if ties < middle else 1.0


def _nystrom(points: Array, count: int, length_scale: float) -> tuple[Array, Array, Array]:
    """Return centred features, the kernel's eigenvalues, and the map to its eigenvectors."""
    sample, candidates = representative(points, count, max(_MOST_CANDIDATES, count))
    length = length_scale * typical_distance(cdist(sample, sample))
    landmarks = covering(candidates, count)
    features = np.empty((len(points), len(landmarks)))

    def write(rows: slice) -> None:
        features[rows] = matern(cdist(points[rows], landmarks), length)

    each(write, row_blocks(features.shape))
    features -= np.ones(len(points)) @ features / len(points)

    inner = matern(cdist(landmarks, landmarks), length) + 1e-8 * np.eye(len(landmarks))
    whiten = np.linalg.inv(np.linalg.cholesky(inner)).T
    strengths, rotation = np.linalg.eigh(whiten.T @ cross_products(features.T) @ whiten)
    return features, strengths, whiten @ rotation


def _multiply_in_place(tall: Array, mix: Array) -> Array:
    """Return ``tall @ mix`` in the first columns of `tall`: fresh memory is slow to come by."""
    product = tall[:, : mix.shape[1]]
    each(lambda rows: np.copyto(product[rows], tall[rows] @ mix), row_blocks(tall.shape))
    return product


def _shrinkage(strengths: Array, total: float) -> Array:
    """Return s/(s + penalty), with the penalty at which these sum to `total`."""
    if total <= 0 or total >= len(strengths):
        return np.full(len(strengths), float(total > 0))
    # The sum is concave in 1/penalty, so Newton's method climbs to it from zero.
    precision = 0.0
    for _ in range(200):
        rest = 1 / (1 + precision * strengths)
        shortfall = total - (len(rest) - rest.sum())
        if shortfall < 1e-11 * total:
            break
        precision += shortfall / (strengths * rest @ rest)
    return 1 - rest
