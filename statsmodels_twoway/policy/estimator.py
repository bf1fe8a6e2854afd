"""The average effect on the treated: covariates from the untreated cells, then imputation.

The forecast shrinks each entity's loadings λᵢ towards the mean of its cohort. That is harmless in
a plain mean over the cohort. But a weighted mean, a subgroup or a regression sets entities apart by
some features hᵢ, and if the loadings go with those, what was shrunk away is a bias. So the mean
loading is tilted along the features,

    E[λᵢ] = δ_g + Δ′hᵢ,

with hᵢ centred in each group g of cohorts. The donors show a first part of Δ, wherever they have
the features too. The treated entities' histories show by how much their own Δ differs. Each part is
shrunk as the cohorts' shifts δ are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..covariance.allowances import Allowances, allowances_for
from ..linalg.dummies import group_sums
from ..linalg.factor_model import choose_rank
from ..linalg.grids import Array, observed, residual
from ..linalg.projection import demean
from ..moment.absorbed_fit import AbsorbedFit, free_terms
from ..moment.data import PanelArrays, Problem, additive_fill
from ..moment.estimate import EffectiveDF, Estimate
from ..moment.orthogonal import Method, fit_orthogonal
from ..proxies.eigenfunction import EigenfunctionProxy
from ..smoothers.projections import AverageSmoother
from ..smoothers.ridge import RidgeSmoother
from ..tuning import POLICY, TUNING
from .assignment import (
    Assignment,
    TreatmentSettings,
    identified,
    least_untreated,
    net_of_absorbed,
    shared_effects,
    supported,
)
from .counts import Counts, fit_count_covariates
from .donors import Donors, choose_donors, cross_validated_rank, factor_sample, fit_factors
from .imputation import Imputer, fit_imputer, shrink
from .time_covariance import Candidates


@dataclass(frozen=True)
class Tilt:
    """An estimate of Δ, and what it does to the imputation.

    Attributes
    ----------
    features : ndarray of shape (N, q)
        The standardised hᵢ.
    errors : ndarray of shape (r, N, T)
        The forecast error that a unit of each loading causes in the unseen cells.
    slopes, doubts : ndarray of shapes (q·r,) and (q·r, m)
        The posterior mean of Δ, and a root of its covariance.
    """

    features: Array
    errors: Array
    slopes: Array
    doubts: Array

    @classmethod
    def fit(
        cls,
        imputer: Imputer,
        grid: Array,
        features: Array,
        faint: bool,
        earlier: Tilt | None = None,
    ) -> Tilt | None:
        """Estimate Δ from the seen cells of a grid, net of an `earlier` tilt.

        `features` is NaN for an entity that has none. Returns None if nothing can be tilted. If
        `faint`, a few slow paths join the factors: one may be too weak to show in Σ, and yet bias a
        mean. Only the donors, who are seen in all periods, can tell how those go with the features.
        """
        forecast = imputer.forecast
        is_treated = imputer.groups > 0
        factors = forecast.covariance.factors
        n_clear = factors.shape[1]
        if faint:
            factors = np.hstack([factors, _slow_paths(forecast.covariance.noise)])
        features = _standardized(features, imputer)
        if not (factors.size and features.size):
            return None
        paths = [np.broadcast_to(factor, grid.shape) for factor in factors.T]
        errors = np.array([forecast.errors(path) for path in paths])
        errors *= imputer.trust[imputer.groups, None]
        # Entity i's score F′Pᵢrᵢ has the mean Bᵢλᵢ and the variance Bᵢ = F′PᵢF.
        scores = forecast.scores(replace(imputer, neighbours={}).residuals(grid)) @ factors
        shown = np.stack([forecast.scores(path) @ factors for path in paths], axis=1)
        if earlier is not None:
            scores = scores - np.einsum("ifg,ig->if", shown, earlier.loadings)

        size = features.shape[1] * factors.shape[1]
        slopes = np.zeros(size)
        doubts = list[Array]()
        for rows in (~is_treated, is_treated):
            own = features[rows]
            weighted = (features * imputer.weights[:, None])[rows]
            information = np.einsum("ik,il,ifg->kflg", weighted, own, shown[rows], optimize=True)
            information = information.reshape(size, size)
            is_free = np.tile(np.arange(factors.shape[1]) < n_clear, features.shape[1])
            is_free |= not is_treated[rows].any()
            precisions, vectors = np.linalg.eigh(information[is_free][:, is_free])
            axes = np.eye(size)[:, is_free] @ vectors
            if not is_treated[rows].any():  # the donors are silent on what they do not have
                kept = precisions > 1e-6
                precisions = precisions[kept]
                axes = axes[:, kept]
            evidence = ((weighted.T @ scores[rows]).ravel() - information @ slopes) @ axes
            gain, root = shrink(evidence, precisions.clip(0))
            noise = np.diag(gain * np.sqrt(precisions.clip(0)))
            slopes = slopes + axes @ (gain * evidence)
            doubts = [*doubts, axes @ root, axes @ noise]
        return cls(features, errors, slopes, np.hstack(doubts))

    @property
    def loadings(self) -> Array:
        """Δ′hᵢ, a row for each entity."""
        return self.features @ self.slopes.reshape(self.features.shape[1], -1)

    @property
    def bias(self) -> Array:
        """What the tilt adds to the imputed value of each unseen cell."""
        return np.einsum("fit,if->it", self.errors, self.loadings)

    def exposure(self, weights: sparse.csr_array) -> Array:
        """Return how each element of Δ moves the sums of the `bias` with these rows of weights."""
        cells = weights.tocoo()
        at = (cells.row, cells.col // self.errors.shape[2])
        shape = (cells.shape[0], len(self.features))
        by_factor = [
            sparse.csr_array((cells.data * grid.take(cells.col), at), shape) @ self.features
            for grid in self.errors
        ]
        return np.stack(by_factor, axis=2).reshape(shape[0], -1)


def _standardized(features: Array, imputer: Imputer) -> Array:
    """Centre the features in each group, and give the treated entities' a total variance of one."""
    known = np.asarray(np.isfinite(features).all(axis=1))
    groups = imputer.groups
    features = np.where(known[:, None], features, 0.0)
    weights = imputer.weights * known
    means = group_sums(features, groups, weights) / (np.bincount(groups, weights)[:, None] + 1e-300)
    sizes = np.abs(features[groups > 0]).max(axis=0) + 1e-300
    features = (features - means[groups]) * known[:, None] / sizes
    own = features[groups > 0]
    weights = weights[groups > 0]
    variances, axes = np.linalg.eigh(own.T * weights @ own / (weights.sum() + 1e-300))
    varies = variances > 1e-12
    return features @ axes[:, varies] / np.sqrt(variances[varies] * varies.sum())


def _slow_paths(noise: Array) -> Array:
    """Return the first cosines over time, at the size of a factor that the noise would hide."""
    count = len(noise)
    orders = np.arange(1, min(POLICY.slow_paths, count - 1) + 1)
    size = np.sqrt(max(np.trace(noise) - noise.sum() / count, 0.0) / count)
    return size * np.cos(np.pi * np.outer(np.arange(count) + 0.5, orders) / count) / orders / 2


def entity_means(stack: Array, treated: Array) -> Array:
    """Return each entity's mean of some grids, over its treated cells if it has any, as columns.

    Cells that are NaN do not count.
    """
    used = np.isfinite(stack).all(axis=0) & (treated | ~treated.any(axis=1, keepdims=True))
    counts = np.where(used.any(axis=1), used.sum(axis=1), np.nan)
    return (np.where(used, stack, 0.0).sum(axis=2) / counts).T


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
    counts : Counts or None
        In a study of counts, the scale on which the `grid` and the `gaps` are.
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
    counts: Counts | None = None

    @property
    def n_donors(self) -> float:
        """The number of untreated entities in the period of a treated cell, on average."""
        untreated, treated = (
            each.sum(axis=0) for each in (self.cells.untreated, self.cells.treated)
        )
        return float(np.average(untreated, weights=treated))


def fit_treatment(
    problem: Problem, settings: TreatmentSettings, like: TreatmentFit | None = None
) -> TreatmentFit:
    """Impute every treated cell that the untreated cells identify.

    A refit takes β from the fit that it is `like`, and Σ too if the donors' cells are the same.
    """
    problem = _with_support(problem, settings)
    params = None if like is None else like.estimate.params[1:]
    rank = settings.rank
    cells = Assignment.of(problem, settings)
    cells = replace(cells, treated=cells.treated & identified(problem, cells))
    if not cells.treated.any():
        raise NothingToImputeError("The untreated cells identify no treated one.")

    # The absorbed effects and the covariates' coefficients come from the untreated cells.
    absorbed = shared_effects(problem, cells, rank)
    values = net_of_absorbed(problem.data.values, absorbed)
    controls = untreated_part(problem, values, cells)
    covariates = allowances = counts = None
    if settings.family == "poisson":
        if params is None and len(values) > 1:
            smoother = RidgeSmoother() if rank is None else AverageSmoother()
            method = Method(EigenfunctionProxy(), smoother, refresh=int(rank is None))
            covariates, allowances = fit_count_covariates(problem, cells.untreated, method)
    elif rank is not None:
        covariates, baseline = fit_factors(controls, cells, rank)
    elif params is None and len(values) > 1:
        covariates, allowances = _fit_covariates(controls, cells)
    params = covariates.params if covariates else np.empty(0) if params is None else params

    # So does the imputation. For a factor model it serves only the errors and the weights.
    stack = np.concatenate([residual(values, params)[None], values[1:]])
    if settings.family == "poisson":
        counts = Counts.of(problem, cells, params)
        stack = np.concatenate([counts.errors[None], values[1:]])
    stack = observed(demean(stack, "twoway", 1.0 * cells.untreated), problem.data.mask)
    donors = _same_donors(problem, cells, like) or _learn_donors(problem, stack[0], cells, rank)
    grid = stack[0] * cells.untreated
    weights = _entity_weights(problem, cells, rank)
    if counts is not None:  # so that the mean paths are ratios of totals, whatever noise is in s
        weights = weights * counts.scale.mean(axis=1) / counts.scale.mean()
    imputer = fit_imputer(
        grid, cells, weights, donors, None if counts is None else counts.variances
    )
    gaps = np.array([imputer.gaps(variable) for variable in stack])
    if tilt := _tilt_by_weights(problem, cells, imputer, grid, rank is None):
        gaps[0] -= tilt.bias
    if rank is None:
        unexplained = gaps[0] + imputer.noise(stack[0])
    else:
        unexplained = residual(values, params) - baseline if counts is None else counts.errors
        gaps[0] = unexplained * ~cells.untreated

    cell_weights = None if problem.weights is None else problem.weights[cells.treated]
    effect = np.average(gaps[0][cells.treated], weights=cell_weights)
    resid = unexplained - effect * cells.treated
    effects = problem.data.residual(params) - unexplained
    if counts is not None:
        effects = counts.imputed(unexplained, cells.treated, problem.weights)
        shares = sparse.csr_array(
            (cells.treated * (1.0 if problem.weights is None else problem.weights)).reshape(1, -1)
        )
        (effect,) = counts.log_ratios(shares, effects)[0]
        resid = counts.observed - effects * np.exp(effect * cells.treated)
    size = 1 + (imputer.forecast.covariance.factors.shape[1] if rank is None else rank)
    regressors = problem.within(np.concatenate([1.0 * cells.treated[None], problem.data.x]))
    estimate = Estimate(
        problem,
        np.append(effect, params),
        regressors=observed(regressors, problem.data.mask),
        resid=observed(resid, problem.data.mask),
        effects=effects,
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
        counts=counts,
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
    mask = cells.untreated
    absorbed = problem.absorbed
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


def _same_donors(problem: Problem, cells: Assignment, like: TreatmentFit | None) -> Donors | None:
    """Return what another fit learnt from its donors, if this one would learn just that."""
    if like is None or like.counts or like.absorbed or like.donors.rank is not None:
        return None
    ours = problem.data
    theirs = like.estimate.problem.data
    rows = np.flatnonzero(np.isin(ours.entities, theirs.entities[like.donors.rows]))
    is_same = np.array_equal(ours.periods, theirs.periods) and np.array_equal(
        cells.untreated[rows], like.cells.untreated[like.donors.rows]
    )
    return replace(like.donors, rows=rows) if is_same else None


def _tilt_by_weights(
    problem: Problem, cells: Assignment, imputer: Imputer, grid: Array, faint: bool
) -> Tilt | None:
    """Let the loadings go with an entity's weight and its log, since the mean effect does."""
    if problem.weights is None:
        return None
    weights = problem.weights if problem.copies is None else problem.weights / problem.copies
    weights = np.where(weights > 0, weights, np.nan)
    return Tilt.fit(
        imputer, grid, entity_means(np.array([weights, np.log(weights)]), cells.treated), faint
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
