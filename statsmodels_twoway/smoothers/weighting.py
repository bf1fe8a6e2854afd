"""Nadaraya-Watson weights, and the choice of their bandwidth."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from ..linalg.grids import Array
from ..messages import check_choice, check_positive, track
from ..tuning import TUNING
from .base import SideBySide, both_axes

Bandwidth = float | str | None

_LOG_BANDWIDTHS = math.log(1e-3), math.log(1e6)

KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda scaled: np.exp(-0.5 * scaled * scaled),
    "epanechnikov": lambda scaled: np.maximum(1 - scaled * scaled, 0.0),
}


@dataclass(frozen=True)
class BandwidthSmoother(SideBySide):
    """The settings of every smoother built from Nadaraya-Watson weights."""

    bandwidth: Bandwidth | tuple[Bandwidth, Bandwidth] = None
    kernel: str = "gaussian"
    flexibility: float = 1.0

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, KERNELS)
        check_positive("flexibility", self.flexibility)
        for value in both_axes("bandwidth", self.bandwidth):
            if isinstance(value, str):
                check_choice("bandwidth rule", value, ["cv"])
            else:
                check_positive("bandwidth", value)


def row_normalized(affinity: Array) -> Array:
    return affinity / affinity.sum(axis=1, keepdims=True)


def product_weights(points: Array, bandwidth: float, kernel: str) -> Array:
    """Return the weights of the product kernel between the rows of `points`."""
    scaled = points / bandwidth
    if kernel == "gaussian":
        return row_normalized(KERNELS[kernel](cdist(scaled, scaled)))
    affinity = np.ones((len(points), len(points)))
    for column in scaled.T:
        affinity *= KERNELS[kernel](column[:, None] - column)
    return row_normalized(affinity)


def cross_validate(weights: Callable[[float], Array], targets: Array) -> float:
    """Return the bandwidth that best predicts each point's row of `targets` from the others.

    The error is (I − W)z over the diagonal of I − W: exactly leave-one-out for a single kernel.
    A point with no neighbour in reach is predicted by the mean of the others. A bandwidth that
    spends more than half of the degrees of freedom is not considered.
    """
    size = len(targets)
    alone = targets * size / (size - 1)  # the targets have mean zero

    def loss(bandwidth: float) -> float:
        matrix = weights(bandwidth)
        if np.trace(matrix) > size / 2:
            return np.inf
        others = 1 - np.diag(matrix)[:, None]
        errors = (targets - matrix @ targets) / np.maximum(others, 1e-9)
        return float((np.where(others > 1e-9, errors, alone) ** 2).sum())

    candidates = np.geomspace(*TUNING.cv_bandwidths)
    losses = [loss(bandwidth) for bandwidth in track(candidates, "cross-validation")]
    return float(candidates[np.argmin(losses)])


def bandwidth_for_df(weights: Callable[[float], Array], df: float) -> float:
    """Return the bandwidth at which the weights have trace `df`."""

    def excess(log_bandwidth: float) -> float:
        return float(np.trace(weights(math.exp(log_bandwidth)))) - df

    if excess(_LOG_BANDWIDTHS[0]) <= 0:  # too few distinct points to spend that much
        return math.exp(_LOG_BANDWIDTHS[0])
    return math.exp(brentq(excess, *_LOG_BANDWIDTHS, xtol=1e-10))
