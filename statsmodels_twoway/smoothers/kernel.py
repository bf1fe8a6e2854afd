"""Nadaraya-Watson weights on the proxies, or on linear indices of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.spatial.distance import cdist

from ..linalg.grids import Array, combine, cross_products, inner_products, observed, row_blocks
from ..messages import check_choice, check_count, check_flag, check_positive, track
from ..moment.data import PanelArrays, Problem
from ..moment.estimate import two_way_slopes
from ..moment.orthogonal import FirstSteps, Method, data_for_proxies, find_proxies, find_weights
from ..moment.parts import (
    Coordinates,
    Dense,
    Distances,
    Geometry,
    Operator,
    check_dense,
    need_coordinates,
)
from ..moment.residuals import TwoWayResidual, joint_fill
from ..tuning import TUNING
from .base import SideBySide, both_axes, for_axis, tuning_targets, usual_df

Bandwidth = float | str | None

Affinities = Callable[[float], Array]

_LOG_BANDWIDTHS = math.log(1e-3), math.log(1e6)

_SAMPLED_POINTS = 250  # on which a long side is tuned
_LEAST_EXPONENT = -50  # smaller weights change nothing, and are slow to compute with

KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda scaled: np.exp(-0.5 * scaled * scaled),
    "epanechnikov": lambda scaled: np.maximum(1 - scaled * scaled, 0.0),
}
LIMIT = 2000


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
    affinity /= affinity.sum(axis=1, keepdims=True)
    return affinity


def product_weights(points: Array, bandwidth: float, kernel: str) -> Array:
    """Return the weights of the product kernel between the rows of `points`."""
    return row_normalized(affinities(points, slice(None), kernel)(bandwidth))


def affinities(points: Array | Distances, rows: Array | slice, kernel: str) -> Affinities:
    """Return the map from a bandwidth to the kernel between some of the points and all of them."""
    if isinstance(points, Distances):
        return lambda bandwidth: KERNELS[kernel](points.values[rows] / bandwidth)
    if kernel != "gaussian":
        return lambda bandwidth: math.prod(
            (KERNELS[kernel](column[rows, None] - column) for column in points.T / bandwidth),
            start=np.ones((len(points[rows]), len(points))),
        )
    squares = cdist(points[rows], points, "sqeuclidean")

    def gaussian(bandwidth: float) -> Array:
        found = np.empty(squares.shape)
        for block in row_blocks(squares.shape):
            exponents = np.multiply(squares[block], -0.5 / bandwidth**2, out=found[block])
            np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents)
        return found

    return gaussian


def sampled(points: Array) -> Array:
    """Return some points, evenly spaced in their ranking by length so that labels play no part."""
    ranking = np.argsort(np.einsum("id,id->i", points, points))
    count = min(len(points), _SAMPLED_POINTS)
    return np.sort(ranking[(np.arange(count) * 2 + 1) * len(points) // (2 * count)])


def cross_validate(weights: Callable[[float], Array], targets: Array, rows: Array) -> float:
    """Return the bandwidth that best predicts these `rows` of the `targets` from the other points.

    `weights` gives those rows of W. The error is (I − W)z over the diagonal of I − W: exactly
    leave-one-out for a single kernel. A point with no neighbour in reach is predicted by the mean
    of the others. The search ends once a bandwidth spends half of the degrees of freedom.
    """
    own = targets[rows]
    alone = own * len(targets) / (len(targets) - 1)  # the targets have mean zero
    candidates = np.geomspace(*TUNING.cv_bandwidths)
    losses = np.full(len(candidates), np.inf)
    for number, bandwidth in enumerate(track(candidates, "cross-validation")):
        matrix = weights(bandwidth)
        others = 1 - matrix[np.arange(len(rows)), rows][:, None]
        if others.mean() < 0.5:
            break
        errors = (own - matrix @ targets) / np.maximum(others, 1e-9)
        losses[number] = (np.where(others > 1e-9, errors, alone) ** 2).sum()
    return float(candidates[np.argmin(losses)])


def bandwidth_for_df(kernel: Affinities, share: float) -> float:
    """Return the bandwidth at which a point's own weight, 1/Σ k, has this mean."""

    def excess(log_bandwidth: float) -> float:
        return math.log(np.mean(1 / kernel(math.exp(log_bandwidth)).sum(axis=1)) / share)

    if excess(_LOG_BANDWIDTHS[0]) <= 0:  # too few distinct points to spend that much
        return math.exp(_LOG_BANDWIDTHS[0])
    return math.exp(brentq(excess, *_LOG_BANDWIDTHS, xtol=1e-8))


@dataclass(frozen=True)
class KernelSmoother(BandwidthSmoother):
    """Nadaraya-Watson weights from a product kernel on all proxies at once.

    The weight of point j in the fit of point i is proportional to Πᵣ k((λᵢᵣ − λⱼᵣ)/h), where λᵢᵣ is
    its r-th proxy, k the kernel and h the bandwidth.

    Parameters
    ----------
    bandwidth : float, "cv" or an (entity, time) pair of them, optional
        In standard deviations of the proxies; "cv" is leave-one-out cross-validation. By
        default, the bandwidth that spends min(2.5 √n, n/2.5) degrees of freedom on n points.
    kernel : {"gaussian", "epanechnikov"}
        exp(−u²/2) or max(1 − u², 0), with u the difference over the bandwidth.
    flexibility : float, default 1.0
        Divides the bandwidth.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    section 2.2.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import KernelSmoother
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, smoother=KernelSmoother(bandwidth="cv"))
    """

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        check_dense(max(data.shape), "The kernel smoother")
        points = geometry if isinstance(geometry, Distances) else geometry.standardized()
        bandwidth = for_axis(self.bandwidth, axis)
        if bandwidth in (None, "cv"):
            rows = sampled(points.values if isinstance(points, Distances) else points)
            kernel = affinities(points, rows, self.kernel)
            if bandwidth is None:
                bandwidth = bandwidth_for_df(kernel, usual_df(len(geometry)) / len(geometry))
            else:
                targets = tuning_targets(data, axis)
                bandwidth = cross_validate(lambda h: row_normalized(kernel(h)), targets, rows)
        bandwidth /= self.flexibility
        weights = row_normalized(affinities(points, slice(None), self.kernel)(bandwidth))
        return Dense(weights, {"bandwidth": bandwidth})


@dataclass(frozen=True)
class MultiIndexSmoother(BandwidthSmoother):
    """Nadaraya-Watson weights on the indices Aλ and Bf, with A and B estimated.

    λ are the entities' proxies and f the periods'. The weight of entity j in the fit of entity i is
    proportional to k(A(λᵢ − λⱼ)), for a product kernel k.

    Parameters
    ----------
    bandwidth : float, "cv" or an (entity, time) pair of them, optional
        In standard deviations of the indices. By default, and with "cv", the scale that is
        estimated along with A and B.
    kernel : {"gaussian", "epanechnikov"}
        The kernel of the final weights. A and B are always estimated with the Gaussian.
    flexibility : float, default 1.0
        Divides the bandwidth.
    n_indices : int, default 2
        The rows of A and of B.
    shared : bool, default True
        False gives each regressor, and Y − Xβ, an (A, B) of its own, as the paper does.

    Notes
    -----
    A minimises the error of predicting each entity's data from the other entities, summed over
    the standardised variables if they share it; B likewise. The paper's in-sample criterion is not
    used, since it is smallest at a bandwidth of zero.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    section 3.2.1.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import MultiIndexSmoother
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, smoother=MultiIndexSmoother())
    """

    n_indices: int = 2
    shared: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_indices", self.n_indices, 1)
        check_flag("shared", self.shared)

    def first_steps(self, problem: Problem, method: Method) -> FirstSteps:
        """Smooth each regressor, and Y − Xβ, with the indices that suit it alone.

        E[Y | α, γ] is estimated as E[X | α, γ]′β + g. Smoothing Y itself would keep another share
        of X's noise in Y̌ than in X̌, and bias β̂ in proportion to β.
        """
        data = problem.net_of_absorbed
        shown = data_for_proxies(problem)
        proxies = find_proxies(method.proxy, shown, None)
        params = two_way_slopes(problem) if proxies.params is None else proxies.params

        def weights_for(grid: Array) -> TwoWayResidual:
            alone = PanelArrays.of(grid[None], data.mask)
            return find_weights(self, replace(proxies, params=None), alone)

        def smooth(weights: TwoWayResidual, stack: Array) -> tuple[Array, Array, bool]:
            return joint_fill(weights, data.mask, problem.absorbed)(stack)

        own = [
            smooth(weights_for(shown.stack[at]), data.stack[[at]])
            for at in range(1, len(data.stack))
        ]
        weights = weights_for(shown.residual(params))
        whole, rest, solved = smooth(weights, data.values)
        filled = np.vstack([whole[:1], *(each[0] for each in own)])
        residuals = np.vstack([rest[:1], *(each[1] for each in own)])

        # β solves Σ Ž M(Y − Xβ) = 0, where M residualises Y − Xβ, and Ž is X̌ or its first stage.
        cells = problem.weights
        instruments = combine(data.first_stage(cross_products(residuals, cells)).T, residuals)
        moments = inner_products(observed(instruments, cells), rest)
        params = np.linalg.lstsq(moments[:, 1:], moments[:, 0], rcond=None)[0]
        regressors = slice(1, len(data.values))
        residuals[0] += np.tensordot(params, residuals[regressors] - rest[1:], 1)
        filled[0] += np.tensordot(params, filled[regressors] - whole[1:], 1)
        converged = solved and all(each[2] for each in own)
        df = weights.effective_df(data.density)
        return FirstSteps(filled, residuals, df, weights.sides, [proxies], converged)

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Dense:
        check_dense(max(data.shape), "The multi-index smoother", LIMIT)
        points = need_coordinates(geometry, "multi-index").standardized()
        matrix = estimate_indices(points, tuning_targets(data, axis), self.n_indices)
        indices = points @ matrix.T
        bandwidth = for_axis(self.bandwidth, axis)
        if bandwidth in (None, "cv"):
            bandwidth = 1.0 if self.kernel == "gaussian" else 5**0.5  # equal kernel variances
        else:
            indices = Coordinates(indices).standardized()
        bandwidth /= self.flexibility
        weights = product_weights(indices, bandwidth, self.kernel)
        return Dense(weights, {"bandwidth": bandwidth, "indices": len(matrix), "matrix": matrix})


def estimate_indices(points: Array, targets: Array, count: int) -> Array:
    """Return the matrix, of `count` rows at most, that minimises `leave_one_out_loss`.

    On a long side it is estimated on a sample, and its scale is then adjusted to all the points.
    """
    if points.shape[1] == 0:
        return np.empty((0, 0))
    rows = sampled(points)
    narrowing = (len(points) / len(rows)) ** (1 / (4 + count))  # the best bandwidth's rate
    points = points[rows]
    targets = targets[rows] - targets[rows].mean(axis=0)

    # Start from the directions of the proxies that a linear regression finds most useful.
    directions = np.linalg.svd(points.T @ targets, full_matrices=False)[0][:, :count].T
    spread = (points @ directions.T).std(axis=0).max()
    start = directions * len(points) ** 0.25 / spread
    found = minimize(
        leave_one_out_loss,
        start.ravel(),
        args=(points, targets),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 1e-14, "gtol": 1e-9, "maxiter": 500},
    )
    return narrowing * found.x.reshape(start.shape)


def leave_one_out_loss(flat: Array, points: Array, targets: Array) -> tuple[float, Array]:
    """Return the squared error of Gaussian weights on the indices, and its gradient."""
    matrix = flat.reshape(-1, points.shape[1])
    indices = points @ matrix.T
    logits = -0.5 * cdist(indices, indices, "sqeuclidean")
    np.fill_diagonal(logits, -np.inf)
    logits -= logits.max(axis=1, keepdims=True)
    weights = row_normalized(np.exp(np.maximum(logits, _LEAST_EXPONENT)))
    errors = targets - weights @ targets

    by_weight = -2 * errors @ targets.T
    by_logit = weights * (by_weight - (weights * by_weight).sum(axis=1, keepdims=True))
    by_logit = by_logit + by_logit.T
    gradient = (by_logit @ indices - by_logit.sum(axis=1)[:, None] * indices).T @ points
    return float(np.vdot(errors, errors)), gradient.ravel()
