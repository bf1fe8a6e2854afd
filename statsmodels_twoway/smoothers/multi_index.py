"""Kernel regression on estimated linear indices of the proxies (the paper's section 3.2.1)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import softmax

from ..estimation.data import PanelArrays
from ..estimation.geometry import Coordinates, Geometry, Proxy, need_coordinates
from ..estimation.joint import joint_fill
from ..estimation.orthogonal import data_for_proxies, find_proxies, find_weights
from ..estimation.problem import Problem
from ..estimation.separate import FirstSteps
from ..estimation.weights import Dense
from ..linalg.grids import Array
from ..messages import check_count, check_flag
from .base import check_dense, for_axis, tuning_targets
from .weighting import BandwidthSmoother, product_weights

LIMIT = 2000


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
        False gives each variable an (A, B) of its own, as the paper does.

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

    def first_steps(self, problem: Problem, proxy: Proxy) -> FirstSteps:
        """Smooth each variable with the indices that suit it alone."""
        data = problem.net_of_absorbed
        shown = data_for_proxies(problem)
        found = find_proxies(proxy, shown, None)
        transforms, fills = [], []
        for grid, complete in zip(data.stack, shown.stack, strict=True):
            alone = PanelArrays.of(complete[None], data.mask)
            transforms.append(find_weights(self, replace(found, params=None), alone))
            fills.append(joint_fill(transforms[-1], data.mask, problem.absorbed)(grid[None]))
        filled, residuals, converged = zip(*fills, strict=True)
        df, sides = transforms[0].effective_df(data.density), transforms[0].sides
        return FirstSteps(
            np.vstack(filled), np.vstack(residuals), df, sides, [found], all(converged)
        )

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
    """Return the matrix, of `count` rows at most, that minimises `leave_one_out_loss`."""
    if points.shape[1] == 0:
        return np.empty((0, 0))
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
    return found.x.reshape(start.shape)


def leave_one_out_loss(flat: Array, points: Array, targets: Array) -> tuple[float, Array]:
    """Return the squared error of Gaussian weights on the indices, and its gradient."""
    matrix = flat.reshape(-1, points.shape[1])
    indices = points @ matrix.T
    logits = -0.5 * cdist(indices, indices, "sqeuclidean")
    np.fill_diagonal(logits, -np.inf)
    weights = softmax(logits, axis=1)
    errors = targets - weights @ targets

    by_weight = -2 * errors @ targets.T
    by_logit = weights * (by_weight - (weights * by_weight).sum(axis=1, keepdims=True))
    by_logit = by_logit + by_logit.T
    gradient = (by_logit @ indices - by_logit.sum(axis=1)[:, None] * indices).T @ points
    return float(np.vdot(errors, errors)), gradient.ravel()
