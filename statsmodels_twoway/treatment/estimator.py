"""The average effect on the treated: covariates from the untreated cells, then imputation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, observed
from ..estimation.estimate import EffectiveDF, Estimate
from ..estimation.interactive import interactive_estimate
from ..estimation.orthogonal import Method, OrthogonalFit, fit_orthogonal
from ..estimation.problem import Problem
from ..factors.least_squares import choose_rank, fit_factor_model
from ..factors.rank import generous_rank
from ..factors.regressions import RowRegression
from ..proxies import EigenfunctionProxy
from ..smoothers import RidgeSmoother
from .imputation import Imputation, impute, supported, untreated_part

_LEAST_DONORS = 4  # so that leaving one out says something


@dataclass(frozen=True)
class TreatmentFit:
    """The estimate, with the effect first; the imputation; and the covariates' own fit."""

    estimate: Estimate
    imputation: Imputation
    covariates: Estimate | None
    orthogonal: OrthogonalFit | None


def least_untreated(rank: int | None) -> tuple[int, int]:
    """Return the untreated cells that an entity, and a period, needs; None is nonparametric."""
    return (1, _LEAST_DONORS) if rank is None else (rank + 2, rank + 2) if rank else (1, 1)


def split_cells(problem: Problem) -> tuple[Array, Array]:
    """Return the untreated and the treated cells; the treatment is the auxiliary variable."""
    assert problem.auxiliary is not None
    treated = problem.auxiliary[0] > 0
    return (~treated if problem.data.mask is None else problem.data.mask & ~treated), treated


def rank_by_rule(problem: Problem, rule: str) -> int:
    """Apply a rank rule to the entities that are never treated, or else to all untreated cells."""
    untreated, treated = split_cells(problem)
    controls = never_treated(untreated, treated, 0)
    rows = untreated.any(axis=1) if controls is None else controls
    part = Problem.of(replace(problem.data, mask=untreated)).take(np.flatnonzero(rows), 0)
    data = part.data if part.data.mask is None else untreated_part(part.data, part.data.mask)
    return choose_rank(data.values, data.mask, rule)


def fit_treatment(problem: Problem, rank: int | None, params: Array | None = None) -> TreatmentFit:
    """Fit a model with `rank` factors, or the nonparametric one, which may be given its β.

    Entities and periods with too few untreated cells are left out.
    """
    for axis, flags in enumerate(supported(split_cells(problem)[0], least_untreated(rank))):
        if not flags.all():
            problem = problem.take(np.flatnonzero(flags), axis)
            return fit_treatment(problem, rank, params)
    (untreated, treated), data = split_cells(problem), problem.data
    if not treated.any():
        raise ValueError("No treated cell has enough untreated cells in its entity and its period.")
    weights = None if problem.weights is None else problem.weights * untreated
    controls = Problem(untreated_part(data, untreated), problem.steps, weights)
    covariates = orthogonal = factor_model = None
    if rank is not None:
        covariates, baseline = _factor_model(
            controls, never_treated(untreated, treated, rank), rank
        )
        params, factor_model = covariates.params, (rank, baseline)
    elif params is None and len(data.x):
        orthogonal = fit_orthogonal(
            controls, Method(EigenfunctionProxy(), RidgeSmoother(), refresh=1)
        )
        covariates, params = orthogonal.estimate, orthogonal.estimate.params
    params = np.empty(0) if params is None else params
    imputation = impute(data, problem.steps, untreated, treated, params, factor_model)

    effect = np.average(
        imputation.gaps[0][treated],
        weights=None if problem.weights is None else problem.weights[treated],
    )
    resid = observed(data.residual(params) - imputation.baseline - effect * treated, data.mask)
    regressors = observed(problem.within(np.concatenate([1.0 * treated[None], data.x])), data.mask)
    size = 1 + (generous_rank(data.shape) if rank is None else rank)
    converged = covariates is None or covariates.converged
    parts = regressors, resid, imputation.baseline, EffectiveDF(size, size, rank), converged
    estimate = Estimate(problem, np.append(effect, params), *parts)
    return TreatmentFit(estimate, imputation, covariates if len(params) else None, orthogonal)


def adoption_steps(problem: Problem) -> Array:
    """Return the calendar step at which each entity is first treated; NaN if it never is."""
    treated = split_cells(problem)[1]
    return np.where(treated.any(axis=1), problem.steps[treated.argmax(axis=1)], np.nan)


def held_out(problem: Problem, leads: int, rank: int | None) -> Problem:
    """Pretend that each treatment began `leads` periods early, and hide what came after it did.

    An entity keeps at least as much history as it gives up, and as the model needs.
    """
    untreated, _ = split_cells(problem)
    adoption = adoption_steps(problem)[:, None]
    before = untreated & (problem.steps < adoption)
    count = before.sum(axis=1, keepdims=True)
    kept = np.maximum((count + 1) // 2, least_untreated(rank)[0])
    pretended = before & (problem.steps >= adoption - leads) & (before.cumsum(axis=1) > kept)
    mask = untreated & ~(problem.steps >= adoption)
    weights = None if problem.weights is None else problem.weights * mask
    data = replace(problem.data, values=problem.data.values * mask, mask=mask)
    return Problem(data, problem.steps, weights, auxiliary=1.0 * pretended[None])


def never_treated(untreated: Array, treated: Array, rank: int) -> Array | None:
    """Flag those entities, if they are the majority and are enough in every period."""
    never = ~treated.any(axis=1)
    enough = never.mean() >= 0.5 and untreated[never].sum(axis=0).min() >= rank + _LEAST_DONORS
    return np.asarray(never) if enough else None


def _factor_model(controls: Problem, never: Array | None, rank: int) -> tuple[Estimate, Array]:
    """Return the fit and its g.

    Factors come from the entities that are `never` treated, as in Xu (2017), if those are given:
    least squares on a panel with a missing corner need not have a minimum.
    """
    whole = controls
    if rank and never is not None:
        controls = controls.take(np.flatnonzero(never), 0)
    data, weights = controls.data, controls.cell_weights
    if not len(data.x):  # the search needs a regressor; one that is zero changes nothing
        padded = np.concatenate([data.values, 0 * data.values])
        fit = replace(
            fit_factor_model(padded, rank, weights=weights, n_starts=1), params=np.empty(0)
        )
    else:
        fit = fit_factor_model(data.values, rank, weights=weights)
    estimate = interactive_estimate(controls, fit)
    if controls is whole:
        return estimate, estimate.effects
    by_period = (estimate.effects - fit.loadings @ fit.factors.T).mean(axis=0)
    rest = whole.data.residual(fit.params) - by_period
    basis = np.linalg.qr(np.column_stack([np.ones(len(by_period)), fit.factors]))[0]
    return estimate, by_period + rest - RowRegression(basis, whole.cell_weights).residual(rest)
