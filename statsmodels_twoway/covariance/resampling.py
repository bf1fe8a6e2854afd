"""The jackknife, the bootstrap and the median over sample splits, for any estimator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..exceptions import TwoWayWarning
from ..linalg.grids import Array, observed
from ..linalg.threads import run_tasks
from ..messages import muted
from ..moment.data import Problem
from ..moment.estimate import Estimate, is_identified
from ..moment.orthogonal import OrthogonalFit
from ..tuning import TUNING
from .clustering import whole_units
from .matrices import Covariance, mean_ratio
from .sandwich import CovarianceRequest

Estimator = Callable[[Problem], Estimate]


@dataclass(frozen=True)
class Refitter:
    """An estimator, ready to be fitted again on parts of its panel.

    Attributes
    ----------
    estimator : callable
        From a `Problem` to its `Estimate`. It must pickle.
    within : ndarray
        The regressors' sums of squares, against which a refit counts as unidentified.
    learns_neighbours : bool
        Whether it smooths over entities that look alike. A copy of an entity would then be its
        nearest neighbour and fit its noise, so copies count only as regression weights.
    """

    problem: Problem
    estimator: Estimator
    within: Array
    learns_neighbours: bool = False
    n_jobs: int | None = None
    progress: bool | None = False

    def leaving_out(self, axis: int, groups: Array) -> Array:
        """Return a row of estimates for each group of entities or periods; NaN if it failed."""
        return self._map(partial(self._without, axis, groups), int(groups.max()) + 1, "jackknife")

    def bootstrap(self, axis: int, groups: Array, reps: int, seed: int) -> Array:
        """Return a row of estimates for each draw of the groups with replacement."""
        return self._map(partial(self._drawn, axis, groups, seed), reps, "bootstrap")

    def _map(self, task: Callable[[int], Array], count: int, label: str) -> Array:
        found = run_tasks(
            task, range(count), n_jobs=self.n_jobs, progress=self.progress, label=label
        )
        return np.array(found)

    def _without(self, axis: int, groups: Array, number: int) -> Array:
        return self._fit(self.problem.take(np.flatnonzero(groups != number), axis))

    def _drawn(self, axis: int, groups: Array, seed: int, number: int) -> Array:
        count = int(groups.max()) + 1
        drawn = np.random.default_rng([seed, number]).integers(count, size=count)
        copies = np.bincount(drawn, minlength=count)[groups]
        if not self.learns_neighbours:
            return self._fit(self.problem.take(np.repeat(np.arange(len(groups)), copies), axis))
        problem = self.problem.take(np.flatnonzero(copies), axis)
        counts = np.broadcast_to(np.expand_dims(copies[copies > 0], 1 - axis), problem.data.shape)
        weights = observed(
            counts * (1.0 if problem.weights is None else problem.weights), problem.data.mask
        )
        data = problem.data
        if data.within_cells is not None:
            data = replace(data, within_cells=data.within_cells.weighted(counts))
        return self._fit(replace(problem, data=data, weights=weights, copies=counts))

    def _fit(self, problem: Problem) -> Array:
        """Return the coefficients on a part of the panel; NaN if it does not identify them."""
        try:
            with muted(TwoWayWarning):
                estimate = self.estimator(problem)
            if estimate.converged and is_identified(estimate, self.within):
                return estimate.params
        except (ValueError, ArithmeticError):  # which LinAlgError is too
            pass
        return np.full(len(self.within), np.nan)


def resampled_covariance(
    refitter: Refitter, request: CovarianceRequest
) -> tuple[Covariance, int, int]:
    """Return the covariance, the number of refits, and how many of them failed.

    With b_g the estimate without cluster g of G, and b̄ their mean, the jackknife's covariance is
    (G − 1)/G Σ (b_g − b̄)(b_g − b̄)′. The bootstrap's is the sample covariance of the estimates on
    clusters that are drawn with replacement.

    References
    ----------
    Efron (1982), The jackknife, the bootstrap and other resampling plans.
    """
    (clusters,) = request.clusters
    units = whole_units(clusters, refitter.problem.data.mask)
    assert units is not None
    axis, groups = units
    name = request.sides
    groups = np.arange(refitter.problem.data.shape[axis]) if groups is None else groups
    count = int(groups.max()) + 1
    if request.kind == "bootstrap":
        reps = request.reps or TUNING.bootstrap_reps
        draws = refitter.bootstrap(axis, groups, reps, request.random_state)
    else:
        blocks = request.reps or (
            count if count <= TUNING.most_single_deletions else TUNING.jackknife_blocks
        )
        if blocks < count:
            shuffled = np.random.default_rng(request.random_state).permutation(count)
            groups = shuffled[groups] % blocks
            name = f"{name}, {blocks} blocks"
        draws = refitter.leaving_out(axis, groups)
    good = draws[np.isfinite(draws).all(axis=1)]
    if 2 * len(good) < len(draws) or len(good) < 2:
        raise ValueError(
            f"{len(draws) - len(good)} of the {request.kind}'s {len(draws)} refits failed: too few "
            "clusters identify the coefficients. Leave out cov_type, or simplify the model."
        )
    matrix = np.atleast_2d(np.cov(good.T))
    if request.kind == "jackknife":
        matrix *= (len(draws) - 1) ** 2 / len(draws)
    df = min(count, len(good)) - 1
    found = Covariance(matrix, df, f"{request.kind.capitalize()} ({name})", sampling_df=df)
    return found, len(draws), len(draws) - len(good)


def median_estimate(fits: list[OrthogonalFit]) -> OrthogonalFit:
    """Return the median coefficients, with the residuals and weights of the nearest split."""
    if len(fits) == 1:
        return fits[0]
    every = np.array([fit.params for fit in fits])
    params = np.median(every, axis=0)
    distances = (np.abs(every - params) / (every.std(axis=0) + 1e-300)).sum(axis=1)
    # The middle two of an even number are equally near. The earlier counts, whatever the rounding.
    nearest = fits[int(np.argmax(distances <= distances.min() + 1e-6))]
    effects = nearest.problem.data.residual(params) - nearest.resid
    return replace(nearest, params=params, effects=effects, splits=tuple(fits))


def median_covariance(median: OrthogonalFit, covariances: list[Covariance]) -> Covariance:
    """Add each split's squared distance from the median to its covariance, and take the median.

    That is the middle one of these matrices, ranked by their size relative to their mean.

    References
    ----------
    Chernozhukov et al. (2018), Double/debiased machine learning for treatment and structural
    parameters, Econometrics Journal.
    """
    gaps = [estimate.params - median.params for estimate in median.splits]
    wider = np.array(
        [c.matrix + np.outer(gap, gap) for c, gap in zip(covariances, gaps, strict=True)]
    )
    order = np.argsort([mean_ratio(matrix, wider.mean(axis=0)) for matrix in wider])
    middle = order[[(len(order) - 1) // 2, len(order) // 2]]
    return replace(covariances[0], matrix=wider[middle].mean(axis=0))
