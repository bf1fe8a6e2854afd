"""The backfitting of the paper's Algorithm 1: one kernel regression per proxy, in turn."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ..linalg.grids import Array
from ..messages import check_choice, check_count
from ..moment.data import PanelArrays
from ..moment.parts import (
    Backfit,
    Coordinates,
    Dense,
    Geometry,
    Operator,
    Symmetric,
    check_dense,
    need_coordinates,
    projection,
)
from ..tuning import TUNING
from .base import for_axis, tuning_targets
from .kernel import (
    KERNELS,
    BandwidthSmoother,
    KernelSmoother,
    MultiIndexSmoother,
    cross_validate,
    product_weights,
)

_CV_LIMIT = 2000


@dataclass(frozen=True)
class AdditiveSmoother(BandwidthSmoother):
    """The paper's weighted-within transformation: I − W = Π (I − Sᵣ), a kernel Sᵣ per proxy.

    Sᵣ holds the Nadaraya-Watson weights on the r-th proxy alone, and W is the resulting smoother.

    Parameters
    ----------
    bandwidth : float, "cv" or an (entity, time) pair of them, optional
        In standard deviations of the proxies; by default the paper's √(25 / min(N, T)).
    kernel : {"gaussian", "epanechnikov"}
        exp(−u²/2) or max(1 − u², 0), with u the difference over the bandwidth.
    flexibility : float, default 1.0
        Divides the bandwidth.
    sweeps : int, default 1
        Rounds through the proxies. Each one spends more degrees of freedom, so this is a tuning
        value and not something to iterate to convergence.
    start : {None, "factors", "multi-index"}, KernelSmoother or MultiIndexSmoother
        What to remove before the first sweep (the paper's section 4.4): the first-step factors,
        the multi-index fit at the same bandwidth, or the fit of a smoother with its own tuning.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    Algorithm 1.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import AdditiveSmoother
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, smoother=AdditiveSmoother(sweeps=2))
    """

    sweeps: int = 1
    start: str | KernelSmoother | MultiIndexSmoother | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("sweeps", self.sweeps, 1)
        if not isinstance(self.start, KernelSmoother | MultiIndexSmoother):
            check_choice("start", self.start, [None, "factors", "multi-index"])

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        coordinates = need_coordinates(geometry, "additive")
        points = coordinates.standardized()
        if points.shape[1] == 0:
            return projection(points)
        bandwidth = for_axis(self.bandwidth, axis) or (25 / min(data.shape)) ** 0.5
        first = self._first_step(coordinates, data, axis, bandwidth)
        if bandwidth == "cv":
            check_dense(len(points), "bandwidth='cv'", _CV_LIMIT)
            weights = partial(self._matrix, points, first)
            bandwidth = cross_validate(weights, tuning_targets(data, axis), np.arange(len(points)))
        bandwidth /= self.flexibility
        tuning = {"bandwidth": bandwidth, "sweeps": self.sweeps}
        if len(points) <= TUNING.exact_kernel_limit or isinstance(first, Dense):
            # The paper's wider correction reproduces its coverage only if it counts the trace of
            # the product kernel, from which the paper starts its backfitting.
            nominal = float(np.trace(product_weights(points, bandwidth, self.kernel)))
            return Dense(self._matrix(points, first, bandwidth), tuning, nominal)
        steps = [_binned(column, bandwidth, self.kernel) for column in points.T] * self.sweeps
        if isinstance(first, Symmetric):
            first = Backfit([(first.root, np.eye(first.root.shape[1]), first.root)])
        return Backfit([*(first.steps if first else []), *steps], tuning)

    def _first_step(
        self, coordinates: Coordinates, data: PanelArrays, axis: int, bandwidth: float | str
    ) -> Any:
        if isinstance(self.start, KernelSmoother) and self.start.kernel == "gaussian":
            width = for_axis(self.start.bandwidth, axis)
            if width not in (None, "cv"):
                return _product_kernel(coordinates.standardized(), width / self.start.flexibility)
        if isinstance(self.start, KernelSmoother | MultiIndexSmoother):
            return self.start.side_weights(coordinates, data, axis)
        if self.start == "multi-index":
            smoother = MultiIndexSmoother(bandwidth, self.kernel, self.flexibility)
            return smoother.side_weights(coordinates, data, axis)
        if self.start is None:
            return None
        if coordinates.factors is None:
            raise ValueError(
                "start='factors' needs the first-step factors of proxy='eigenfunction'. With "
                "another proxy, pass smoother=AdditiveSmoother()."
            )
        return projection(coordinates.factors)

    def _matrix(self, points: Array, first: Operator | None, bandwidth: float) -> Array:
        identity = np.eye(len(points))
        rest = identity - (0.0 if first is None else first.apply(identity))
        kernels = [product_weights(column[:, None], bandwidth, self.kernel) for column in points.T]
        for weights in kernels * self.sweeps:
            rest -= weights @ rest
        return identity - rest


def _product_kernel(points: Array, bandwidth: float) -> Operator:
    """Return Gaussian product weights; on a long side, from a pivoted Cholesky factor."""
    if len(points) <= TUNING.exact_kernel_limit:
        return Dense(product_weights(points, bandwidth, "gaussian"))
    factor = np.empty((TUNING.most_pivots, len(points)))
    unexplained = np.ones(len(points))
    pivot = np.einsum("id,id->i", points, points).argmin()
    count = 0
    while count < TUNING.most_pivots and unexplained.mean() > TUNING.pivot_tolerance:
        column = KERNELS["gaussian"](cdist(points, points[[pivot]])[:, 0] / bandwidth)
        column -= factor[:count, pivot] @ factor[:count]
        factor[count] = column / np.sqrt(column[pivot])
        unexplained -= factor[count] ** 2
        pivot = unexplained.argmax()
        count = count + 1
    root = factor[:count].T
    # A constant, too small to matter elsewhere, gives the mean to a point that no pivot reaches.
    root = np.column_stack([root, np.full(len(points), len(points) ** -0.5 / 10)])
    mass = root @ root.sum(axis=0)
    return Backfit([(root / mass[:, None], np.eye(count + 1), root)])


def _binned(column: Array, bandwidth: float, kernel: str) -> tuple[Any, Array, Any]:
    """Return (A, C, B) with A C B′ near the kernel weights, by linear binning on a fine grid."""
    position = column * (TUNING.bins_per_bandwidth / bandwidth)
    below = np.floor(position)
    nodes, slots = np.unique(np.concatenate([below, below + 1]), return_inverse=True)
    shares = np.concatenate([below + 1 - position, position - below])
    rows = np.tile(np.arange(len(column)), 2)
    bins = sparse.csr_array((shares, (rows, slots)))
    between = KERNELS[kernel]((nodes[:, None] - nodes) / TUNING.bins_per_bandwidth)
    mass = bins @ (between @ bins.sum(axis=0))
    return sparse.csr_array((shares / mass[rows], (rows, slots))), between, bins
