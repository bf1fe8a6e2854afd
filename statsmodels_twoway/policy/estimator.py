"""The average effect on the treated: covariates from the untreated cells, then imputation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..default.allowances import allowances_for
from ..estimation.absorbed_fit import AbsorbedFit, free_terms
from ..estimation.data import PanelArrays
from ..estimation.estimate import EffectiveDF, Estimate
from ..estimation.orthogonal import Method, fit_orthogonal
from ..estimation.problem import Problem, additive_fill
from ..factors.least_squares import choose_rank
from ..inference.allowances import Allowances
from ..linalg.grids import Array, observed, residual
from ..linalg.projection import demean
from ..proxies.eigenfunction import EigenfunctionProxy
from ..smoothers.ridge import RidgeSmoother
from ..tuning import TUNING
from .absorbed import identified, net_of_absorbed, shared_effects
from .assignment import Assignment, TreatmentSettings, least_untreated, supported
from .covariance import Candidates
from .donors import Donors, choose_donors
from .factor_model import cross_validated_rank, factor_sample, fit_factors
from .imputation import Imputer, fit_imputer
from .tilts import Tilt, entity_means


class NothingToImputeError(ValueError):
    """No treated cell has enough untreated cells in its entity and its period."""


@dataclass(frozen=True)
class TreatmentFit:
    """An imputation and what led to it.

    Attributes
    ----------
    estimate : Estimate
        The average effect on the treated, and then the covariates' coefficients.
    grid : ndarray of shape (N, T)
        Y − Xβ̂, net of absorbed and additive effects: what the `imputer` was fitted to.
    gaps : ndarray of shape (1 + K, N, T)
        In each imputed cell the effect, and then how fast it falls as each coefficient rises.
    tilt : Tilt or None
        How the mean loading goes with the user's weights. The `gaps` are net of it.
    covariates, allowances
        The fit on the untreated cells that gave β̂, if any, and what its covariance must allow for.
    """

    estimate: Estimate
    cells: Assignment
    grid: Array
    gaps: Array
    imputer: Imputer
    donors: Donors
    absorbed: AbsorbedFit | None
    tilt: Tilt | None
    covariates: Estimate | None
    allowances: Callable[[], Allowances | None] | None

    @property
    def n_donors(self) -> float:
        """The number of untreated entities in the period of a treated cell, on average."""
        untreated, treated = (
            each.sum(axis=0) for each in (self.cells.untreated, self.cells.treated)
        )
        return float(np.average(untreated, weights=treated))


def fit_treatment(
    problem: Problem, settings: TreatmentSettings, params: Array | None = None
) -> TreatmentFit:
    """Impute every treated cell that the untreated cells identify. The default may be given β."""
    problem, rank = _with_support(problem, settings), settings.rank
    cells = Assignment.of(problem, settings)
    cells = replace(cells, treated=cells.treated & identified(problem, cells))
    if not cells.treated.any():
        raise NothingToImputeError("The untreated cells identify no treated one.")

    # The absorbed effects and the covariates' coefficients come from the untreated cells.
    absorbed = shared_effects(problem, cells, rank)
    values = net_of_absorbed(problem.data.values, absorbed)
    controls = untreated_part(problem, values, cells)
    covariates = allowances = None
    if rank is not None:
        covariates, baseline = fit_factors(controls, cells, rank)
    elif params is None and len(values) > 1:
        covariates, allowances = _fit_covariates(controls, cells)
    params = covariates.params if covariates else np.empty(0) if params is None else params

    # So does the imputation. For a factor model it serves only the errors and the weights.
    stack = np.concatenate([residual(values, params)[None], values[1:]])
    stack = observed(demean(stack, "twoway", 1.0 * cells.untreated), problem.data.mask)
    donors, grid = _learn_donors(problem, stack[0], cells, rank), stack[0] * cells.untreated
    weights = _entity_weights(problem, cells, rank)
    imputer = fit_imputer(grid, cells, weights, donors)
    gaps = np.array([imputer.gaps(variable) for variable in stack])
    if tilt := _tilt_by_weights(problem, cells, imputer, grid):
        gaps[0] -= tilt.bias
    if rank is None:
        unexplained = gaps[0] + imputer.noise(stack[0])
    else:
        unexplained = residual(values, params) - baseline
        gaps[0] = unexplained * ~cells.untreated

    cell_weights = None if problem.weights is None else problem.weights[cells.treated]
    effect = np.average(gaps[0][cells.treated], weights=cell_weights)
    size = 1 + (imputer.forecast.covariance.factors.shape[1] if rank is None else rank)
    regressors = problem.within(np.concatenate([1.0 * cells.treated[None], problem.data.x]))
    estimate = Estimate(
        problem,
        np.append(effect, params),
        regressors=observed(regressors, problem.data.mask),
        resid=observed(unexplained - effect * cells.treated, problem.data.mask),
        effects=problem.data.residual(params) - unexplained,
        effective_df=EffectiveDF(size, size, rank),
        converged=covariates is None or covariates.converged,
    )
    return TreatmentFit(
        estimate,
        cells,
        grid,
        gaps=gaps,
        imputer=imputer,
        donors=donors,
        absorbed=absorbed,
        tilt=tilt,
        covariates=covariates if len(params) else None,
        allowances=allowances,
    )


def choose_factors(problem: Problem, cells: Assignment, rule: str) -> int:
    """Return the number of factors, by cross-validation ("cv") or by a rank rule."""
    values = net_of_absorbed(problem.data.values, shared_effects(problem, cells, None))
    controls = untreated_part(problem, values, cells)
    if rule == "cv":
        grid = controls.data.residual(fit_factors(controls, cells, 0)[0].params)
        grid = demean(grid, "twoway", 1.0 * cells.untreated)
        return cross_validated_rank(_learn_donors(problem, grid, cells, None), cells)
    if (never := factor_sample(cells, 0)) is not None:
        controls = controls.take(np.flatnonzero(never), 0)
    return choose_rank(controls.net_of_absorbed.values, controls.data.mask, rule)


def untreated_part(problem: Problem, values: Array, cells: Assignment) -> Problem:
    """Return the regression on the untreated cells, with no trace of the values of the others."""
    mask, absorbed = cells.untreated, problem.absorbed
    data: PanelArrays = replace(problem.data, values=additive_fill(values * mask, mask), mask=mask)
    if data.within_cells is not None:
        data = replace(data, within_cells=data.within_cells.weighted(mask))
    trends = replace(absorbed, groups=[], mask=mask) if absorbed and absorbed.trends.size else None
    return Problem(
        data, problem.steps, None if problem.weights is None else problem.weights * mask, trends
    )


def _fit_covariates(
    controls: Problem, cells: Assignment
) -> tuple[Estimate, Callable[[], Allowances | None] | None]:
    """Estimate β on the untreated cells, by the default estimator if the panel is large enough."""
    if min(controls.data.shape) < TUNING.fewest_for_factors:
        return fit_factors(controls, cells, 0)[0], None
    method = Method(EigenfunctionProxy(), RidgeSmoother(), refresh=1)
    fit = fit_orthogonal(controls, method)
    return fit, partial(allowances_for, fit, method)


def _with_support(problem: Problem, settings: TreatmentSettings) -> Problem:
    """Leave out the entities and the periods that have too few untreated cells."""
    least = least_untreated(settings.rank, free_terms(problem).shape[1] - 1)
    for axis, flags in enumerate(supported(Assignment.of(problem, settings).untreated, least)):
        if not flags.any():
            raise NothingToImputeError("Too few cells are untreated.")
        if not flags.all():
            return _with_support(problem.take(np.flatnonzero(flags), axis), settings)
    return problem


def _learn_donors(problem: Problem, grid: Array, cells: Assignment, rank: int | None) -> Donors:
    rows = choose_donors(cells.untreated, ~cells.ever_treated)
    candidates = Candidates.on(problem.steps, free_terms(problem))
    return Donors.learn(grid, cells.untreated, rows, candidates, rank, _copies(problem))


def _tilt_by_weights(
    problem: Problem, cells: Assignment, imputer: Imputer, grid: Array
) -> Tilt | None:
    """Let the loadings go with an entity's weight and its log, since the mean effect does."""
    if problem.weights is None:
        return None
    weights = problem.weights if problem.copies is None else problem.weights / problem.copies
    weights = np.where(weights > 0, weights, np.nan)
    return Tilt.fit(
        imputer, grid, entity_means(np.array([weights, np.log(weights)]), cells.treated)
    )


def _copies(problem: Problem) -> Array:
    """Return how often a bootstrap drew each entity; ones outside a bootstrap."""
    return np.ones(problem.data.shape[0]) if problem.copies is None else problem.copies.mean(axis=1)


def _entity_weights(problem: Problem, cells: Assignment, rank: int | None) -> Array:
    """Return each entity's weight in the mean paths. Only least squares uses the user's weights."""
    if rank is None or problem.weights is None:
        return _copies(problem)
    weights = (problem.weights * cells.untreated).sum(axis=1) / cells.untreated.sum(axis=1)
    return weights / weights.mean()
