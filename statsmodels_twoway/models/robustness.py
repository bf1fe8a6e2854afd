"""Refits that show what an estimate rests on: other tuning, and the parts of fixed effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..covariance.matrices import critical_value
from ..covariance.sandwich import CovarianceRequest, covariance
from ..exceptions import TwoWayWarning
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
from ..linalg.threads import run_tasks
from ..messages import muted, warn
from ..moment.data import Problem
from ..moment.estimate import two_way_estimate
from ..moment.orthogonal import Method, OrthogonalFit
from ..panel.panel import Panel
from ..proxies.eigenfunction import EigenfunctionProxy
from ..results.base import TwoWayResults
from ..results.record import check_identified
from .presets import Settings
from .twoway_fitter import OrthogonalFitter

Setting = tuple[int | None, float]  # a number of factors, and a multiple of the flexibility


class Refit(NamedTuple):
    """The estimate at one setting; by default, none."""

    params: Array | float = np.nan
    errors: Array | float = np.nan
    df: float = 1.0
    converged: bool = False
    failure: str = ""


def varied_methods(
    method: Method, results: TwoWayResults, ranks: Any, multiples: Any
) -> dict[Setting, Method]:
    """Return the method at each number of factors and each multiple of its flexibility."""
    has_rank = isinstance(method.proxy, EigenfunctionProxy)
    has_flexibility = hasattr(method.smoother, "flexibility")
    if ranks is not None and not has_rank:
        raise ValueError("n_factors applies to proxy='eigenfunction' only. Leave it out.")
    if (multiples is not None or not has_rank) and not has_flexibility:
        raise ValueError(
            "This smoother has no flexibility to vary. The smoothers 'ridge', 'additive', "
            "'kernel' and 'multi-index' have."
        )
    if ranks is None and has_rank:
        used = int(np.max(results.tuning["factors"]))
        most = min(results._panel.shape) // (4 if method.split else 2)
        ranks = sorted({used} | {r for r in (1, 2, used // 2, used * 3 // 2) if 0 < r <= most})
    if multiples is None:
        multiples = [0.5, 0.75, 1.0, 1.25] if has_flexibility else [1.0]
    settings = product(np.ravel(ranks).tolist(), np.ravel(multiples).tolist())
    return {setting: _vary(method, *setting) for setting in settings}


def _vary(method: Method, rank: int | None, multiple: float) -> Method:
    proxy: Any = method.proxy
    smoother: Any = method.smoother
    if rank is not None:
        proxy = replace(proxy, n_factors=rank)
    if multiple != 1:
        smoother = replace(smoother, flexibility=smoother.flexibility * multiple)
    return replace(method, proxy=proxy, smoother=smoother)


def refit_each(
    fitter: OrthogonalFitter[Any],
    request: CovarianceRequest,
    methods: dict[Setting, Method],
    n_jobs: int | None,
    progress: bool,
) -> dict[Setting, Refit]:
    """Fit the fitter's panel by each method."""
    panel = replace(fitter.panel, formula=None)  # which workers could not be sent
    task = partial(_fit, type(fitter), panel, request.without_refits)
    settings = [replace(fitter.settings, method=method) for method in methods.values()]
    fits = run_tasks(task, settings, n_jobs=n_jobs, progress=progress, label="sensitivity")
    return dict(zip(methods, fits, strict=True))


def _fit(
    fitter_class: type[OrthogonalFitter[Any]],
    panel: Panel,
    request: CovarianceRequest,
    settings: Settings,
) -> Refit:
    try:
        with muted(TwoWayWarning):
            fitter = fitter_class(panel, settings, panel.sample)
            findings = fitter.estimate()
            estimate = findings.estimate
            names = panel.sample.regressors
            check_identified(estimate, panel.within, names, "Leave this setting out.")
            if not estimate.converged:
                return Refit(failure="It did not converge.")
            found = fitter.analytic(findings, request)
    except ValueError as error:
        return Refit(failure=str(error))
    return Refit(estimate.params, np.sqrt(np.diag(found.matrix)), found.df, estimate.converged)


def sensitivity_table(
    fits: dict[Setting, Refit], names: list[str], alpha: float, use_t: bool
) -> pd.DataFrame:
    """Return a row for each regressor and setting, and warn of the settings that failed."""
    rows = []
    for (rank, multiple), fit in fits.items():
        if fit.failure:
            warn(
                f"n_factors={rank}, flexibility={multiple} gives NaN. {fit.failure}", TwoWayWarning
            )
        margin = fit.errors * critical_value(alpha, fit.df if use_t else None)
        columns: dict[str, object] = {
            "regressor": names,
            "n_factors": rank,
            "flexibility": multiple,
        }
        columns |= {"estimate": fit.params, "std_error": fit.errors}
        columns |= {"lower": fit.params - margin, "upper": fit.params + margin}
        rows.append(pd.DataFrame(columns | {"converged": fit.converged}))
    return pd.concat(rows).sort_index(kind="stable").reset_index(drop=True)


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
    resid = residual(problem.net_of_effects(), slopes + (slope - slopes[position]) * own)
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
    data = replace(problem.net_of_absorbed, within_cells=None)
    steps = problem.steps
    cells = 1.0 * seen_cells(data.mask, data.shape) if problem.weights is None else problem.weights
    groups = request.entity_groups(data.mask)
    groups = np.arange(data.shape[0]) if groups is None else groups
    distances = np.unique(np.abs(steps[:, None] - steps))[1:]
    rounding = 1e-10 * np.var(demean(data.x[position])) * data.y.size
    found = {}
    for span in (distances if spans is None else np.intersect1d(distances, spans)).tolist():
        later, earlier = period_pairs(steps, span)
        weights = (
            (cells[:, later] + cells[:, earlier]) / 2 * (cells[:, later] * cells[:, earlier] > 0)
        )
        changes = data.stack[:, :, later] - data.stack[:, :, earlier]
        changes -= (changes * weights).sum(axis=1, keepdims=True) / (weights.sum(axis=0) + 1e-300)
        gram = cross_products(changes, weights)
        first_stage = data.first_stage(gram)
        slopes = data.solve(gram)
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
