"""Two accounts of why the estimate differs from two-way fixed effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..estimation.fixed_effects import net_of_effects, two_way_estimate
from ..estimation.orthogonal import OrthogonalFit
from ..estimation.problem import Problem
from ..inference.covariance import CovarianceRequest, covariance
from ..linalg.grids import (
    Array,
    combine,
    cross_products,
    inverse,
    period_pairs,
    residual,
    seen_cells,
)
from ..linalg.projection import demean


def decompose(
    problem: Problem, fit: OrthogonalFit, params: Array, position: int, request: CovarianceRequest
) -> Array:
    """Return the share, the slope and its error, for the variation that a fit keeps and the rest.

    Let x̃ be the regressor net of additive effects and of the other regressors, and x̌ the same
    under the fit. The kept share is s = ‖x̌‖²/‖x̃‖², and its slope is the fit's β̂. The rest of x̃,
    used as an instrument, gives the slope (β̂_FE − s β̂)/(1 − s). The kept error is left as NaN.
    """
    plain = two_way_estimate(problem)
    slopes = plain.params
    share = plain.bread[position, position] / fit.bread[position, position]
    if abs(1 - share) < 1e-7:
        return np.array([[1.0, params[position], np.nan], [0.0, np.nan, np.nan]])
    slope = (slopes[position] - share * params[position]) / (1 - share)

    kept = fit.residualize(fit.outcome_weights[[position]])
    weights = (plain.outcome_weights[[position]] - share * kept) / (1 - share)
    if problem.weights is not None:
        weights = weights / np.where(problem.weights > 0, problem.weights, 1.0)
    removed = weights / cross_products(weights, problem.weights)  # a regressor with those weights
    own = plain.bread[position] / plain.bread[position, position]
    resid = residual(net_of_effects(problem), slopes + (slope - slopes[position]) * own)
    part = replace(
        plain, params=np.array([slope]), regressors=removed, resid=resid, within_cells=None
    )
    variance = covariance(part, replace(request.without_refits, df_correction="directional")).matrix
    return np.array([[share, params[position], np.nan], [1 - share, slope, variance.item() ** 0.5]])


def slopes_by_span(
    problem: Problem, position: int, spans: Sequence[int] | None, request: CovarianceRequest
) -> dict[int, tuple[float, float, float]]:
    """Regress h-period differences on each other, with an effect for each pair of periods.

    For each span that identifies the slope, returns it, its clustered error, and the sum of
    squares behind it. A difference has the mean of its two cells' weights.
    """
    data, steps = replace(problem.net_of_absorbed, within_cells=None), problem.steps
    cells = 1.0 * seen_cells(data.mask, data.shape) if problem.weights is None else problem.weights
    groups = request.entity_groups(data.mask)
    groups = np.arange(data.shape[0]) if groups is None else groups
    distances = np.unique(np.abs(steps[:, None] - steps))[1:]
    rounding, found = 1e-10 * np.var(demean(data.x[position])) * data.y.size, {}
    for span in (distances if spans is None else np.intersect1d(distances, spans)).tolist():
        later, earlier = period_pairs(steps, span)
        weights = (
            (cells[:, later] + cells[:, earlier]) / 2 * (cells[:, later] * cells[:, earlier] > 0)
        )
        changes = data.stack[:, :, later] - data.stack[:, :, earlier]
        changes -= (changes * weights).sum(axis=1, keepdims=True) / (weights.sum(axis=0) + 1e-300)
        gram = cross_products(changes, weights)
        first_stage, slopes = data.first_stage(gram), data.solve(gram)
        information = first_stage.T @ gram @ first_stage
        row = inverse(information)[position]
        count = len(np.unique(groups[weights.any(axis=1)]))
        if count < 3 or abs(row @ information[position] - 1) > 1e-6 or row[position] * rounding > 1:
            continue
        scores = (
            combine((first_stage @ row)[None], changes)[0] * weights * residual(changes, slopes)
        )
        sums = np.bincount(groups, scores.sum(axis=1))
        found[span] = (
            slopes[position],
            float(sums @ sums * count / (count - 1)) ** 0.5,
            1 / row[position],
        )
    return found
